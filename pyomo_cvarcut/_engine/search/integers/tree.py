"""Branch and cut on the warm master.

HiGHS takes no lazy rows, so each of its integer solves starts from nothing. A tree of
our own keeps every row and the basis from node to node. It has none of a solver's
presolve or cutting planes, so it gets a budget, and the solver finishes what it cannot.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.cuts.integer_loop import IntegerLoop
from pyomo_cvarcut._engine.incumbent import fractional
from pyomo_cvarcut._engine.search.integers.rounding import Rounder, split_for_rounding


class Branch(NamedTuple):
    """One more bound on a column, after those of the ``parent``."""

    parent: "Branch | None"
    column: int
    is_up: bool
    bound: float
    #: How far it moves the column from its value at the parent.
    distance: float


class Node(NamedTuple):
    bound: float
    serial: int
    branch: Branch | None


class NoBranch(Exception):
    """A point is no good, and no integer is to blame."""


class Tree:
    """Dives from the best open node, and branches by pseudo-costs."""

    def __init__(
        self,
        loop: IntegerLoop,
        rounder: Rounder,
        bounds: tuple[Vector, Vector],
        bound: float,
        phase: str,
        note_bound: Callable[[float], None] = lambda _: None,
    ) -> None:
        """Searches within the ``bounds``, where no point is better than ``bound``."""
        self._loop, self._program = loop, loop.problem.program
        self._rounder, self._bounds, self._phase = rounder, bounds, phase
        self._best, self._note_bound = loop.incumbent, note_bound
        self._serials = itertools.count()
        self._open: list[Node] = []
        self._diving: Node | None = Node(bound, next(self._serials), None)
        #: The least bound of the nodes that were closed.
        self._closed_bound = np.inf
        #: The loss per unit seen on each column's down and up branches, and how often.
        self._losses = np.zeros((2, self._program.width))
        self._counts = np.zeros((2, self._program.width))

    def search(self, nodes: float = np.inf, work: float = np.inf) -> bool:
        """Go on for so many nodes or so much work. Says if the search is complete."""
        end = self._loop.work + work
        while nodes > 0 and self._loop.work < end:
            children = self._expand(self._diving or heapq.heappop(self._open))
            self._diving, nodes = children[0] if children else None, nodes - 1
            for node in children[1:]:
                heapq.heappush(self._open, node)
            least = min((n.bound for n in [*self._open[:1], *children]), default=np.inf)
            self._note_bound(min(least, self._closed_bound))
            if least >= self._best.cutoff:
                return True
        return False

    def _expand(self, node: Node) -> list[Node]:
        """The node's children, the more promising first."""
        objective, z = node.bound, None
        if node.bound < self._best.cutoff:
            objective, z = self._loop.relax(*self._bounds_of(node.branch), self._phase)
        if node.branch is not None and node.bound < objective < np.inf:
            side = int(node.branch.is_up), node.branch.column
            self._losses[side] += (objective - node.bound) / node.branch.distance
        if node.branch is not None and objective < np.inf:
            self._counts[int(node.branch.is_up), node.branch.column] += 1
        if z is None:
            self._closed_bound = min(self._closed_bound, objective)
            return []
        return [
            Node(objective, next(self._serials), branch)
            for branch in self._branches(node.branch, z)
        ]

    def _bounds_of(self, branch: Branch | None) -> tuple[Vector, Vector]:
        lower, upper = self._bounds[0].copy(), self._bounds[1].copy()
        while branch is not None:
            if branch.is_up:
                lower[branch.column] = max(lower[branch.column], branch.bound)
            else:
                upper[branch.column] = min(upper[branch.column], branch.bound)
            branch = branch.parent
        return lower, upper

    def _branches(self, parent: Branch | None, z: Vector) -> list[Branch]:
        bounds = self._bounds_of(parent)
        eased = self._rounder.read(z, *bounds)[0]
        if len(columns := fractional(eased, self._program.integer, *bounds)):
            z = eased
        else:
            columns = self._loop.fractional(z)
        if not len(columns):
            found = split_for_rounding(self._program, z, *self._loop.bounds)
            if found is None:
                raise NoBranch
            return [
                Branch(parent, found[0], bool(up), found[1] + up, 1.0) for up in (1, 0)
            ]
        floors = np.floor(z[columns])
        distances = np.array([z[columns] - floors, floors + 1 - z[columns]])
        usual = (self._losses.sum(axis=1) + 1e-9) / (self._counts.sum(axis=1) + 1e-9)
        counts = self._counts[:, columns]
        seen = self._losses[:, columns] / np.maximum(counts, 1)
        losses = distances * np.where(counts > 0, seen, usual[:, None])
        best = int(np.argmax(np.maximum(losses, 1e-6).prod(axis=0)))
        down, up = (
            Branch(
                parent,
                columns[best],
                bool(side),
                floors[best] + side,
                distances[side, best],
            )
            for side in (0, 1)
        )
        return [down, up] if losses[0, best] < losses[1, best] else [up, down]
