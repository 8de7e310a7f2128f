"""Solves a problem within narrower bounds, on the few columns that those leave open.

With ten names of 400 left, each pass and hinge has ten numbers per scenario. And once
its integers are relaxed, a subproblem can have every strategy, and a conic solver.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.loop import Loop
from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.rounding import NEAR, Rounder
from pyomo_cvarcut._algorithms.integers.tree import NoBranch, Tree
from pyomo_cvarcut._algorithms.monitor import MIN_ROUNDS_OF_A_SUBPROBLEM, PassingOn
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import LimitStart, WarmStart
from pyomo_cvarcut._arrays import Indices, Mask, Vector
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._problem.duals import Duals, Multipliers
from pyomo_cvarcut._problem.feasibility import fractional, projected
from pyomo_cvarcut._problem.narrowing import Bounds, narrowed
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.restriction import Restriction
from pyomo_cvarcut._problem.status import attempting
from pyomo_cvarcut._risk.limit import Limit

#: The tolerance on the limits where a point only has to put the integers in order.
ROUGH = 1e-3
#: With at most so many positions, cuts get so many rounds for each.
FEW_POSITIONS = 20
ROUNDS_PER_POSITION = 10
#: A search may cost so many times its first node, and at least the second number.
SEARCH_IN_ROOTS, MIN_SEARCH_WORK = 10.0, 0.2


@dataclass(frozen=True, eq=False)
class Subproblem:
    """``problem`` has the free ``columns`` of the whole, and some of its ``rows``."""

    problem: Problem
    columns: Restriction
    rows: Indices


class Reserves(NamedTuple):
    """Room to leave: a share of each limit, and an amount under each row's top."""

    limits: Vector
    rows: Vector


class Optimum(NamedTuple):
    """Of a subproblem's relaxation. The point is the whole's, and the duals are not."""

    point: Vector
    objective: float
    subproblem: Subproblem
    duals: Duals | None

    @property
    def is_stuck(self) -> Mask:
        """The free columns that are at a bound of the subproblem."""
        is_free, program = self.subproblem.columns.free, self.subproblem.problem.program
        z, is_stuck = self.point[is_free], np.zeros(len(is_free), bool)
        is_stuck[is_free] = np.minimum(z - program.lower, program.upper - z) < NEAR
        return is_stuck


