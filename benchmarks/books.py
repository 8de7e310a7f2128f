"""Pyomo models with rules of the user's own. Each takes two sizes and a seed."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from benchmarks.case import Array
from benchmarks.contenders.pyomo_models import dot
from pyomo_cvarcut import CVaRConstraint, cvar


def market(scenarios: int, assets: int, rng: np.random.Generator) -> Array:
    """Fat-tailed returns with a market factor and four style factors."""
    exposures = np.vstack(
        [rng.uniform(0.5, 1.5, assets), rng.normal(0, 0.4, (4, assets))]
    )
    specific = rng.uniform(0.005, 0.02, assets) * rng.standard_t(4, (scenarios, assets))
    drift = rng.uniform(0, 0.001, assets)
    return rng.standard_t(4, (scenarios, 5)) @ exposures / 100 + specific + drift


def treaty_losses(years: int, perils: Any, rng: np.random.Generator) -> Any:
    """Each treaty pays a layer of the losses from its peril, which strikes rarely."""
    events = rng.pareto(1.5, (years, perils.max() + 1)) + 1
    events *= rng.random(events.shape) < 0.1
    year, treaty = sparse.csc_array(events)[:, perils].tocoo().coords
    gross = events[year, perils[treaty]] * rng.lognormal(0, 0.6, len(year))
    retention, cover = rng.uniform([[2], [3]], [[10], [20]], (2, len(perils)))
    paid = 1e6 * np.clip(gross - retention[treaty], 0, cover[treaty])
    losses = sparse.csr_array((paid, (year, treaty)), (years, len(perils)))
    losses.eliminate_zeros()
    return losses


def holdings(gain: Array, lower: float, upper: float | None) -> Any:
    m = pyo.ConcreteModel()
    m.assets = pyo.RangeSet(0, len(gain) - 1)
    m.x = pyo.Var(m.assets, bounds=(lower, upper))
    m.goal = pyo.Objective(expr=dot(gain, m.x.values()), sense=pyo.maximize)
    return m


def _limit_risk(m: Any, returns: Array, share: float | None, tail: float = 0.05) -> Any:
    """To a share of the equal-weight risk or, without one, as a cost."""
    if share is None:
        limit = m.level = pyo.Var()
        m.goal.set_value(m.goal.expr - limit)
    else:
        limit = share * cvar(-returns.mean(axis=1), confidence=1 - tail)
    m.risk = CVaRConstraint(
        positions=m.x, profits=returns, confidence=1 - tail, limit=limit
    )
    return m


def plain(
    scenarios: int, assets: int, seed: int, short: bool = True,
    share: float | None = None, tail: float = 0.05,
) -> Any:  # fmt: skip
    """A budget and bounds."""
    returns, most = market(scenarios, assets, np.random.default_rng(seed)), 30 / assets
    m = holdings(returns.mean(axis=0), -most * short, most)
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
    return _limit_risk(m, returns, share, tail)


def gross_exposure(
    scenarios: int, assets: int, seed: int, share: float | None = None
) -> Any:
    """A 130/30 fund with cash, by a variable for each absolute position."""
    returns = market(scenarios, assets, np.random.default_rng(seed))
    m = holdings(returns.mean(axis=0), -0.3, 0.4)
    m.cash, m.absolute = pyo.Var(bounds=(0, 0.2)), pyo.Var(m.assets)
    m.above = pyo.Constraint(
        m.assets, [-1, 1], rule=lambda m, i, s: m.absolute[i] >= s * m.x[i]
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
    m.trade = pyo.Var(m.assets, m.legs, bounds=(0, 0.2 / tiers))
    m.moves = pyo.Constraint(
        m.assets,
        rule=lambda m, i: (
            m.x[i] == 1 / assets + sum(s * m.trade[i, s, t] for s, t in m.legs)
        ),
    )
    m.turnover = pyo.Constraint(expr=pyo.quicksum(m.trade.values()) <= 6)
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
    costs = dot(np.array([1e-4 * (1 + t) for _, _, t in m.trade]), m.trade.values())
    m.goal.set_value(m.goal.expr - costs)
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
        pyo.Var(m.assets, bounds=lambda m, i: (0, 2 * depth[i])) for _ in range(2)
    )
    m.moves = pyo.Constraint(
        m.assets, rule=lambda m, i: m.x[i] == before[i] + m.buy[i] - m.sell[i]
    )
    spent = pyo.quicksum(m.x[i] + 1e-3 * (m.buy[i] + m.sell[i]) for i in m.assets)
    impact = pyo.quicksum(
        4e-3 / depth[i] * (m.buy[i] ** 2 + m.sell[i] ** 2) for i in m.assets
    )
    m.budget = pyo.Constraint(
        expr=spent + impact <= 1 if where == "budget" else spent <= 1
    )
    charged = impact if where == "objective" else 0
    m.goal.set_value(m.goal.expr + pyo.quicksum(m.x.values()) - 1 - charged)
    if where == "tracking":
        active = pyo.quicksum((m.x[i] - before[i]) ** 2 for i in m.assets)
        m.tracking = pyo.Constraint(expr=active <= 1 / assets)
    m.returns = returns
    return _limit_risk(m, returns, 0.85)


def treaties(
    years: int, count: int, seed: int, zones: int = 0, share: float = 1.0
) -> Any:
    """A limit on the whole book, and one on each of so many of its 40 perils."""
    rng = np.random.default_rng(seed)
    perils = rng.integers(0, 40, count)
    losses = treaty_losses(years, perils, rng)
    m = holdings(losses.mean(axis=0) * rng.uniform(0.1, 1.5, count), 0, 2)
    parts = {"all": (np.arange(count), 100, share)}
    parts |= {
        str(p): (np.flatnonzero(perils == p), 250, 1.1)
        for p in np.unique(perils)[:zones]
    }
    m.limits = pyo.Block(list(parts))
    for name, (members, period, room) in parts.items():
        own = losses[:, members]
        m.limits[name].risk = CVaRConstraint(
            positions=[m.x[i] for i in members.tolist()],
            losses=own,
            return_period=period,
            limit=room * cvar(own.sum(axis=1), return_period=period),
        )
    return m


def one_zone(years: int, count: int, seed: int) -> Any:
    """Treaties on two perils, stored dense, so most years tie at no loss."""
    rng = np.random.default_rng(seed)
    losses = treaty_losses(years, rng.integers(0, 2, count), rng).toarray()
    m = holdings(losses.mean(axis=0) * rng.uniform(0.1, 1.5, count), 0, 2)
    limit = cvar(losses.sum(axis=1), return_period=100)
    m.risk = CVaRConstraint(
        positions=m.x, losses=losses, return_period=100, limit=limit
    )
    return m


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


def liabilities(
    leaves: int, assets: int, seed: int, branches: int = 10, stages: int = 2
) -> Any:
    """A fund that trades and pays out on a scenario tree, against a last liability."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    levels = np.cumsum([branches**stage for stage in range(stages + 1)])
    spread = np.linspace(0, 1, assets)

    def growth() -> Array:
        shocks = 0.6 * rng.normal() + 0.8 * rng.normal(size=assets)
        return 1.01 + 0.06 * spread + (0.01 + 0.21 * spread) * shocks

    m.nodes, m.assets = (
        pyo.RangeSet(0, int(levels[-1]) - 1),
        pyo.RangeSet(0, assets - 1),
    )
    m.x, m.buy, m.sell = (
        pyo.Var(m.nodes, m.assets, bounds=(0, None)) for _ in range(3)
    )
    m.flows = pyo.ConstraintList()
    for node in m.nodes:
        for asset, factor in enumerate(growth()):
            brought = factor * m.x[(node - 1) // branches, asset] if node else 0
            m.flows.add(
                m.x[node, asset] == brought + m.buy[node, asset] - m.sell[node, asset]
            )
        net = sum(1.003 * m.buy[node, a] - 0.997 * m.sell[node, a] for a in m.assets)
        m.flows.add(net == (-0.05 if node else 1))
    shortfalls = [
        rng.normal(0.9, 0.03) - dot(growth(), [m.x[node, a] for a in m.assets])
        for node in range(levels[-2], levels[-1])
        for _ in range(leaves)
    ]
    m.level = pyo.Var()
    m.risk = CVaRConstraint(losses=shortfalls, confidence=0.95, limit=m.level)
    m.goal = pyo.Objective(expr=pyo.quicksum(shortfalls) / len(shortfalls) + m.level)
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
        gain += dot(drawn.mean(axis=0), list(m.x[t, :]))
        for i in m.assets:
            move = m.x[t, i] - (m.x[t - 1, i] if t else 1 / assets)
            m.rules.add(m.traded[t, i] >= move)
            m.rules.add(m.traded[t, i] >= -move)
    m.goal = pyo.Objective(expr=gain, sense=pyo.maximize)
    m.risk = CVaRConstraint(
        m.periods,
        positions=lambda m, t: m.x[t, :],
        profits=returns,
        confidence=0.95,
        limit=lambda m, t: cvar(-returns[t].mean(axis=1), confidence=0.95),
    )
    return m
