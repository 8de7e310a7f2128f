"""A narrow band at the end of Newton's method, for tails that are long.

With many losses for each free position, the risk's kinks blur into a curve, until only
a few scenarios still change sides. Each step solves the program with a second-order
cone in place of each limit (see ``risk_cones.py``), and reads all scenarios.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.bands import (
    BandStrategy,
    cost_with_hinges,
)
from pyomo_cvarcut._algorithms.cutting_planes.strategies.risk_cones import (
    ConeProgram,
    cone_at,
)
from pyomo_cvarcut._algorithms.interior.relaxation import EvaluatedPoint, evaluate
from pyomo_cvarcut._algorithms.interior.screening import FreeColumns, moving
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.clarabel.conic_form import ConicDuals
from pyomo_cvarcut._backends.cost_model import COSTS, Budget, Size
from pyomo_cvarcut._problem.duals import Duals, Multipliers
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: The most positions off their bounds that the steps can take.
MAX_CONE_POSITIONS = 50
#: The usual and the most steps, and the accuracy of each.
USUAL_CONE_STEPS = 4.0
MAX_CONE_STEPS = 12
CONE_ACCURACY = 1e-5
#: A *swap* is a scenario that joins the tail. Steps end at so many per position, and
#: fail if one has more than this share of the last one's.
SETTLED_SWAPS_PER_POSITION = 2.0
MAX_SWAP_RATIO = 0.8


class ConeSteps(BandStrategy):
    name = "cone steps"

    def estimated_cost(
        self, limits: Sequence[Limit], starting: StartingEstimate
    ) -> float:
        free = {e: self._free_count(e.columns, starting) for e in limits}
        suits = self._master.program.nonlinear is None and self._has_few_levels(limits)
        if not (suits and all(map(self._is_smooth, limits, free.values()))):
            return np.inf
        margin = self._tuning.band_margin
        ranks = 1 + SETTLED_SWAPS_PER_POSITION / 2
        hinges = {
            e: 2.0 * (ranks * n + margin) * e.risk.level_count for e, n in free.items()
        }
        steps = USUAL_CONE_STEPS * self._step_cost(free)
        return steps + cost_with_hinges(self._workspace, hinges)

    def start(
        self, limits: Sequence[Limit], starting: StartingEstimate, budget: Budget
    ) -> bool:
        tuning, clock = self._tuning, self._workspace.clock
        problem, columns = self._master.problem_of(limits), self._columns(starting)
        z = columns.expanded(starting.centre[columns.free])
        found = [starting.evaluations[limit] for limit in limits]
        if not np.array_equal(z, starting.centre):
            found = evaluate(limits, z)
        restricted_to, most_swaps = None, np.inf
        for _ in range(MAX_CONE_STEPS):
            if columns is not restricted_to:
                restricted_to, small = columns, columns.with_fewer_columns(problem)
                most_swaps = np.inf
                program = ConeProgram(small.program, CONE_ACCURACY, clock)
            budget.spend(self._step_cost({e: len(e.columns) for e in small.limits}))
            pairs = zip(small.limits, found, strict=True)
            cones = [cone for e, f in pairs if (cone := cone_at(e, z[columns.free], f))]
            if len(cones) < len(limits):
                return False
            solved = program.optimum(cones)
            if solved is None and columns.are_some_held:  # They may leave no room.
                columns = columns.grown(columns.count)
                continue
            if (step := solved[0] if solved else program.nearest(cones)) is None:
                return False
            z = columns.expanded(step)
            before, found = found, evaluate(limits, z)
            if solved is not None and columns.are_some_held:
                columns = self._with_gainers(problem, columns, z, found, solved[1])
            is_inside = moving(problem.program, z, z)
            free = np.array([is_inside[limit.columns].sum() for limit in limits])
            swaps = np.array(list(map(Evaluation.swaps, before, found)))
            if free.max() > MAX_CONE_POSITIONS:
                starting.is_moving = columns.free  # For the next one's estimate.
                return False
            # From here on, a step would be lost among the kinks.
            settled = SETTLED_SWAPS_PER_POSITION * free + tuning.band_margin
            if columns is restricted_to and (swaps <= settled).all():
                at = EvaluatedPoint.at(limits, z, found)
                self._place(limits, at, list(free + swaps))
                self._suggest(limits, at)
                return True
            if columns is restricted_to and swaps.sum() > most_swaps:
                return False  # The cones are a poor model of these losses.
            most_swaps = MAX_SWAP_RATIO * swaps.sum()
        return False

    def _is_smooth(self, limit: Limit, free: int) -> bool:
        risk = limit.risk
        filled = limit.survey.nonzeros_per_row / max(1, risk.source.shape[1])
        needed = self._tuning.min_tail_per_position * free
        return risk.has_curvature and filled * risk.tail_count >= needed

    def _step_cost(self, free: dict[Limit, int]) -> float:
        matrix = self._workspace.problem.program.matrix
        cost = COSTS.conic(Size(*matrix.shape, matrix.nnz)) / 2
        return cost + sum(COSTS.newton_step(e.risk, n) for e, n in free.items())

    def _with_gainers(
        self,
        problem: Problem,
        columns: FreeColumns,
        z: Vector,
        found: list[Evaluation],
        duals: ConicDuals,
    ) -> FreeColumns:
        """The same columns, or more if held ones would gain by moving."""
        each = zip(problem.limits, found, duals.cones, strict=True)
        cuts: list[Multipliers] = [[(price, e.risk.cut(f))] for e, f, price in each]
        gains = columns.gains(
            Duals(z, duals.rows, cuts, ratios=duals.ratios).prices(problem)
        )
        count = int((gains > CONE_ACCURACY).sum())
        return columns.grown(min(count, columns.count), -gains) if count else columns
