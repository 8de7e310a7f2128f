"""A problem with drawdowns, solved on all periods by the interior-point method.

No band will do for drawdowns, because each depends on the periods before it. But the
duals of the whole make one cut for each limit, and with that the master's bound is as
good as the optimum. The cuts are valid however far off the duals are.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector, dense
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.finish.guess.drawdown_sum import DrawdownSum
from pyomo_cvarcut._engine.finish.guess.guesser import FEW, LARGEST_SYSTEM, system_size
from pyomo_cvarcut._engine.finish.guess.hinge_sum import HingeSum
from pyomo_cvarcut._engine.finish.guess.relaxation import solve_with_overruns
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._risk.drawdown import Drawdown
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._risk.loss_maps import Identity

#: As a share of the tolerance.
ACCURACY = 1e-3
#: The copies of the rows that are held at once.
COPIES = 3


class WholeSolution(NamedTuple):
    point: Vector
    #: For each limit, its multiplier and its cut.
    prices: Vector
    cuts: list[Cut]


def can_take(limit: Limit) -> bool:
    form, loss_map = limit.risk.measure.hinge_form, limit.risk.loss_map
    has_few_levels = form is not None and len(form.levels) <= FEW
    return has_few_levels and isinstance(loss_map, Drawdown | Identity)


def expected_cost(problem: Problem, memory: float) -> float:
    """Infinite if the problem is too large, or this is not the way to solve it."""
    limits, program = problem.limits, problem.program
    if program.squares is not None or all(limit.risk.has_hinges for limit in limits):
        return np.inf
    touching = np.unique(np.concatenate([limit.columns for limit in limits]))
    size = system_size(limits, len(touching))
    shapes = list(map(_shape, limits))
    if size > LARGEST_SYSTEM or 8 * COPIES * sum(a * b for a, b in shapes) > memory:
        return np.inf
    return cost_model.whole(shapes, size, sum(program.matrix.shape) - len(touching))


def _shape(limit: Limit) -> tuple[int, int]:
    """Without a chain, each level has rows of its own."""
    rows, columns = limit.risk.source.shape
    levels = len(limit.risk.hinge_form.levels) if limit.risk.has_hinges else 1
    return levels * rows, max(columns, len(limit.columns))


def solve_whole(
    problem: Problem, start: Vector, easings: Vector, budget: Budget
) -> WholeSolution | None:
    """Each limit is raised by its easing."""
    limits, width = problem.limits, problem.program.width
    firsts = width + np.cumsum([0, *(len(e.risk.hinge_form.levels) for e in limits)])
    parts = [
        _Part(limit, np.arange(firsts[i], firsts[i + 1]))
        for i, limit in enumerate(limits)
    ]
    groups = [
        part.group(firsts[-1] + i, firsts[-1] + len(parts), easings[i])
        for i, part in enumerate(parts)
    ]
    y = np.pad(start, (0, firsts[-1] - width))
    accuracy = ACCURACY * limits[0].tolerance
    solved = solve_with_overruns(problem.program, groups, y, accuracy, budget)
    if solved is None:
        return None
    each = zip(parts, groups, solved.hinge_duals, solved.prices, strict=True)
    return WholeSolution(
        solved.y[:width],
        solved.prices / [part.unit for part in parts],
        [part.cut(group, duals / price) for part, group, duals, price in each],
    )


class _Part:
    """One limit. Its thresholds are the columns ``own``, measured in ``unit``."""

    def __init__(self, limit: Limit, own: Indices) -> None:
        self._limit, self._own, risk = limit, own, limit.risk
        self.unit = limit.unit or 1.0
        rows = np.arange(risk.scenario_count)
        if isinstance(risk.loss_map, Drawdown):
            rows = np.concatenate(risk.loss_map.rows_by_path())
        self._rows = rows[risk.probabilities[rows] > 0]
        form = risk.hinge_form
        #: The most weight that each level may give each row.
        self._weights = np.outer(
            form.weights / form.levels, risk.probabilities[self._rows]
        )

    def group(self, overrun: int, width: int, easing: float) -> HingeSum:
        limit, unit, weights = self._limit, self.unit, self._weights
        matrix, offsets = limit.risk.fetch(self._rows)
        constants = (matrix @ limit.base + offsets) / unit
        matrix = dense(limit.on_columns(matrix, 1 / unit))
        linear = np.zeros(width)
        linear[: len(limit.room.coefficients)] = -limit.room.coefficients / unit
        linear[self._own], linear[overrun] = limit.risk.hinge_form.weights, -1.0
        upper = (limit.room.constant + easing) / unit
        if isinstance(paths := limit.risk.loss_map, Drawdown):
            return DrawdownSum(
                columns=limit.columns,
                matrix=np.asfortranarray(matrix),
                thresholds=self._own,
                slopes=np.ones(0),
                constants=np.append(constants, 0 * weights),
                weights=np.append(0 * constants, weights),
                linear=linear,
                upper=upper,
                is_linked=paths.previous[self._rows] >= 0,
            )
        return HingeSum(
            columns=limit.columns,
            matrix=np.tile(matrix, (len(weights), 1)),
            thresholds=np.repeat(self._own, len(matrix)),
            slopes=np.ones(weights.size),
            constants=np.tile(constants, len(weights)),
            weights=weights.ravel(),
            linear=linear,
            upper=upper,
        )

    def cut(self, group: HingeSum, duals: Vector) -> Cut:
        most, risk = self._weights, self._limit.risk
        weights = np.clip(duals[-most.size :].reshape(most.shape), 0.0, most)
        # Each level's weights must add up exactly.
        wanted = risk.hinge_form.weights[:, None]
        weights *= np.minimum(1.0, wanted / weights.sum(axis=1, keepdims=True))
        room = (most - weights) * (weights / most)
        lacking = wanted - weights.sum(axis=1, keepdims=True)
        weights += room * lacking / (room.sum(axis=1, keepdims=True) + 1e-300)
        return risk.combine(self._rows, group.row_weights(weights, duals))
