"""A way out of a point at which all losses tie, such as the empty book or all cash.

Ties rank no scenario, and most choices of scenarios to exempt lead back to that point.
So local search is trapped there, unless a constraint keeps it a little way off.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.value_at_risk.solves import Solves
from pyomo_cvarcut._arrays import Vector, dense
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._risk.limit import Limit

#: Losses tie if they differ by less than this share of the loss on one unit.
ROUNDING = 1e-7
#: The search goes on from this share of the most exposure, which is estimated from at
#: most so many rows.
MIN_EXPOSURE_SHARE = 0.02
EXPOSURE_SAMPLE_ROWS = 2000


def away_from_ties(problem: Problem, z: Vector, solves: Solves) -> Problem | None:
    """The problem with a floor under its exposure, if losses tie at z and need not."""
    program, exposure = problem.program, np.zeros(len(z))
    for limit in problem.quantiles:
        if _is_tied(limit, z):
            exposure[limit.columns] += _exposure(limit, z, program)
    if not exposure.any():
        return None
    exposure /= abs(exposure).max()
    row, none = sparse.csr_array(exposure[None]), np.array([np.inf])
    # With a unit of each position at most, since they may have no bounds.
    capped = program.with_rows(row, -none, row @ z + abs(exposure).sum())
    furthest = Problem(capped.with_cost(-exposure), ()).with_integers_relaxed()
    point = solves.solve(furthest).point
    if point is None or (reach := exposure @ (point - z)) <= ROUNDING:
        return None
    floor = row @ z + MIN_EXPOSURE_SHARE * reach
    return replace(problem, program=program.with_rows(row, floor, none))


def _is_tied(limit: Limit, z: Vector) -> bool:
    losses = limit.check(z).evaluation.losses[limit.risk.probabilities > 0]
    return bool(np.ptp(losses) <= ROUNDING * limit.unit)


def _exposure(limit: Limit, z: Vector, program: Program) -> Vector:
    """The spread of each column's losses, signed the way that it mostly gains."""
    risk, columns = limit.risk, limit.columns
    rows = risk.source.sample()[1]
    rows = rows[:: -(-rows.shape[0] // EXPOSURE_SAMPLE_ROWS)]
    losses = dense(limit.on_columns(rows, risk.sign))
    medians = np.median(losses, axis=0)
    can_fall, can_rise = (program.lower < z)[columns], (z < program.upper)[columns]
    falls = can_fall & ((medians > 0) | ~can_rise)
    spreads = abs(losses - medians).mean(axis=0) / (limit.unit or 1.0)
    return np.where(falls, -spreads, spreads)
