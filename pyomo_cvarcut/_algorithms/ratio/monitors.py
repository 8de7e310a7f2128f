"""Watch the solves of a search for a ratio, and end those that have done their part."""

from collections.abc import Callable

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.monitor import Monitor, PrimalDualBounds, Relay, Round
from pyomo_cvarcut._algorithms.ratio.bounds import ZERO, RatioBounds
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.feasibility import rounded
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._problem.status import Status, Stop


class UntilPositive(Monitor):
    """Ends a solve once its bound is positive, and not far below the optimum."""

    def __init__(self, aside: Monitor, program: Program) -> None:
        super().__init__(aside.clock, aside.most_rounds)
        self._program = program
        self.least: float | None = None

    def note(self, bound: float, z: Vector | None) -> None:
        size = 1.0 if z is None else max(1.0, self._program.objective_size(z))
        if ZERO * size < bound < np.inf:
            self.least = bound

    def report(self, latest: Round) -> None:
        if all(check.violation <= 1 for check in latest.checks):
            self.note(latest.bound, latest.point)
        if self.least is not None:
            raise Stop(Status.interrupted, "")


class InRatios(Relay):
    """Shows the rounds of the step at a level to another monitor, as ratios.

    It ends an integer search whose proof ``is_in_vain``, once that has gone on since
    its last better point for the ``patience`` times the work that the point took.
    """

    def __init__(
        self,
        shown: Monitor,
        problem: Problem,
        bounds: RatioBounds,
        level: float,
        is_in_vain: Callable[[], bool],
        patience: float,
    ) -> None:
        super().__init__(shown)
        self._problem, self._bounds, self._level = problem, bounds, level
        self._is_in_vain, self._patience = is_in_vain, patience
        self._primal, self._work_for_point, self.has_ended_it = np.inf, 0.0, False

    def converted(self, bounds: PrimalDualBounds) -> PrimalDualBounds:
        best, bound = self._bounds.primal_dual(self._level, bounds.dual)
        return PrimalDualBounds(best, min(best, bound))

    def report(self, latest: Round) -> None:
        problem, bounds, before = self._problem, self._bounds, self._bounds.objective
        if latest.is_best and latest.primal_dual is not None:
            z = rounded(problem.program, latest.point)
            bounds.offer(Answer(problem, Status.optimal, point=z, checks=latest.checks))
        in_ratios = latest._replace(
            objective=problem.program.objective(latest.point),
            bound=bounds.primal_dual(self._level, latest.bound).dual,
            is_best=bounds.objective < before,
        )
        super().report(in_ratios)

    def note_proof(self, bounds: PrimalDualBounds, work: float) -> None:
        super().note_proof(bounds, work)
        if bounds.primal < self._primal:
            self._primal, self._work_for_point = bounds.primal, work
        has_waited = work >= (1 + self._patience) * self._work_for_point
        if self._primal < np.inf and has_waited and self._is_in_vain():
            self.has_ended_it = True
            raise Stop(Status.interrupted, "")
