"""Points to start from: optima under CVaR limits in place of the quantiles'.

A point at which all losses tie, such as the empty book or all cash, is no good start.
Ties rank no scenario, and most choices of scenarios to exempt lead back to that point.
So local search is trapped there, unless a constraint keeps it a little way off.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.value_at_risk.exempt_scenarios import (
    allowance,
    cvar_on_rest,
    worst_within,
)
from pyomo_cvarcut._algorithms.value_at_risk.solves import Solves
from pyomo_cvarcut._arrays import Vector, dense
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._risk.limit import Limit

#: Of the solves that give starts. Only the order of their losses counts.
START_TOLERANCE = 1e-3
#: CVaR limits are raised until each quantile is this close, at most so often.
RAISED_LIMIT_ACCURACY = 2e-3
MAX_LIMIT_RAISES = 8
MAX_HALVINGS = 5
#: Losses tie if they differ by less than this share of the loss on one unit.
ROUNDING = 1e-7
#: The search goes on from this share of the most exposure, which is estimated from at
#: most so many rows.
MIN_EXPOSURE_SHARE = 0.02
EXPOSURE_SAMPLE_ROWS = 2000


class Unbounded(Exception):
    """A convex part of the problem is, and so the problem itself."""


def with_raised_limits(problem: Problem, solves: Solves) -> Iterator[Vector]:
    """The CVaR limits are raised until the quantiles meet their own."""
    quantiles = problem.quantiles
    plain = {limit: cvar_on_rest(limit, np.zeros(0, np.intp)) for limit in quantiles}
    raises = earlier_rooms = np.zeros(len(quantiles))
    z = None
    for _ in range(MAX_LIMIT_RAISES):
        limits = {
            limit: replace(
                plain[limit], cap=replace(limit.cap, constant=limit.cap.constant + rise)
            )
            for limit, rise in zip(quantiles, raises.tolist(), strict=True)
        }
        before = z
        z = _optimum(problem, limits, solves, z, may_be_unbounded=bool(raises.any()))
        if z is None or (before is not None and _are_alike(quantiles, z, before)):
            return
        yield z
        checks = [limit.check(z) for limit in quantiles]
        rooms = np.array([check.cap - check.risk for check in checks])
        accuracy = RAISED_LIMIT_ACCURACY
        if (abs(rooms) <= [accuracy * check.scale for check in checks]).all():
            return
        # Where more CVaR only lowers the quantiles, the points would grow without end.
        if (rooms > 2 * earlier_rooms).all() and (earlier_rooms > 0).all():
            return
        earlier_rooms = rooms
        risks = np.array(
            [plain[limit].check(z).risk - limit.cap.at(z) for limit in quantiles]
        )
        raises = np.maximum(risks + 1.3 * rooms, 0.0)


def halved(
    problem: Problem, solves: Solves, z: Vector, until: float
) -> Iterator[Vector]:
    """Exempt the worst half of what may be, limit CVaR on the rest, and repeat."""
    most = max(limit.risk.tail_count for limit in problem.quantiles)
    for step in range(1, 1 + min(MAX_HALVINGS, int(np.log2(most)))):
        if solves.work > until:
            return
        limits = {}
        for limit in problem.quantiles:
            losses = limit.check(z).evaluation.losses
            mass = allowance(limit) * (1 - 0.5**step)
            limits[limit] = cvar_on_rest(limit, worst_within(limit, losses, mass))
        if (found := _optimum(problem, limits, solves, z)) is None:
            return
        yield (z := found)


def _optimum(
    problem: Problem,
    stand_ins: dict[Limit, Limit],
    solves: Solves,
    near: Vector | None,
    may_be_unbounded: bool = False,
) -> Vector | None:
    """Under the stand-ins or, if they are out of reach, where it is nearest to them."""
    rough = {
        old: replace(new, tolerance=max(new.tolerance, START_TOLERANCE))
        for old, new in stand_ins.items()
    }
    convex = replace(problem, limits=tuple(rough.get(e, e) for e in problem.limits))
    result = solves.solve(convex, near)
    if result.status is Status.unbounded and not may_be_unbounded:
        raise Unbounded
    if result.status in (Status.infeasible, Status.error):
        result = solves.solve(convex.least_rise(list(rough.values())), near)
    return None if result.point is None else result.point[: problem.program.width]


def _are_alike(limits: list[Limit], one: Vector, other: Vector) -> bool:
    return all(
        np.allclose(e.positions(one), e.positions(other), 1e-3, 0) for e in limits
    )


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
