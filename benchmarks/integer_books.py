"""Pyomo models with integer variables, made from those in `books`."""

from typing import Any

import pyomo.environ as pyo

from benchmarks import books


def take_or_leave(years: int, count: int, seed: int) -> Any:
    """Whole treaties, within half the risk of taking them all."""
    m = books.treaties(years, count, seed, share=0.5)
    m.x.domain = pyo.Binary
    return m


def ten_names(scenarios: int, assets: int, seed: int) -> Any:
    """The least risk, long-only."""
    m = books.plain(scenarios, assets, seed, short=False)
    m.x.setub(1)
    m.goal.set_value(-m.level)
    return _with_ten_names(m)


def ten_names_levered(scenarios: int, assets: int, seed: int) -> Any:
    return _with_ten_names(books.gross_exposure(scenarios, assets, seed))


def fees(scenarios: int, assets: int, seed: int) -> Any:
    """A fixed fee for each name that is traded."""
    m = books.market_impact(scenarios, assets, seed, where="nowhere")
    m.trades = pyo.Var(m.assets, domain=pyo.Binary)
    m.ticket = pyo.Constraint(
        m.assets, rule=lambda m, i: m.buy[i] + m.sell[i] <= m.x[i].ub * m.trades[i]
    )
    m.goal.set_value(m.goal.expr - 1e-3 / assets * pyo.quicksum(m.trades.values()))
    return m


def _with_ten_names(m: Any) -> Any:
    m.held = pyo.Var(m.assets, domain=pyo.Binary)
    m.ceiling = pyo.Constraint(
        m.assets, rule=lambda m, i: m.x[i] <= m.x[i].ub * m.held[i]
    )
    m.floor = pyo.Constraint(
        m.assets, rule=lambda m, i: m.x[i] >= m.x[i].lb * m.held[i]
    )
    m.names = pyo.Constraint(expr=pyo.quicksum(m.held.values()) <= 10)
    return m