class Subproblems:
    """Of a loop's problem. That is shown their optima, and is offered their points."""

    def __init__(self, loop: IntegerLoop) -> None:
        self.problem, self._loop = loop.problem, loop
        self._settings = loop.settings.on_default_solver()
        self.incumbent, self._monitor = loop.incumbent, loop.monitor
        self._starts = loop.workspace.starts([[] for _ in loop.problem.limits])

    def relax(
        self,
        bounds: Bounds,
        near: Vector,
        phase: str,
        *,
        cutoff: float = np.inf,
        reserves: Reserves | None = None,
    ) -> Optimum | None:
        """None if it has no point below the cutoff.

        While any integer is open, it leaves any ``reserves``, and is then rough.
        """
        if (sub := self._within(*bounds)) is None:
            return None
        problem = sub.problem.with_integers_relaxed()
        if not problem.program.width:
            self._loop.offer(sub.columns.held, phase)
            return None
        if reserves is not None and sub.problem.program.integer.any():
            limits = map(_roughened, problem.limits, reserves.limits.tolist())
            tops = problem.program.row_upper - reserves.rows[sub.rows]
            problem = Problem(replace(problem.program, row_upper=tops), tuple(limits))
        monitor = self._monitor.aside(MIN_ROUNDS_OF_A_SUBPROBLEM)
        settings, found = self._settings_for(problem), None
        with attempting():
            loop = Loop(problem, settings, monitor, self._start(sub, near))
            with self._charging(loop):
                found = loop.run(cutoff=cutoff)[1]
        if found is None:
            return None
        program, z = self.problem.program, sub.columns.expanded(found.point)
        is_whole = not len(fractional(z, program.integer, *bounds))
        if not (is_whole and self._loop.offer(z, phase)):
            self._loop.show(z, phase, list(found.checks.values()))
        return Optimum(z, program.objective(z), sub, loop.master.duals(found.solution))

    def search(self, bounds: Bounds, near: Vector, phase: str) -> bool:
        """Branch for a while, to beat the best point. Says if that is complete."""
        if (sub := self._within(*bounds)) is None:
            return True
        if not sub.problem.program.integer.any():
            self.relax(bounds, near, phase, cutoff=self.incumbent.cutoff)
            return True

        def offer(z: Vector) -> None:
            self._loop.offer(sub.columns.expanded(z), phase)

        monitor = PassingOn(self._monitor.aside(MIN_ROUNDS_OF_A_SUBPROBLEM), offer)
        start, rival = self._start(sub, near), self.incumbent.rival(sub.problem)
        settings = self._settings_for(sub.problem)
        with attempting(), suppress(NoBranch):
            loop = IntegerLoop(sub.problem, settings, monitor, start, rival)
            loop.master.backend.start_branching()
            tree = Tree(loop, Rounder(sub.problem))
            with self._charging(loop):
                if tree.search(COSTS.per_round):  # Its first node.
                    return True
                return tree.search(max(MIN_SEARCH_WORK, SEARCH_IN_ROOTS * loop.work))
        return False

    def duals_of_whole(self, optimum: Optimum) -> Duals:
        """Rows that the subproblem did not need have none."""
        z, _, sub, duals = optimum
        rows = np.zeros(len(self.problem.program.row_upper))
        cuts: list[Multipliers] = [[] for _ in self.problem.limits]
        if duals is not None:
            rows[sub.rows] = np.nan_to_num(duals.rows)
            each = zip(self.problem.limits, sub.problem.limits, duals.cuts, strict=True)
            cuts = [
                [
                    (price, whole.risk.remade(cut, part.risk))
                    for price, cut in pairs
                    if cut is not None
                ]
                for whole, part, pairs in each
            ]
        return Duals(z, rows, cuts, ratios=self.problem.program.ratios(z))

    def _within(self, lower: Vector, upper: Vector) -> Subproblem | None:
        whole, settings = self.problem, self._settings
        self._monitor.allow_round()
        self._loop.work_aside += COSTS.per_loop
        if (program := narrowed(whole, lower, upper)) is None:
            return None
        columns = Restriction(program.lower < program.upper, program.lower)
        memory = settings.working_memory / 4 / max(1, len(whole.limits))
        share = settings.tuning.max_narrowed_share
        limits = [columns.with_fewer_positions(e, memory, share) for e in whole.limits]
        self._loop.work_aside += _pass_cost(whole)
        small = columns.with_fewer_columns(Problem(program, tuple(limits)))
        has_side = np.isfinite([program.row_lower, program.row_upper]).any(axis=0)
        rows = np.flatnonzero(has_side | program.is_row_curved)
        program = small.program.with_only_rows(rows).without_constant_terms()
        return Subproblem(Problem(program, small.limits), columns, rows)

    def _settings_for(self, problem: Problem) -> Settings:
        """On a few positions cuts converge soon, however slowly they begin."""
        settings, count = self._settings, sum(len(e.columns) for e in problem.limits)
        if count > FEW_POSITIONS or problem.program.is_curved:
            return settings
        grant = ROUNDS_PER_POSITION * count * (COSTS.per_round + _pass_cost(problem))
        tuning = replace(settings.tuning, min_strategy_cost=grant)
        return replace(settings, tuning=tuning)

    def _start(self, sub: Subproblem, near: Vector) -> WarmStart:
        program = sub.problem.program
        each = zip(self.problem.limits, sub.problem.limits, self._starts, strict=True)
        # On fewer positions, cuts get another chance.
        starts = [
            start if part.risk is whole.risk else LimitStart(has_new_scenarios=True)
            for whole, part, start in each
        ]
        near = np.clip(near[sub.columns.free], program.lower, program.upper)
        return WarmStart(starts, projected(program, near))

    @contextmanager
    def _charging(self, loop: Loop) -> Iterator[None]:
        try:
            yield
        finally:
            self._loop.work_aside += loop.workspace.work


def _pass_cost(problem: Problem) -> float:
    return sum(COSTS.evaluation(limit.risk) for limit in problem.limits)


def _roughened(limit: Limit, reserve: float) -> Limit:
    lowered = limit.lowered(reserve * abs(limit.cap.constant))
    tolerance = min(ROUGH, reserve / 10) if reserve else ROUGH
    return replace(lowered, tolerance=max(limit.tolerance, tolerance))
