"""Models to solve many times, with `draws` of their means or `windows` of returns."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.case import Array
from benchmarks.models.expressions import dot
from benchmarks.models.measures import with_least_risk
from benchmarks.models.portfolios import plain
from benchmarks.models.positions import holdings
from benchmarks.models.scenarios import market
from pyomo_cvarcut import CVaRConstraint, cvar

#: As in fortitudo.tech's benchmark problems.
CONFIDENCE = 0.9


def shocks_and_means(
    scenarios: int, assets: int, seed: int, count: int
) -> tuple[Array, Array]:
    """Returns less their mean, and so many means of a quarter of the scenarios."""
    rng = np.random.default_rng(seed)
    returns = market(scenarios, assets, rng)
    draws = rng.integers(0, scenarios, (count, scenarios // 4))
    return returns - returns.mean(axis=0), returns[draws].mean(axis=1)


def on_shocks(shocks: Array, means: Array) -> Any:
    """Long-only. The risk is that of the shocks, so it stays as the means change."""
    m = holdings(means[0], 0, 1, budget=1)
    limit = cvar(-shocks.mean(axis=1), confidence=CONFIDENCE)
    m.risk = CVaRConstraint(
        positions=m.x, profits=shocks, confidence=CONFIDENCE, limit=limit
    )
    return _with_draws(m, means)


def resampled_means(scenarios: int, assets: int, seed: int) -> Any:
    m = plain(scenarios, assets, seed, short=False, share=1, tail=0.1)
    return _with_draws(m, shocks_and_means(scenarios, assets, seed, 30)[1])


def sp500_windows(days: int, assets: int, seed: int, count: int) -> list[Array]:
    """Of skfolio's daily returns of up to 20 shares, from a random day on."""
    from skfolio.datasets import load_sp500_dataset

    returns = load_sp500_dataset().pct_change().dropna().to_numpy()[:, :assets]
    first = np.random.default_rng(seed).integers(len(returns) - 1000)
    return _windows(returns[first:], days, count)


def on_windows(windows: list[Array]) -> Any:
    """The least CVaR, long-only."""
    m = holdings(windows[0].mean(axis=0), 0, 1, budget=1)
    m.windows = windows
    return with_least_risk(m, windows[0], CVaRConstraint)


def rolling_windows(days: int, assets: int, seed: int) -> Any:
    m = plain(days, assets, seed, short=False)
    returns = market(days + 50, assets, np.random.default_rng(seed))
    m.windows = _windows(returns, days, 50)
    m.gain.set_value(dot(returns.mean(axis=0), m.x) - m.level)
    return m


def _windows(returns: Array, days: int, count: int) -> list[Array]:
    return [returns[first : first + days] for first in range(count)]


def _with_draws(m: Any, means: Array) -> Any:
    m.draws = [dict(enumerate(mean.tolist())) for mean in means]
    m.mean = pyo.Param(m.x.index_set(), mutable=True, initialize=m.draws[0])
    m.gain.set_value(pyo.sum_product(m.mean, m.x))
    return m
