"""Points to start from: optima under CVaR limits in place of the quantiles'."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.value_at_risk.exempt_scenarios import (
    allowance,
    cvar_on_rest,
    worst_within,
)
from pyomo_cvarcut._algorithms.value_at_risk.solves import Solves
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._risk.limit import Limit

#: Of the solves that give starts. Only the order of their losses counts.
START_TOLERANCE = 1e-3
#: CVaR limits are raised until each quantile is this close, at most so often.
RAISED_LIMIT_ACCURACY = 2e-3
MAX_LIMIT_RAISES = 8
MAX_HALVINGS = 5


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
