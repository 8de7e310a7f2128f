"""When rounds go to the points of Newton's method, and what they add to the master."""

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cuts.proximal import (
    ProximalSteps,
    expected_cost,
    needs_steps,
)
from pyomo_cvarcut._engine.cuts.separator import Separator
from pyomo_cvarcut._engine.finish.pace import Pace
from pyomo_cvarcut._engine.master.backend import MasterSolution
from pyomo_cvarcut._engine.master.hinge_rows import Multipliers
from pyomo_cvarcut._engine.master.master import Master
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import LimitCheck

#: The steps start with the master's cuts that were slack in fewer solves than this.
RECENT = 5
#: A column has moved lately if its average is this far from it, in its scaled unit.
MOVED = 1e-3


class Stepper:
    """Serves one run of the loop, within the bounds that the problem has."""

    def __init__(
        self,
        problem: Problem,
        master: Master,
        separators: list[Separator],
        clock: Clock,
    ) -> None:
        self._problem, self._master, self._clock = problem, master, clock
        self._separators = separators
        self._pace = Pace(problem.limits[0].tolerance)
        self._steps: ProximalSteps | None = None

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.program.nonlinear is None and any(
            map(needs_steps, problem.limits)
        )

    @property
    def cuts(self) -> set[Cut]:
        """Those that the master has to keep."""
        return self._steps.cuts if self._steps else set()

    def best_below(self, bound: float) -> Vector | None:
        """A point that keeps the limits, and is as good as this bound."""
        best = self._steps.best if self._steps else None
        if (
            self._steps is None
            or best is None
            or self._problem.program.objective(best) > bound
        ):
            return None
        self._steps.best = None
        return best

    def next_point(self, of_master: Vector) -> Vector | None:
        return self._steps.next_point(of_master) if self._steps else None

    def prices_if_due(
        self,
        solution: MasterSolution,
        checks: list[LimitCheck],
        iterates: tuple[Vector, ...],
    ) -> list[Multipliers] | None:
        """Note a round of plain cuts. If those are too slow, what to begin with."""
        limits, master = self._problem.limits, self._master
        pairs = list(zip(limits, checks, strict=True))
        slow = [(e, check) for e, check in pairs if needs_steps(e) and not check.holds]
        if self._steps or not slow:
            return None
        cost = solution.cost + cost_model.ROUND
        cost += cost_model.MASTER_CELL * master.cut_count * master.program.width
        cost += sum(3 * cost_model.evaluation(limit.risk) for limit, _ in slow)
        violation = max(check.violation for _, check in slow)
        steps = expected_cost(self._problem, self._moving(*iterates))
        if not self._pace.is_too_slow(violation, cost, steps):
            return None
        has_duals = solution.duals is not None
        return [master.multipliers(e, solution) if has_duals else [] for e in limits]

    def learn(
        self, solution: MasterSolution, z: Vector, checks: list[LimitCheck]
    ) -> None:
        """From the checks at z, which the master's ``solution`` led to."""
        assert self._steps is not None
        self._master.prune(solution, self._steps.cuts)
        self._take_in(self._steps, z, checks)

    def begin(self, carriers: list[Multipliers], iterates: tuple[Vector, ...]) -> None:
        """Around the average of the iterates."""
        limits, master, centre = self._problem.limits, self._master, iterates[1]
        is_moving = self._moving(*iterates)
        prices = np.nan_to_num([sum(rate for rate, _ in each) for each in carriers])
        steps = self._steps = ProximalSteps(
            self._problem, prices, is_moving, self._clock
        )
        for limit, pairs in zip(limits, carriers, strict=True):
            for cut in dict.fromkeys(
                [*master.cuts(limit, RECENT), *(c for _, c in pairs if c)]
            ):
                steps.add(limit, cut)
        checks = [each.check(centre, complete=True) for each in self._separators]
        self._take_in(steps, centre, checks)

    def _take_in(
        self, steps: ProximalSteps, z: Vector, checks: list[LimitCheck]
    ) -> None:
        steps.note(z, checks)
        for separator, check in zip(self._separators, checks, strict=True):
            # Near the limit, a cut says where the optimum is even if the limit holds.
            is_near = check.cap - check.risk < 0.05 * max(check.scale, abs(check.risk))
            if cut := separator.separate(check, stabilise=False, anyway=is_near):
                self._master.add_cut(separator.limit, cut, check.scale)
                steps.add(separator.limit, cut)

    def _moving(self, latest: Vector, average: Vector) -> Mask:
        program = self._problem.program
        is_inside = (latest > program.lower) & (latest < program.upper)
        return is_inside | (abs(latest - average) > MOVED)
