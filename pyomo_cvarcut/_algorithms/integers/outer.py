"""Outer approximation (Duran and Grossmann, 1986): integer solves and cuts in turn.

Integer solves are dear and linear ones cheap. So the cuts come from linear programs:
first the relaxation, then each integer assignment that turns up, with the rest of the
variables optimised. The cuts that bind there rule out a second visit.

An answer may be good only because an integer is not quite integral. Then that integer's
range is split in two, and the solver searches each region apart.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.open_nodes import OpenNodes
from pyomo_cvarcut._algorithms.integers.rounding import split_for_rounding
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.base import MasterSolution, SolverNews
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.narrowing import fixing
from pyomo_cvarcut._problem.status import GRACE, Status, Stop

#: A solver's tolerances let its answer beat a true point by about this share.
SOLVER_ROUNDING = 1e-7
#: No solver that heeds integrality leaves an integer further from a whole number.
LARGEST_INTEGER_TOLERANCE = 0.1


class Region(NamedTuple):
    """Bounds on the variables, within which no point is better than ``bound``."""

    bound: float
    lower: Vector
    upper: Vector


class _Proved(Exception):
    """The solver's bound has reached a point that the solver does not know."""


class OuterApproximation:
    """``beside`` is called whenever the solver reports, with the work of its solve."""

    def __init__(self, loop: IntegerLoop, beside: Callable[[float], None]) -> None:
        self._loop, self._program, self._beside = loop, loop.problem.program, beside
        self._clock = loop.monitor.clock
        self._best, self._master = loop.incumbent, loop.master
        self._open: OpenNodes[tuple[Vector, Vector]] = OpenNodes()
        self._explored: set[bytes] = set()
        #: Whether the improver has found a point since the solver was started.
        self._is_ahead = False

    def search(self) -> bool:
        """Find and prove the optimum, if there is a point. False if it is unbounded."""
        self._reopen(self._best.bound, self._program.lower, self._program.upper)
        while self._open.least_open < self._best.cutoff:
            bound, sides = self._open.pop()
            region = Region(bound, *sides)
            try:
                solution = self._solve(region)
            except _Proved:
                return True
            if solution.status is Status.unbounded:
                return False
            if solution.status is not Status.infeasible:
                self._learn_from(solution, region)
            self._note_bound(np.inf)
        return True

    def _solve(self, region: Region) -> MasterSolution:
        loop, self._is_ahead = self._loop, False
        self._master.keep_binding_cuts()
        loop.restrict(region.lower, region.upper)
        best = self._best.point
        loop.enforce_integers(self._program.start if best is None else best)
        return loop.solve_master(listener=partial(self._listen, region))

    def _listen(self, region: Region, news: SolverNews) -> None:
        loop, best = self._loop, self._best
        self._note_bound(max(news.bound, region.bound))
        if news.values is not None:
            z = news.values[: self._program.width]
            checks = loop.workspace.check(z, complete=True)
            loop.offer(z, "integer", list(checks.values()))
        before = best.objective
        self._beside(news.work)
        self._is_ahead |= best.objective < before
        self._clock.activity = "solving the master"
        if self._is_ahead and best.is_proved:
            raise _Proved

    def _learn_from(self, solution: MasterSolution, region: Region) -> None:
        """Close the region, or put it back with more cuts, or split it."""
        is_boxed = self._master.is_boxed_in(solution)
        bound = region.bound if is_boxed else max(region.bound, solution.bound)
        self._note_bound(bound)
        if solution.status is not Status.optimal:
            assert solution.status is not None
            if solution.values is not None:
                with self._clock.extended(GRACE), suppress(Stop):
                    self._use_points(solution)
            raise self._clock.blame(Stop(solution.status, solution.message))
        z = self._master.point(solution)
        self._require_integral(z)
        # Once an assignment is explored, more tangents have nothing to add to it.
        has_new_tangents = not (solution.is_exact or self._key(z) in self._explored)
        holds = self._use_points(solution)
        # The solver's own gap holds for any feasible point as good as its answer.
        shortfall = self._best.objective - solution.objective
        allowed = SOLVER_ROUNDING * max(abs(solution.objective), 1e-2)
        if not is_boxed and (shortfall <= allowed or bound >= self._best.cutoff):
            self._open.close(bound)
        elif is_boxed or has_new_tangents or not holds:
            self._reopen(bound, region.lower, region.upper)
        else:
            self._split(region._replace(bound=bound), z, solution.is_exact)

    def _use_points(self, solution: MasterSolution) -> bool:
        """Gather cuts and feasible points. Says if the limits held at the answer."""
        checked = self._loop.check(solution, "integer")
        if checked.holds:
            self._best.offer(checked.point, list(checked.checks.values()))
        else:
            self._loop.controller.refine(checked)
        self._master.set_integer(False)
        self._explore(checked.point)
        return checked.holds

    def _explore(self, z: Vector) -> None:
        """Optimise the continuous variables with the integers fixed as in z."""
        if (key := self._key(z)) in self._explored:
            return
        self._explored.add(key)
        self._master.keep_binding_cuts()
        self._loop.restrict(*fixing(self._program, z))
        self._loop.run("fixed")

    def _key(self, z: Vector) -> bytes:
        return feasibility.rounded(self._program, z)[self._program.integer].tobytes()

    def _split(self, region: Region, z: Vector, is_exact: bool) -> None:
        """Divide the range of the integer whose rounding matters most."""
        found = split_for_rounding(self._program, z, region.lower, region.upper)
        if found is None and not is_exact and self._best.point is not None:
            # The solver's tolerance on the tangents is all that is left of the gap.
            self._open.close(region.bound)
            return
        if found is None:
            feasibility.require_feasible(self._program, z)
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

    def _require_integral(self, z: Vector) -> None:
        distances = abs(z - feasibility.rounded(self._program, z))
        if distances.max() > LARGEST_INTEGER_TOLERANCE:
            j = int(np.argmax(distances))
            raise Stop(
                Status.error,
                "The solver ignores integrality: it gave the integer "
                f"{self._program.column_labels[j]} the value {z[j]:.4g}. Choose a "
                "solver for integer models.",
            )

    def _reopen(self, bound: float, lower: Vector, upper: Vector) -> None:
        self._open.push(bound, (lower, upper))

    def _note_bound(self, of_current: float) -> None:
        self._best.raise_bound(self._least_bound(of_current))

    def _least_bound(self, of_current: float) -> float:
        return min(of_current, self._open.least_bound, self._best.objective)
