"""Repairs a rounded point where the dive found none, by tabu search (Glover, 1989).

Each move adds or drops one unit of an integer position. It is the best one for

    objective + penalty * (breach of the rows) + sum_i price[i] * charge(excess[i]),

where the charge on an excess over a limit rises with the penalty, and the penalty with
every move. A column that has moved stays put for a while, so that moves do not cycle.
"""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.incumbent import Incumbent, with_cap_at
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._arrays import Indices, Sparse, Vector, row_of_each_entry, sum_by
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.problem import Problem, Program, position_columns
from pyomo_cvarcut._problem.status import Clock

#: A column that has moved is tabu for between so many moves.
MIN_TABU_MOVES = 4
MAX_TABU_MOVES = 12
#: Room under a limit counts for this share less than its price, and an excess for this
#: share more. That surcharge grows by the factor with each move.
REPAIR_SURCHARGE = 0.15
SURCHARGE_GROWTH = 1.5


def repair(
    problem: Problem,
    z: Vector,
    prices: Vector,
    best: Incumbent,
    settings: Settings,
    clock: Clock,
) -> None:
    """Offers the first feasible point. ``prices`` are the limits' in the relaxation."""
    program, limits, tuning = problem.program, problem.limits, settings.tuning
    own = np.flatnonzero(position_columns(limits) & program.integer)
    if not len(own) or any(limit.risk.source.lazy for limit in limits):
        return
    columns, steps = np.tile(own, 2), np.repeat([1.0, -1.0], len(own))
    by_column = sparse.csr_array(program.matrix[:, own].T)
    scale = abs(program.cost).max() or 1.0
    prices = np.where(prices, prices, [1e-2 * scale / (e.unit or 1.0) for e in limits])
    z = np.clip(feasibility.rounded(program, z), program.lower, program.upper)
    tabu_until, random = np.zeros(program.width), np.random.default_rng(0)
    penalty = REPAIR_SURCHARGE
    move_cost = sum(2 * COSTS.evaluation(e.risk) + COSTS.per_limit for e in limits)
    for move in range(int(tuning.max_repair_cost / move_cost)):
        clock.remaining("repairing a rounded point")
        checks = [limit.check(z) for limit in limits]
        scores = steps * program.gradient(z)[columns]
        scores += penalty * scale * _breaches(program, by_column, z)
        for limit, check, price in zip(limits, checks, prices, strict=True):
            z = with_cap_at(limit, z, check.risk)
            # The cut at z predicts the excess after each move.
            excess = limit.excess(limit.risk.cut(check.evaluation))
            after = excess.at(z) + steps * excess.coefficients[columns]
            surcharge = np.maximum(penalty * after, -REPAIR_SURCHARGE * after)
            scores += price * (after + surcharge)
        best.offer(z, checks)
        reached = z[columns] + steps
        can = (program.lower[columns] <= reached) & (reached <= program.upper[columns])
        can &= tabu_until[columns] <= move
        if best.point is not None or not can.any():
            return
        chosen = int(np.argmin(np.where(can, scores, np.inf)))
        z = z.copy()
        z[columns[chosen]] = reached[chosen]
        tabu = random.integers(MIN_TABU_MOVES, MAX_TABU_MOVES)
        tabu_until[columns[chosen]] = move + tabu
        penalty = min(penalty * SURCHARGE_GROWTH, 1e6)


def _breaches(program: Program, by_column: Sparse, z: Vector) -> Vector:
    """By how much the rows are broken in all, after each move up and then down."""

    def broken(values: Vector, rows: Indices | slice) -> Vector:
        lower, upper = program.row_lower[rows], program.row_upper[rows]
        over = np.maximum(values - upper, lower - values)
        return np.where(over > feasibility.FEASIBILITY, over, 0.0)

    values, rows = program.matrix @ z, by_column.indices
    now, owners = broken(values, slice(None)), row_of_each_entry(by_column)
    changes = [
        broken(values[rows] + step * by_column.data, rows) - now[rows]
        for step in (1, -1)
    ]
    count = by_column.shape[0]
    return now.sum() + np.concatenate([sum_by(owners, each, count) for each in changes])
