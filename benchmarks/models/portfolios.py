"""Portfolios with rules of the user's own beside the block."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.case import Array
from benchmarks.models.expressions import fast_dot
from benchmarks.models.positions import holdings
from benchmarks.models.scenarios import market
from pyomo_cvarcut import CVaRConstraint, cvar


def _limit_risk(
    m: Any,
    returns: Array,
    share: float | None,
    tail: float = 0.05,
    kind: Any = CVaRConstraint,
) -> Any:
    """To a share of the equal-weight risk or, without one, as a cost."""
    if share is None:
        limit = m.level = pyo.Var()
        m.gain.set_value(m.gain.expr - limit)
    else:
        limit = share * cvar(-returns.mean(axis=1), confidence=1 - tail)
    m.risk = kind(positions=m.x, profits=returns, confidence=1 - tail, limit=limit)
    return m


def plain(
    scenarios: int, assets: int, seed: int, short: bool = True,
    share: float | None = None, tail: float = 0.05, kind: Any = CVaRConstraint,
) -> Any:  # fmt: skip
    """A budget and bounds."""
    returns, most = market(scenarios, assets, np.random.default_rng(seed)), 30 / assets
    m = holdings(returns.mean(axis=0), -most * short, most, budget=1)
    return _limit_risk(m, returns, share, tail, kind)


def gross_exposure(
    scenarios: int, assets: int, seed: int, share: float | None = None
) -> Any:
    """A 130/30 fund with cash, by a variable for each absolute position."""
    returns = market(scenarios, assets, np.random.default_rng(seed))
    m = holdings(returns.mean(axis=0), -0.3, 0.4)
    m.cash, m.absolute = pyo.Var(bounds=(0, 0.2)), pyo.Var(range(assets))
    m.above = pyo.Constraint(
        range(assets), [-1, 1], rule=lambda m, i, s: m.absolute[i] >= s * m.x[i]
    )
    m.gross = pyo.Constraint(expr=pyo.quicksum(m.absolute.values()) <= 1.6)
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1 - m.cash)
    return _limit_risk(m, returns, share)


def trading_costs(
    scenarios: int, assets: int, seed: int, share: float | None = 0.55, tiers: int = 1
) -> Any:
    """Long-short from equal weights, with capped turnover and costs in tiers."""
    returns = market(scenarios, assets, np.random.default_rng(seed))
    m = holdings(returns.mean(axis=0), -0.1, 0.1)
    m.legs = pyo.Set(initialize=[(side, t) for side in (1, -1) for t in range(tiers)])
    m.trade = pyo.Var(range(assets), m.legs, bounds=(0, 0.2 / tiers))
    m.moves = pyo.Constraint(
        range(assets),
        rule=lambda m, i: (
            m.x[i] == 1 / assets + sum(s * m.trade[i, s, t] for s, t in m.legs)
        ),
    )
    m.turnover = pyo.Constraint(expr=pyo.quicksum(m.trade.values()) <= 6)
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
    costs = fast_dot(
        np.array([1e-4 * (1 + t) for _, _, t in m.trade]), m.trade.values()
    )
    m.gain.set_value(m.gain.expr - costs)
    return _limit_risk(m, returns, share)


def market_impact(
    scenarios: int, assets: int, seed: int, where: str = "objective"
) -> Any:
    """Long-only, with a quadratic in the `objective`, `budget` or `tracking`."""
    rng = np.random.default_rng(seed)
    returns, before = 3 * market(scenarios, assets, rng), rng.dirichlet([2] * assets)
    depth = rng.lognormal(np.log(6 / assets), 0.7, assets)
    m = holdings(returns.mean(axis=0), 0, max(0.02, 4 / assets))
    m.buy, m.sell = (
        pyo.Var(range(assets), bounds=lambda m, i: (0, 2 * depth[i])) for _ in range(2)
    )
    m.moves = pyo.Constraint(
        range(assets), rule=lambda m, i: m.x[i] == before[i] + m.buy[i] - m.sell[i]
    )
    spent = pyo.quicksum(m.x[i] + 1e-3 * (m.buy[i] + m.sell[i]) for i in range(assets))
    impact = pyo.quicksum(
        4e-3 / depth[i] * (m.buy[i] ** 2 + m.sell[i] ** 2) for i in range(assets)
    )
    m.budget = pyo.Constraint(
        expr=spent + impact <= 1 if where == "budget" else spent <= 1
    )
    charged = impact if where == "objective" else 0
    m.gain.set_value(m.gain.expr + pyo.quicksum(m.x.values()) - 1 - charged)
    if where == "tracking":
        active = pyo.quicksum((m.x[i] - before[i]) ** 2 for i in range(assets))
        m.tracking = pyo.Constraint(expr=active <= 1 / assets)
    m.returns = returns
    return _limit_risk(m, returns, 0.85)


def desks(
    scenarios: int, assets: int, seed: int, count: int = 10, room: float = 1.0
) -> Any:
    """Long-short, with a limit on the fund and one on each desk."""
    returns = market(scenarios, assets, np.random.default_rng(seed))
    m = plain(scenarios, assets, seed, share=0.8)
    members = dict(enumerate(np.array_split(np.arange(assets), count)))
    m.desks = CVaRConstraint(
        list(members),
        positions={d: [m.x[i] for i in own.tolist()] for d, own in members.items()},
        profits={d: returns[:, own] for d, own in members.items()},
        confidence=0.95,
        limit=room * 3 * pyo.value(m.risk.limit) / count**0.5,
    )
    return m


def periods(scenarios: int, assets: int, seed: int, count: int = 4) -> Any:
    """A plan of holdings over several periods, with costs and a limit in each."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.periods, m.assets = pyo.RangeSet(0, count - 1), pyo.RangeSet(0, assets - 1)
    m.x = pyo.Var(m.periods, m.assets, bounds=(-0.1, 0.3))
    m.traded = pyo.Var(m.periods, m.assets, bounds=(0, None))
    m.rules, gain = pyo.ConstraintList(), -2e-4 * pyo.quicksum(m.traded.values())
    returns = {t: market(scenarios, assets, rng) for t in m.periods}
    for t, drawn in returns.items():
        m.rules.add(pyo.quicksum(m.x[t, :]) == 1)
        gain += fast_dot(drawn.mean(axis=0), list(m.x[t, :]))
        for i in m.assets:
            move = m.x[t, i] - (m.x[t - 1, i] if t else 1 / assets)
            m.rules.add(m.traded[t, i] >= move)
            m.rules.add(m.traded[t, i] >= -move)
    m.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    m.risk = CVaRConstraint(
        m.periods,
        positions=lambda m, t: m.x[t, :],
        profits=returns,
        confidence=0.95,
        limit=lambda m, t: cvar(-returns[t].mean(axis=1), confidence=0.95),
    )
    return m
