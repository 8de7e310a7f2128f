"""A narrow band at the end of Newton's method, for tails that are long.

With many losses for each free position, the risk's kinks blur into a curve, until only
a few scenarios still change sides. Each step solves the program with a second-order
cone in place of each limit (see ``risk_cones.py``), and reads all scenarios.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._engine.cost_model import Budget, Size
from pyomo_cvarcut._engine.interior.relaxation import Estimate
from pyomo_cvarcut._engine.interior.screening import FreeColumns, moving
from pyomo_cvarcut._engine.master.conic_form import ConicDuals
from pyomo_cvarcut._engine.master.duals import Duals, Multipliers
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.refine.bands import (
    BandRefinement,
    cost_with_hinges,
    level_count,
)
from pyomo_cvarcut._engine.refine.outset import Outset
from pyomo_cvarcut._engine.refine.risk_cones import ConeProgram, cone_at
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit


class ConeSteps(BandRefinement):
    name = "cone steps"

    def estimated_cost(self, limits: Sequence[Limit], outset: Outset) -> float:
        free = {e: self._free_count(e.columns, outset.is_moving) for e in limits}
        suits = self._master.program.nonlinear is None and self._has_few_levels(limits)
        if not (suits and all(map(self._is_smooth, limits, free.values()))):
            return np.inf
        return self._tuning.usual_cone_steps * self._step_cost(free) + self._band_cost(
            {limit: float(count) for limit, count in free.items()}
        )

    def start(self, limits: Sequence[Limit], outset: Outset, budget: Budget) -> bool:
        tuning, clock = self._tuning, self._workspace.clock
        problem, columns = self._problem(limits, outset), self._columns(outset)
        at = Estimate.at(limits, columns.expanded(outset.centre[columns.free]))
        restricted_to = None
        for _ in range(tuning.max_cone_steps):
            if columns is not restricted_to:
                restricted_to, small = columns, columns.restrict(problem)
                program = ConeProgram(small.program, tuning.cone_accuracy, clock)
            budget.spend(self._step_cost({e: len(e.columns) for e in small.limits}))
            pairs = zip(small.limits, at.evaluations, strict=True)
            cones = [
                c for e, f in pairs if (c := cone_at(e, at.point[columns.free], f))
            ]
            if len(cones) < len(limits):
                return False
            solved = program.optimum(cones)
            if solved is None and columns.are_some_held:  # They may leave no room.
                columns = columns.grown(columns.count)
                continue
            if (step := solved[0] if solved else program.nearest(cones)) is None:
                return False
            before, at = at, Estimate.at(limits, columns.expanded(step))
            if solved is not None and columns.are_some_held:
                columns = self._with_gainers(problem, columns, at, solved[1])
            is_inside = moving(problem.program, at.point, at.point, tuning)
            free = [int(is_inside[limit.columns].sum()) for limit in limits]
            if max(free) > tuning.max_cone_positions:
                self._leave_for_next(outset, limits, at, columns)
                return False
            swaps = list(map(_swaps, before.evaluations, at.evaluations))
            if columns is restricted_to and all(
                map(self._is_last, limits, swaps, free)
            ):
                widths = [n + count // 3 for n, count in zip(free, swaps, strict=True)]
                self._place(limits, at, widths)
                self._suggest(limits, at)
                return True
        return False

    def _is_smooth(self, limit: Limit, free: int) -> bool:
        risk = limit.risk
        filled = limit.survey.nonzeros_per_row / max(1, risk.source.shape[1])
        needed = self._tuning.min_tail_per_position * free
        return risk.has_curvature and filled * risk.tail_count >= needed

    def _is_last(self, limit: Limit, swaps: int, free: int) -> bool:
        """Whether the next step would be lost among the kinks."""
        allowed = self._tuning.settled_tail_share * limit.risk.tail_count
        return swaps <= allowed + self._tuning.settled_swaps_per_position * free

    def _step_cost(self, free: dict[Limit, int]) -> float:
        matrix = self._workspace.problem.program.matrix
        cost = self._costs.conic(Size(*matrix.shape, matrix.nnz)) / 2
        return cost + sum(self._costs.newton_step(e.risk, n) for e, n in free.items())

    def _band_cost(self, widths: dict[Limit, float]) -> float:
        margin = self._tuning.band_margin
        hinges = {e: 2 * (n + margin) * level_count(e) for e, n in widths.items()}
        return cost_with_hinges(self._workspace, hinges)

    def _with_gainers(
        self, problem: Problem, columns: FreeColumns, at: Estimate, duals: ConicDuals
    ) -> FreeColumns:
        """The same columns, or more if held ones would gain by moving."""
        each = zip(problem.limits, at.evaluations, duals.cones, strict=True)
        cuts: list[Multipliers] = [[(price, e.risk.cut(f))] for e, f, price in each]
        gains = columns.gains(Duals(at.point, duals.rows, cuts).prices(problem))
        count = int((gains > self._tuning.cone_accuracy).sum())
        return columns.grown(min(count, columns.count), -gains) if count else columns

    @staticmethod
    def _leave_for_next(
        outset: Outset, limits: Sequence[Limit], at: Estimate, columns: FreeColumns
    ) -> None:
        """The columns, and the point if it is nearer to the limits than the centre."""
        outset.columns, outset.is_moving = columns, columns.free
        found = dict(zip(limits, at.evaluations, strict=True))
        if all(
            e.judge(at.point, e.positions(at.point), f).violation < outset.violations[e]
            for e, f in found.items()
        ):
            outset.centre, outset.evaluations = at.point, found


def _swaps(before: Evaluation, after: Evaluation) -> int:
    """How many scenarios have joined the tail."""
    was_in = np.zeros(len(before.losses), bool)
    was_in[before.support.scenarios] = True
    return int(np.count_nonzero(~was_in[after.support.scenarios]))
