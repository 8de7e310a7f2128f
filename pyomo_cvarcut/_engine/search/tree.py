"""Branch and cut on the warm master.

HiGHS takes no lazy rows, so each of its integer solves starts from nothing. A tree of
our own keeps every row and the basis from node to node. It has none of a solver's
presolve or heuristics, so it gets a budget, and the solver finishes what it cannot.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.cuts.loop import Loop
from pyomo_cvarcut._engine.search.rounding import split_for_rounding
from pyomo_cvarcut._engine.status import Status

#: At a fractional point, a violation this small would hardly move the node's bound.
NEGLIGIBLE_VIOLATION = 1e-3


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


class _NoBranch(Exception):
    """A point is no good, and no integer is to blame."""


class Tree:
    """Dives from the best open node, and branches by pseudo-costs."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._program = loop, loop.problem.program
        self._best = loop.incumbent
        self._serials = itertools.count()
        self._open = [Node(self._best.bound, next(self._serials), None)]
        #: The least bound of the nodes that were closed.
        self._closed_bound = np.inf
        #: The loss per unit seen on each column's down and up branches, and how often.
        self._losses = np.zeros((2, self._program.width))
        self._counts = np.zeros((2, self._program.width))

    def search(self, most_nodes: int) -> bool:
        """Says whether the search is complete. The loop's incumbent has the rest."""
        diving = None
        for _ in range(most_nodes):
            try:
                children = self._expand(diving or heapq.heappop(self._open))
            except _NoBranch:
                return False
            diving = children[0] if children else None
            for node in children[1:]:
                heapq.heappush(self._open, node)
            least = min((n.bound for n in [*self._open[:1], *children]), default=np.inf)
            self._best.raise_bound(min(least, self._closed_bound))
            if least >= self._best.cutoff:
                return True
        return False

    def _expand(self, node: Node) -> list[Node]:
        """The node's children, the more promising first."""
        is_open = node.bound < self._best.cutoff
        objective, z = self._bound(node) if is_open else (node.bound, None)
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

    def _bound(self, node: Node) -> tuple[float, Vector | None]:
        """The node's bound, and its point if that has to be branched on."""
        loop = self._loop
        loop.restrict(*self._bounds_of(node.branch))
        while True:
            solution = loop.solve_master(cutoff=self._best.objective)
            if solution.status is not Status.optimal:
                return self._best.objective, None
            z = loop.point(solution)
            is_boxed = loop.is_boxed_in(solution)
            if solution.objective >= self._best.cutoff and not is_boxed:
                return solution.objective, None
            checks = loop.check(solution, "branch")
            is_fractional = len(loop.fractional(z)) > 0
            violation = max(check.violation for check in checks)
            is_good_enough = is_fractional and violation <= NEGLIGIBLE_VIOLATION
            if not (is_good_enough or all(check.holds for check in checks)):
                loop.tighten(solution, checks)
            elif is_boxed:
                loop.lift_box()
            else:
                is_settled = solution.objective >= self._best.cutoff - 1e-12
                return solution.objective, None if is_settled else z

    def _bounds_of(self, branch: Branch | None) -> tuple[Vector, Vector]:
        lower, upper = self._program.lower.copy(), self._program.upper.copy()
        while branch is not None:
            if branch.is_up:
                lower[branch.column] = max(lower[branch.column], branch.bound)
            else:
                upper[branch.column] = min(upper[branch.column], branch.bound)
            branch = branch.parent
        return lower, upper

    def _branches(self, parent: Branch | None, z: Vector) -> list[Branch]:
        columns = self._loop.fractional(z)
        if not len(columns):
            found = split_for_rounding(self._program, z, *self._loop.bounds)
            if found is None:
                raise _NoBranch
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
