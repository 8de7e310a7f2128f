"""Books with convex terms, as Pyomo models and as CVXPY's best known formulations."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks.case import Array
from benchmarks.contenders.pyomo_models import dot
from pyomo_cvarcut import CVaRConstraint, cvar

TAIL = 0.05
SPREAD, TRACKING, TURNOVER, IMPACT = 2e-5, 0.003, 1.2, 0.05
#: CVXPY gets returns in percent, which suits Clarabel's tolerances.
PERCENT = 100


class Market(NamedTuple):
    """Daily returns, and the factor model that they were drawn from."""

    returns: Array
    means: Array
    loadings: Array
    specific: Array

    @classmethod
    def drawn(cls, days: int, assets: int, seed: int, factors: int = 20) -> "Market":
        rng = np.random.default_rng(seed)
        betas = rng.uniform(0.5, 1.5, assets)
        loadings = np.vstack([betas / 100, rng.normal(0, 0.002, (factors - 1, assets))])
        specific = rng.uniform(0.01, 0.02, assets)
        means = 3e-4 * betas + rng.normal(0, 2e-4, assets)
        common = rng.standard_t(6, (days, factors)) @ loadings
        own = rng.standard_t(6, (days, assets)) * specific
        return cls(means + (common + own) / 1.5**0.5, means, loadings, specific)

    @property
    def size(self) -> int:
        return len(self.means)

    @property
    def limit(self) -> float:
        """Somewhat below the CVaR of equal weights."""
        return 0.85 * cvar(-self.returns.mean(axis=1), confidence=1 - TAIL)


def _book(market: Market, most: float | None, limit: float | None = None) -> Any:
    """Long-only, and fully invested unless there is no `most` for a position."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(market.size), bounds=(0, most))
    if most is not None:
        m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
    m.risk = CVaRConstraint(
        positions=m.x, profits=market.returns, confidence=1 - TAIL, limit=limit
    )
    return m


def _maximise(m: Any, gain: Any) -> Any:
    m.goal = pyo.Objective(expr=gain, sense=pyo.maximize)
    return m


def _trades(m: Any) -> list[Any]:
    return [abs(x - 1 / len(m.x)) for x in m.x.values()]


def _active_variance(m: Any, market: Market) -> Any:
    """Against equal weights, with a variable for each factor."""
    m.exposure = pyo.Var(range(len(market.loadings)))
    m.loads = pyo.ConstraintList()
    for exposure, row in zip(m.exposure.values(), market.loadings, strict=True):
        m.loads.add(exposure == dot(row, m.x.values()) - row.mean())
    own = [(x - 1 / market.size) ** 2 for x in m.x.values()]
    return sum(f**2 for f in m.exposure.values()) + _weighted(market.specific**2, own)


def _weighted(weights: Array, terms: list[Any]) -> Any:
    return sum(w * term for w, term in zip(weights.tolist(), terms, strict=True))


def risk_parity(market: Market) -> Any:
    m = _book(market, None)
    return _maximise(m, sum(map(pyo.log, m.x.values())) / market.size - m.risk.body)


def net_ratio(market: Market) -> Any:
    """Return net of costs over CVaR, within a tracking error."""
    m = _book(market, 10 / market.size)
    m.tracking = pyo.Constraint(expr=pyo.sqrt(_active_variance(m, market)) <= TRACKING)
    net = dot(market.means, m.x.values()) - SPREAD * sum(_trades(m))
    return _maximise(m, net / m.risk.body)


def market_impact(market: Market) -> Any:
    """A spread and the 3/2-power law, under a cap on turnover."""
    m = _book(market, 10 / market.size, market.limit)
    trades = _trades(m)
    m.turnover = pyo.Constraint(expr=sum(trades) <= TURNOVER)
    impact = _weighted(IMPACT * market.specific, [trade**1.5 for trade in trades])
    return _maximise(m, dot(market.means, m.x.values()) - SPREAD * sum(trades) - impact)


def few_names(market: Market) -> Any:
    """Ten names, which are charged for their tracking variance."""
    m = _book(market, 0.25, market.limit)
    m.held = pyo.Var(m.x.index_set(), domain=pyo.Binary)
    m.link = pyo.Constraint(m.x.index_set(), rule=lambda m, i: m.x[i] <= m.held[i] / 4)
    m.names = pyo.Constraint(expr=pyo.quicksum(m.held.values()) <= 10)
    gain = dot(market.means, m.x.values()) - 2 * _active_variance(m, market)
    return _maximise(m, gain)


def _cvar(cp: Any, market: Market, x: Any) -> Any:
    """In percent."""
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(-PERCENT * market.returns @ x - threshold)) / TAIL


def risk_parity_in_cvxpy(cp: Any, market: Market) -> tuple[Any, float]:
    """Each of these gives a problem, and the unit of its objective."""
    x = cp.Variable(market.size)
    gain = cp.mean(cp.log(x)) - _cvar(cp, market, x) / PERCENT
    return cp.Problem(cp.Maximize(gain)), 1.0


def net_ratio_in_cvxpy(cp: Any, market: Market) -> tuple[Any, float]:
    """One solve, with the positions scaled to a CVaR of 1% (Charnes and Cooper)."""
    x, total, n = cp.Variable(market.size, nonneg=True), cp.Variable(), market.size
    active = x - total / n
    parts = cp.hstack([market.loadings @ active, cp.multiply(market.specific, active)])
    rows = [cp.sum(x) == total, x <= 10 * total / n, _cvar(cp, market, x) <= 1]
    rows.append(cp.norm(PERCENT * parts) <= PERCENT * TRACKING * total)
    net = market.means @ x - SPREAD * cp.norm1(active)
    return cp.Problem(cp.Maximize(PERCENT**2 * net), rows), 1 / PERCENT


def market_impact_in_cvxpy(cp: Any, market: Market) -> tuple[Any, float]:
    x, n = cp.Variable(market.size, nonneg=True), market.size
    trades = cp.abs(x - 1 / n)
    rows = [cp.sum(x) == 1, x <= 10 / n, cp.sum(trades) <= TURNOVER]
    rows.append(_cvar(cp, market, x) <= PERCENT * market.limit)
    costs = SPREAD * cp.sum(trades) + IMPACT * market.specific @ trades**1.5
    gain = PERCENT**2 * (market.means @ x - costs)
    return cp.Problem(cp.Maximize(gain), rows), PERCENT**-2
