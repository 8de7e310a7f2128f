"""Fully invested portfolios under drawdown, entropic, dominance and other limits."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_cvarcut as cvarcut
from benchmarks.models.case import Array
from benchmarks.models.positions import holdings
from benchmarks.models.scenarios import market
from benchmarks.models.treaties import under_value_at_risk

Bounds = tuple[float, float]
LONG_ONLY, LONG_SHORT = (0, 1), (-0.1, 0.1)
FUNCTIONS = {
    "semivariance": lambda loss: cvarcut.maximum(loss, 0) ** 2,
    "mean absolute deviation": abs,
    "Kelly growth": lambda loss: -pyo.log(1 - loss),
}


def with_least_risk(m: Any, returns: Array, kind: Any, **more: Any) -> Any:
    """The gain is the negated risk."""
    m.level = pyo.Var()
    m.gain.set_value(-m.level)
    m.risk = kind(
        positions=m.x, profits=returns, confidence=0.95, limit=m.level, **more
    )
    return m


def least_cvar(*size: int) -> Any:
    return with_least_risk(*_invested(*size), cvarcut.CVaRConstraint)


def least_cdar(*size: int, bounds: Bounds = LONG_ONLY, **more: Any) -> Any:
    return with_least_risk(*_invested(*size, bounds), cvarcut.CDaRConstraint, **more)


def least_evar(*size: int, bounds: Bounds = LONG_ONLY) -> Any:
    return with_least_risk(*_invested(*size, bounds), cvarcut.EVaRConstraint)


def least_mean(name: str, *size: int) -> Any:
    """Of one of the ``FUNCTIONS`` of the loss. The gain is the negated risk."""
    m, returns = _invested(*size)
    m.risk = cvarcut.ExpectationConstraint(
        positions=m.x, profits=returns, function=FUNCTIONS[name]
    )
    m.gain.set_value(-m.risk.body)
    return m


def least_cdar_on_paths(periods: int, assets: int, seed: int) -> Any:
    return least_cdar(periods, assets, seed, paths=np.arange(periods) // 100)


def least_cdar_with_squares(*size: int) -> Any:
    m = least_cdar(*size, bounds=LONG_SHORT)
    m.squares = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.2)
    return m


def dominance(*size: int) -> Any:
    """Over equal weights."""
    m, returns = _invested(*size)
    m.risk = cvarcut.DominanceConstraint(
        positions=m.x, profits=returns, benchmark=returns.mean(axis=1)
    )
    return m


def capped_cvar(
    *size: int, bounds: Bounds = LONG_ONLY, share: float = 1.0, **measure: Any
) -> Any:
    """At a share of the risk of equal weights."""
    m, returns = _invested(*size, bounds)
    measure = measure or {"confidence": 0.95}
    limit = share * cvarcut.cvar(-returns.mean(axis=1), **measure)
    m.risk = cvarcut.CVaRConstraint(
        positions=m.x, profits=returns, limit=limit, **measure
    )
    return m


def capped_var(*size: int, share: float = 1.0) -> Any:
    """At a share of the value-at-risk of equal weights."""
    m, returns = _invested(*size)
    limit = share * np.quantile(-returns.mean(axis=1), 0.95)
    m.risk = cvarcut.VaRConstraint(
        positions=m.x, profits=returns, confidence=0.95, limit=limit
    )
    return m


def capped_shortfall(*size: int, share: float = 1.0) -> Any:
    """At a share of the mean shortfall of equal weights."""
    m, returns = _invested(*size)
    m.risk = cvarcut.ExpectationConstraint(
        positions=m.x,
        profits=returns,
        function=lambda loss: cvarcut.maximum(loss, 0),
        limit=share * (-returns.mean(axis=1)).clip(0).mean(),
    )
    return m


def smooth_spectrum(scenarios: int, assets: int, seed: int) -> Any:
    weights = np.exp(-20 * np.arange(scenarios) / scenarios)
    spectrum = weights / weights.sum()
    return capped_cvar(
        scenarios, assets, seed, bounds=LONG_SHORT, share=0.7, spectrum=spectrum
    )


def small_value_at_risk(number: int) -> Any:
    """Long-only, least value-at-risk, long-short or treaties, in turn."""
    rng = np.random.default_rng(number)
    scenarios, count = rng.integers(100, 200), rng.integers(5, 16)
    if number % 4 == 3:
        return under_value_at_risk(3 * scenarios, 2 * count, number)
    returns = market(scenarios, count, rng) + 0.001
    bounds = (-0.3, 0.5) if number % 4 == 2 else LONG_ONLY
    m = holdings(returns.mean(axis=0), *bounds, budget=1)
    if number % 4 == 1:
        return with_least_risk(m, returns, cvarcut.VaRConstraint)
    limit = np.quantile(-returns.mean(axis=1), 0.95) * rng.uniform(0.8, 1.1)
    m.risk = cvarcut.VaRConstraint(
        positions=m.x, profits=returns, confidence=0.95, limit=limit
    )
    return m


def _invested(
    scenarios: int, assets: int, seed: int, bounds: Bounds = LONG_ONLY
) -> tuple[Any, Array]:
    returns = market(scenarios, assets, np.random.default_rng(seed))
    return holdings(returns.mean(axis=0), *bounds, budget=1), returns
