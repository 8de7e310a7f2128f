"""When rounds go to the points of Newton's method, and what they add to the master."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.cuts.proximal import (
    EASING,
    ProximalSteps,
    expected_cost,
    needs_steps,
    resting,
)
from pyomo_cvarcut._engine.cuts.separator import Separator
from pyomo_cvarcut._engine.finish.guess import whole
from pyomo_cvarcut._engine.finish.pace import Pace
from pyomo_cvarcut._engine.master.backend import MasterSolution
from pyomo_cvarcut._engine.master.hinge_rows import Multipliers
from pyomo_cvarcut._engine.master.master import Master
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: The steps start with the master's cuts that were slack in fewer solves than this.
RECENT = 5
#: A column has moved lately if its average is this far from it, in its scaled unit.
MOVED = 1e-3
#: The steps often end sooner than expected, so a solve of the whole has to look cheaper
#: by the first factor. It may overrun by the second.
MARGIN_OF_WHOLE = 1.8
WHOLE_OVERRUN = 4


class Stepper:
    """Serves one run of the loop, within the bounds that the problem has."""

    def __init__(
        self,
        problem: Problem,
        master: Master,
        separators: list[Separator],
        clock: Clock,
        memory: float,
    ) -> None:
        self._problem, self._master, self._clock = problem, master, clock
        self._separators, self._memory = separators, memory
        self._pace = Pace(problem.limits[0].tolerance)
        self._steps: ProximalSteps | None = None
        self._is_whole_cheaper = False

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
        at_once = MARGIN_OF_WHOLE * self._whole_cost
        self._is_whole_cheaper = at_once < steps
        if not self._pace.is_too_slow(violation, cost, min(steps, at_once)):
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
        """Around the average of the iterates, or the optimum of the whole."""
        limits, master, centre = self._problem.limits, self._master, iterates[1]
        is_moving = self._moving(*iterates)
        prices = np.nan_to_num([sum(rate for rate, _ in each) for each in carriers])
        found = self._solve_whole(centre) if self._is_whole_cheaper else None
        if found:
            centre = resting(self._problem.program, found.point)
            is_moving = self._moving(centre, centre)
            prices[[limits.index(e) for e in self._takers]] = found.prices
            for limit, cut in zip(self._takers, found.cuts, strict=True):
                master.add_cut(limit, cut, limit.scale(centre, limit.positions(centre)))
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

    @cached_property
    def _takers(self) -> tuple[Limit, ...]:
        return tuple(filter(whole.can_take, self._problem.limits))

    @cached_property
    def _whole_cost(self) -> float:
        problem = replace(self._problem, limits=self._takers)
        return whole.expected_cost(problem, self._memory)

    def _solve_whole(self, start: Vector) -> whole.WholeSolution | None:
        """The limits that it cannot take stand as their cuts."""
        others = [e for e in self._problem.limits if e not in self._takers]
        program = self._master.with_cuts(self._problem.program, others)
        easings = []
        for limit in self._takers:
            check = limit.check(start)
            # A cap that can move will end at the risk.
            scale = max(check.scale, abs(check.risk) * bool(len(limit.cap_columns)))
            easings.append(EASING * limit.tolerance * scale)
        budget = Budget(WHOLE_OVERRUN * self._whole_cost, self._clock)
        return whole.solve_whole(
            Problem(program, self._takers), start, np.array(easings), budget
        )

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
