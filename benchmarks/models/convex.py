"""Portfolios with convex terms and ratios, each built from a `FactorMarket`."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.case import Array
from benchmarks.models.expressions import fast_dot
from benchmarks.models.positions import with_few_names
from pyomo_cvarcut import CVaRConstraint, cvar

TAIL = 0.05
SPREAD, TRACKING, TURNOVER, IMPACT = 2e-5, 0.003, 1.2, 0.05


class FactorMarket(NamedTuple):
    """Daily returns, and the factor model that they were drawn from."""

    returns: Array
    means: Array
    loadings: Array
    specific: Array

    @classmethod
    def drawn(
        cls, days: int, assets: int, seed: int, factors: int = 20
    ) -> "FactorMarket":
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


def _long_only(
    market: FactorMarket, most: float | None, limit: float | None = None
) -> Any:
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
    m.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    return m


def _trades(m: Any) -> list[Any]:
    return [abs(x - 1 / len(m.x)) for x in m.x.values()]


def _active_variance(m: Any, market: FactorMarket) -> Any:
    """Against equal weights, with a variable for each factor."""
    m.exposure = pyo.Var(range(len(market.loadings)))
    m.loads = pyo.ConstraintList()
    for exposure, row in zip(m.exposure.values(), market.loadings, strict=True):
        m.loads.add(exposure == fast_dot(row, m.x.values()) - row.mean())
    own = [(x - 1 / market.size) ** 2 for x in m.x.values()]
    return sum(f**2 for f in m.exposure.values()) + _weighted(market.specific**2, own)


def _weighted(weights: Array, terms: list[Any]) -> Any:
    return sum(w * term for w, term in zip(weights.tolist(), terms, strict=True))


def risk_parity(market: FactorMarket) -> Any:
    m = _long_only(market, None)
    return _maximise(m, sum(map(pyo.log, m.x.values())) / market.size - m.risk.body)


def net_ratio(market: FactorMarket) -> Any:
    """Return net of costs over CVaR, within a tracking error."""
    m = _long_only(market, 10 / market.size)
    m.tracking = pyo.Constraint(expr=pyo.sqrt(_active_variance(m, market)) <= TRACKING)
    net = fast_dot(market.means, m.x.values()) - SPREAD * sum(_trades(m))
    return _maximise(m, net / m.risk.body)


def power_law_impact(market: FactorMarket) -> Any:
    """A spread and the 3/2-power law, under a cap on turnover."""
    m = _long_only(market, 10 / market.size, market.limit)
    trades = _trades(m)
    m.turnover = pyo.Constraint(expr=sum(trades) <= TURNOVER)
    impact = _weighted(IMPACT * market.specific, [trade**1.5 for trade in trades])
    return _maximise(
        m, fast_dot(market.means, m.x.values()) - SPREAD * sum(trades) - impact
    )


def ten_names_with_variance(market: FactorMarket) -> Any:
    """Ten names, which are charged for their tracking variance."""
    m = with_few_names(_long_only(market, 0.25, market.limit), 10)
    gain = fast_dot(market.means, m.x.values()) - 2 * _active_variance(m, market)
    return _maximise(m, gain)
