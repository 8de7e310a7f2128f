"""The models of `models.convex` in their best known formulations for CVXPY."""

from typing import Any

from benchmarks.models.case import Array
from benchmarks.models.convex import (
    IMPACT,
    SPREAD,
    TAIL,
    TRACKING,
    TURNOVER,
    FactorMarket,
)

#: Returns are in percent, which suits Clarabel's tolerances.
PERCENT = 100


def on_clarabel(formulation: tuple[Any, float], time_limit: float) -> float | None:
    problem, unit = formulation
    problem.solve(solver="CLARABEL", direct_solve_method="faer", time_limit=time_limit)
    return unit * problem.value if problem.status.startswith("optimal") else None


def _cvar(cp: Any, market: FactorMarket, x: Any) -> Any:
    """In percent."""
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(-PERCENT * market.returns @ x - threshold)) / TAIL


def risk_parity(cp: Any, market: FactorMarket) -> tuple[Any, float]:
    """Each of these gives a problem, and the unit of its objective."""
    x = cp.Variable(market.size)
    gain = cp.mean(cp.log(x)) - _cvar(cp, market, x) / PERCENT
    return cp.Problem(cp.Maximize(gain)), 1.0


def least_mean(cp: Any, name: str, returns: Array) -> tuple[Any, float]:
    """As in `models.measures`."""
    x = cp.Variable(returns.shape[1], nonneg=True)
    losses = -PERCENT * returns @ x
    if name == "semivariance":
        total, unit = cp.sum_squares(cp.pos(losses)), PERCENT**-2
    elif name == "mean absolute deviation":  # This has half the rows of `cp.abs`.
        total, unit = 2 * cp.sum(cp.pos(losses)) - cp.sum(losses), 1 / PERCENT
    else:
        total, unit = -cp.sum(cp.log(1 + returns @ x)), 1.0
    return cp.Problem(cp.Maximize(-total), [cp.sum(x) == 1]), unit / len(returns)


def net_ratio(cp: Any, market: FactorMarket) -> tuple[Any, float]:
    """One solve, with the positions scaled to a CVaR of 1% (Charnes and Cooper)."""
    x, total, n = cp.Variable(market.size, nonneg=True), cp.Variable(), market.size
    active = x - total / n
    parts = cp.hstack([market.loadings @ active, cp.multiply(market.specific, active)])
    rows = [cp.sum(x) == total, x <= 10 * total / n, _cvar(cp, market, x) <= 1]
    rows.append(cp.norm(PERCENT * parts) <= PERCENT * TRACKING * total)
    net = market.means @ x - SPREAD * cp.norm1(active)
    return cp.Problem(cp.Maximize(PERCENT**2 * net), rows), 1 / PERCENT


def power_law_impact(cp: Any, market: FactorMarket) -> tuple[Any, float]:
    x, n = cp.Variable(market.size, nonneg=True), market.size
    trades = cp.abs(x - 1 / n)
    rows = [cp.sum(x) == 1, x <= 10 / n, cp.sum(trades) <= TURNOVER]
    rows.append(_cvar(cp, market, x) <= PERCENT * market.limit)
    costs = SPREAD * cp.sum(trades) + IMPACT * market.specific @ trades**1.5
    gain = PERCENT**2 * (market.means @ x - costs)
    return cp.Problem(cp.Maximize(gain), rows), PERCENT**-2
