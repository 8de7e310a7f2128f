"""Outer approximation: integer solves by the solver, with cuts gathered in between.

Integer solves are dear and linear ones cheap. So the cuts come from linear programs:
first the relaxation, then each integer assignment that turns up, with the rest of the
variables optimised. The cuts that bind there rule out a second visit.

An answer may be good only because an integer is not quite whole. Then that integer's
range is split in two, and the solver searches each region apart.
"""

import heapq
import itertools
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._solving import gate
from pyomo_cvarcut._solving.integer.rounding import split_for_rounding
from pyomo_cvarcut._solving.integer.tree import Tree
from pyomo_cvarcut._solving.loop import Loop
from pyomo_cvarcut._solving.master.backend import Solution
from pyomo_cvarcut._solving.status import Status, Stop

#: How many of the other points that an integer solve met are explored too.
OTHER_POINTS = 4
#: Nodes for our own tree: few where the solver's are quick, many where they are slow.
NODES_ON_CUTS = 300
NODES_ON_BANDS = 20_000
#: A solver's tolerances let its answer beat a true point by about this share.
SOLVER_ROUNDING = 1e-7
#: No solver that heeds integrality leaves an integer further from a whole number.
LARGEST_INTEGER_TOLERANCE = 0.1
#: Seconds past the time limit in which a solver's last point may be made feasible.
GRACE = 0.5


class Region(NamedTuple):
    """Bounds on the variables, within which no point is better than ``bound``."""

    bound: float
    serial: int
    lower: Vector
    upper: Vector


def solve_integers(loop: Loop) -> Status:
    """Continue from the loop's optimal relaxation. The optimum is its incumbent."""
    _keep_binding_cuts(loop)
    is_proved = loop.bound >= loop.cutoff or _search_tree(loop)
    if not (is_proved or OuterApproximation(loop).search()):
        return Status.unbounded
    return Status.infeasible if loop.incumbent.point is None else Status.optimal


def _search_tree(loop: Loop) -> bool:
    """Try our own tree where nodes are cheap and rows are still to be found."""
    lazy = [separator for separator in loop.separators if not separator.limit.explicit]
    if not (lazy and loop.method.accelerate and loop.master.backend.is_warm):
        return False
    has_bands = any(separator.finish for separator in lazy)
    return Tree(loop).search(NODES_ON_BANDS if has_bands else NODES_ON_CUTS)


class OuterApproximation:
    def __init__(self, loop: Loop) -> None:
        self._loop, self._program = loop, loop.problem.program
        self._serials = itertools.count()
        self._open: list[Region] = []
        #: The least bound of the regions that were closed.
        self._closed_bound = np.inf
        self._explored: set[bytes] = set()

    def search(self) -> bool:
        """Find and prove the optimum, if there is a point. False if it is unbounded."""
        loop = self._loop
        self._reopen(loop.bound, self._program.lower, self._program.upper)
        while self._open and self._open[0].bound < loop.cutoff:
            region = heapq.heappop(self._open)
            solution = self._solve(region)
            if solution.status is Status.unbounded:
                return False
            if solution.status is not Status.infeasible:
                self._learn_from(solution, region)
            self._note_bound(np.inf)
        return True

    def _solve(self, region: Region) -> Solution:
        loop = self._loop
        _keep_binding_cuts(loop)
        loop.restrict(region.lower, region.upper)
        loop.master.set_integer(True)
        best = loop.incumbent.point
        loop.master.backend.suggest(self._program.start if best is None else best)
        return loop.solve_master()

    def _learn_from(self, solution: Solution, region: Region) -> None:
        """Close the region, or put it back with more cuts, or split it."""
        loop = self._loop
        is_boxed = loop.box.is_on
        bound = region.bound if is_boxed else max(region.bound, solution.bound)
        self._note_bound(bound)
        if solution.status is not Status.optimal:
            assert solution.status is not None
            if solution.values is not None:
                with loop.monitor.clock.extended(GRACE), suppress(Stop):
                    self._use_points(solution)
            raise Stop(solution.status, solution.message)
        z = loop.point(solution)
        self._require_whole(z)
        holds = self._use_points(solution)
        # The solver's own gap holds for any feasible point as good as its answer.
        shortfall = loop.incumbent.objective - solution.objective
        allowed = SOLVER_ROUNDING * max(abs(solution.objective), 1e-2)
        if not is_boxed and (shortfall <= allowed or bound >= loop.cutoff):
            self._closed_bound = min(self._closed_bound, bound)
        elif is_boxed or not holds:
            self._reopen(bound, region.lower, region.upper)
        else:
            self._split(region._replace(bound=bound), z)

    def _use_points(self, solution: Solution) -> bool:
        """Gather cuts and feasible points. Says if the limits held at the answer."""
        loop, z = self._loop, self._loop.point(solution)
        checks = loop.check(solution, "integer")
        if holds := all(check.holds for check in checks):
            loop.incumbent.offer(z, checks)
        else:
            loop.tighten(solution, checks)
        loop.master.set_integer(False)
        for values in [z, *solution.others[:OTHER_POINTS]]:
            self._explore(values[: len(z)])
        return holds

    def _explore(self, z: Vector) -> None:
        """Optimise the continuous variables with the integers fixed as in z."""
        program, whole = self._program, gate.rounded(self._program, z)
        if (key := whole[program.integer].tobytes()) in self._explored:
            return
        self._explored.add(key)
        _keep_binding_cuts(self._loop)
        self._loop.restrict(
            np.where(program.integer, whole, program.lower),
            np.where(program.integer, whole, program.upper),
        )
        self._loop.run("fixed")

    def _split(self, region: Region, z: Vector) -> None:
        """Divide the range of the integer whose rounding matters most."""
        found = split_for_rounding(self._program, z, region.lower, region.upper)
        if found is None:
            gate.require_feasible(self._program, z)
            raise Stop(
                Status.error,
                "The solver's answer cannot be reproduced with its integers rounded. "
                "Tighten the solver's integrality and feasibility tolerances.",
            )
        j, top = found
        below, above = region.upper.copy(), region.lower.copy()
        below[j], above[j] = top, top + 1
        self._reopen(region.bound, region.lower, below)
        self._reopen(region.bound, above, region.upper)

    def _require_whole(self, z: Vector) -> None:
        distances = abs(z - gate.rounded(self._program, z))
        if distances.max() > LARGEST_INTEGER_TOLERANCE:
            j = int(np.argmax(distances))
            raise Stop(
                Status.error,
                "The solver ignores integrality: it gave the integer "
                f"{self._program.column_labels[j]} the value {z[j]:.4g}. Choose a "
                "solver for integer models.",
            )

    def _reopen(self, bound: float, lower: Vector, upper: Vector) -> None:
        heapq.heappush(self._open, Region(bound, next(self._serials), lower, upper))

    def _note_bound(self, of_current: float) -> None:
        loop, waiting = self._loop, [region.bound for region in self._open[:1]]
        least = min(of_current, self._closed_bound, loop.incumbent.objective, *waiting)
        loop.bound = max(loop.bound, least)


def _keep_binding_cuts(loop: Loop) -> None:
    """Keep for good the cuts that decided the last solve, and drop the others."""
    for held in loop.master.cuts:
        held.pinned |= not held.idle
    loop.master.drop([held for held in loop.master.cuts if not held.pinned])
