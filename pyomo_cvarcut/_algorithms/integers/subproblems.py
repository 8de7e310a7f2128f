"""Solves a problem within narrower bounds, on the few columns that those leave open.

With ten names of 400 left, each pass and hinge has ten numbers per scenario. And once
its integers are relaxed, a subproblem can have every strategy, and a conic solver.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.loop import Loop
from pyomo_cvarcut._algorithms.integers.loop import Bounds, IntegerLoop
from pyomo_cvarcut._algorithms.integers.rounding import NEAR, Rounder
from pyomo_cvarcut._algorithms.integers.tree import NoBranch, Tree
from pyomo_cvarcut._algorithms.monitor import (
    MIN_ROUNDS_OF_A_SUBPROBLEM,
    Monitor,
    Round,
)
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import LimitStart, WarmStart
from pyomo_cvarcut._arrays import Indices, Mask, Vector
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._problem.duals import Duals, Multipliers
from pyomo_cvarcut._problem.feasibility import fractional, projected
from pyomo_cvarcut._problem.narrowing import narrowed
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.restriction import Restriction
from pyomo_cvarcut._problem.status import SolverFailure, Status, Stop
from pyomo_cvarcut._risk.limit import Limit

#: The tolerance on the limits where a point only has to put the integers in order.
ROUGH = 1e-3
#: With at most so many positions, cuts get so many rounds for each.
FEW_POSITIONS = 20
ROUNDS_PER_POSITION = 10


@dataclass(frozen=True, eq=False)
class Subproblem:
    """``problem`` has the free ``columns`` of the whole, and some of its ``rows``."""

    problem: Problem
    columns: Restriction
    rows: Indices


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
    """Of a loop's problem. Each shows one round, and every better point that it finds."""

    def __init__(self, loop: IntegerLoop) -> None:
        self.problem, self._loop = loop.problem, loop
        self._settings = loop.settings.on_default_solver()
        self._best, self._monitor = loop.incumbent, loop.monitor
        self._starts = loop.workspace.starts([[] for _ in loop.problem.limits])
        #: What they have cost, by the cost model.
        self.work = 0.0
        #: Of the latest relaxation that ran to its end.
        self.usual_work = COSTS.per_loop

    def relax(
        self,
        bounds: Bounds,
        near: Vector,
        phase: str,
        *,
        cutoff: float = np.inf,
        is_rough: bool = False,
    ) -> Optimum | None:
        """None if it has no point below the cutoff."""
        if (sub := self._within(*bounds)) is None:
            return None
        problem = sub.problem.with_integers_relaxed()
        if not problem.program.width:
            self._loop.offer(sub.columns.held, phase)
            return None
        if is_rough and sub.problem.program.integer.any():
            problem = Problem(problem.program, tuple(map(_roughened, problem.limits)))
        monitor = self._monitor.aside(MIN_ROUNDS_OF_A_SUBPROBLEM)
        settings, found = self._settings_for(problem), None
        with attempting():
            loop = Loop(problem, settings, monitor, self._start(sub, near))
            with self._charging(loop):
                found = loop.run(cutoff=cutoff)[1]
        if found is None:
            return None
        self.usual_work = COSTS.per_loop + loop.workspace.work
        program, z = self.problem.program, sub.columns.expanded(found.point)
        is_whole = not len(fractional(z, program.integer, *bounds))
        if not (is_whole and self._loop.offer(z, phase)):
            self._loop.show(z, phase, list(found.checks.values()))
        return Optimum(z, program.objective(z), sub, loop.master.duals(found.solution))

    def search(self, bounds: Bounds, near: Vector, phase: str, work: float) -> bool:
        """Branch for so much work, to beat the best point. Says if that is complete."""
        if (sub := self._within(*bounds)) is None:
            return True
        if not sub.problem.program.integer.any():
            self.relax(bounds, near, phase, cutoff=self._best.cutoff)
            return True

        def offer(z: Vector) -> None:
            self._loop.offer(sub.columns.expanded(z), phase)

        monitor = _PassingOn(self._monitor.aside(MIN_ROUNDS_OF_A_SUBPROBLEM), offer)
        start, rival = self._start(sub, near), self._best.rival(sub.problem)
        with attempting(), suppress(NoBranch):
            loop = IntegerLoop(
                sub.problem, self._settings_for(sub.problem), monitor, start, rival
            )
            loop.master.backend.start_branching()
            with self._charging(loop):
                return Tree(loop, Rounder(sub.problem)).search(work)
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
                    (price, whole.risk.combine(*part.risk.terms_of(cut)))
                    for price, cut in pairs
                    if cut is not None
                ]
                for whole, part, pairs in each
            ]
        return Duals(z, rows, cuts, ratios=self.problem.program.ratios(z))

    def _within(self, lower: Vector, upper: Vector) -> Subproblem | None:
        whole, settings = self.problem, self._settings
        self._monitor.allow_round()
        self.work += COSTS.per_loop
        if (program := narrowed(whole, lower, upper)) is None:
            return None
        columns = Restriction(program.lower < program.upper, program.lower)
        memory = settings.working_memory / 4 / max(1, len(whole.limits))
        share = settings.tuning.max_narrowed_share
        limits = [columns.with_fewer_positions(e, memory, share) for e in whole.limits]
        self.work += sum(COSTS.evaluation(limit.risk) for limit in whole.limits)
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
        per_round = COSTS.per_round + sum(
            COSTS.evaluation(e.risk) for e in problem.limits
        )
        grant = ROUNDS_PER_POSITION * count * per_round
        return replace(
            settings, tuning=replace(settings.tuning, min_strategy_cost=grant)
        )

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
            self.work += loop.workspace.work


@contextmanager
def attempting() -> Iterator[None]:
    """Around a solve that nothing rests on. It ends if the solver cannot decide it."""
    try:
        yield
    except Stop as stop:
        if stop.status is not Status.error or isinstance(stop, SolverFailure):
            raise


def _roughened(limit: Limit) -> Limit:
    return replace(limit, tolerance=max(limit.tolerance, ROUGH))


class _PassingOn(Monitor):
    """Shows no round, but passes on each better point."""

    def __init__(self, aside: Monitor, offer: Callable[[Vector], None]) -> None:
        super().__init__(aside.clock, aside.most_rounds)
        self._offer = offer

    def report(self, latest: Round) -> None:
        if latest.is_best:
            self._offer(latest.point)
