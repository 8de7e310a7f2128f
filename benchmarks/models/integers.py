"""Pyomo models with integer variables."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.models import portfolios, treaties
from benchmarks.models.expressions import dot
from benchmarks.models.positions import with_few_names


def take_or_leave(years: int, count: int, seed: int) -> Any:
    """Whole treaties, within half the risk of taking them all."""
    m = treaties.by_peril(years, count, seed, share=0.5)
    m.x.domain = pyo.Binary
    return m


def ten_names(scenarios: int, assets: int, seed: int) -> Any:
    """The least risk, long-only."""
    m = portfolios.plain(scenarios, assets, seed, short=False)
    m.x.setub(1)
    m.gain.set_value(-m.level)
    return _with_ten_names(m)


def ten_names_levered(scenarios: int, assets: int, seed: int) -> Any:
    return _with_ten_names(portfolios.gross_exposure(scenarios, assets, seed))


def fees(scenarios: int, assets: int, seed: int) -> Any:
    """A fixed fee for each name that is traded."""
    m = portfolios.market_impact(scenarios, assets, seed, where="nowhere")
    m.trades = pyo.Var(m.x.index_set(), domain=pyo.Binary)
    m.ticket = pyo.Constraint(
        m.x.index_set(),
        rule=lambda m, i: m.buy[i] + m.sell[i] <= m.x[i].ub * m.trades[i],
    )
    m.gain.set_value(m.gain.expr - 1e-3 / assets * pyo.quicksum(m.trades.values()))
    return m


def market_split(m: Any, seed: int) -> list[Any]:
    """Adds binaries `y`, and gives six sums. To bring all to 0 takes a solver hours."""
    weights = np.random.default_rng(seed).integers(0, 100, (6, 50))
    m.y = pyo.Var(range(50), domain=pyo.Binary)
    return [dot(row, m.y) - row.sum() // 2 for row in weights]


def _with_ten_names(m: Any) -> Any:
    """Long or short."""
    with_few_names(m, 10)
    m.floor = pyo.Constraint(
        m.x.index_set(), rule=lambda m, i: m.x[i] >= m.x[i].lb * m.on[i]
    )
    return m
