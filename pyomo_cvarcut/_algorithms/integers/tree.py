"""Branch and cut on the warm master.

HiGHS takes no lazy rows, so each of its integer solves starts from nothing. A tree of
our own keeps every row and the basis from node to node. It has none of a solver's
presolve or cutting planes, so it gets a budget, and the solver finishes what it cannot.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.open_nodes import OpenNodes
from pyomo_cvarcut._algorithms.integers.rounding import Rounder, split_for_rounding
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.feasibility import fractional


class Branch(NamedTuple):
    """One more bound on a column, after those of the ``parent``."""

    parent: "Branch | None"
    column: int
    is_up: bool
    bound: float
    #: How far it moves the column from its value at the parent.
    distance: float


class NoBranch(Exception):
    """A point is no good, and no integer is to blame."""


class Tree:
    """Plunges from the best open node, and branches by pseudo-costs.

    Until there is a point it backtracks instead, since points lie deep.
    A node is its last branch. The root has none.
    """

    def __init__(self, loop: IntegerLoop, rounder: Rounder) -> None:
        self._loop, self._program = loop, loop.problem.program
        self._rounder, self._best = rounder, loop.incumbent
        self._open: OpenNodes[Branch | None] = OpenNodes()
        self._next: tuple[float, Branch | None] | None = self._best.bound, None
        #: The loss per unit seen on each column's down and up branches, and how often.
        self._losses = np.zeros((2, self._program.width))
        self._counts = np.zeros((2, self._program.width))

    def search(self, work: float) -> bool:
        """Go on for so much work. Says if the search is complete."""
        end = self._loop.workspace.work + work
        while self._loop.workspace.work < end:
            has_point = self._best.objective < np.inf
            pop = self._open.pop if has_point else self._open.pop_latest
            bound, children = self._expand(*(self._next or pop()))
            self._next = (bound, children[0]) if children else None
            for branch in children[1:]:
                self._open.push(bound, branch)
            self._best.raise_bound(self._open.least_bound)
            if self._open.least_open >= self._best.cutoff:
                return True
        return False

    def _expand(
        self, bound: float, branch: Branch | None
    ) -> tuple[float, list[Branch]]:
        """A node's own bound, and its two children, the more promising first."""
        objective, z = bound, None
        if bound < self._best.cutoff:
            objective, z = self._loop.relax(*self._bounds_of(branch), "branch")
        if branch is not None and objective < np.inf:
            side = int(branch.is_up), branch.column
            self._counts[side] += 1
            if -np.inf < bound < objective:
                self._losses[side] += (objective - bound) / branch.distance
        if z is None:
            self._open.close(objective)
            return objective, []
        return objective, self._branches(branch, z)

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
        bounds = self._bounds_of(parent)
        eased = self._rounder.eased(z, *bounds)
        if len(columns := fractional(eased, self._program.integer, *bounds)):
            z = eased
        else:
            columns = self._loop.master.fractional(z)
        if not len(columns):
            master = self._loop.master
            found = split_for_rounding(self._program, z, master.lower, master.upper)
            if found is None:
                raise NoBranch
            column, top = found
            return [Branch(parent, column, bool(up), top + up, 1.0) for up in (1, 0)]
        floors = np.floor(z[columns])
        distances = np.array([z[columns] - floors, floors + 1 - z[columns]])
        usual = (self._losses.sum(axis=1) + 1e-9) / (self._counts.sum(axis=1) + 1e-9)
        counts = self._counts[:, columns]
        seen = self._losses[:, columns] / np.maximum(counts, 1)
        losses = distances * np.where(counts > 0, seen, usual[:, None])
        best = int(np.argmax(np.maximum(losses, 1e-6).prod(axis=0)))
        column, floor = columns[best], floors[best]
        down = Branch(parent, column, False, floor, distances[0, best])
        up = Branch(parent, column, True, floor + 1, distances[1, best])
        return [down, up] if losses[0, best] < losses[1, best] else [up, down]
