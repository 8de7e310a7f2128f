"""Models in which each scenario has variables of its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.case import Array
from benchmarks.models.expressions import dot, fast_dot
from benchmarks.models.hand_written import TAIL, cvar_by_hand
from pyomo_cvarcut import CVaRConstraint


def newsvendor(demand: Mapping[Any, float]) -> Any:
    """An `order` now, and what each scenario buys `late`. It has no objective yet."""
    m, scenarios = pyo.ConcreteModel(), list(demand)
    m.order, m.late = pyo.Var(bounds=(0, None)), pyo.Var(scenarios, bounds=(0, None))
    m.meet = pyo.Constraint(
        scenarios, rule=lambda m, s: m.order + m.late[s] >= demand[s]
    )
    return m


def storage(scenarios: int, hours: int, seed: int, with_block: bool = False) -> Any:
    """A wind farm sizes a battery and sells ahead. Each scenario runs the battery."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    usual = 50 + 20 * np.sin(2 * np.pi * np.arange(hours) / hours)
    prices = (usual * rng.lognormal(0, 0.4, (scenarios, hours))).tolist()
    wind = (10 * rng.beta(2, 3, (scenarios, hours))).tolist()
    cases, times = range(scenarios), range(hours)
    m.capacity, m.ahead = pyo.Var(bounds=(0, 40)), pyo.Var(times, bounds=(0, 10))
    m.charge = pyo.Var(cases, times, bounds=(0, 5))
    m.release = pyo.Var(cases, times, bounds=(0, 5))
    m.stored = pyo.Var(cases, times, bounds=(0, None))

    @m.Constraint(cases, times)
    def balance(m: Any, s: int, t: int) -> Any:
        before = m.stored[s, t - 1] if t else 0
        return m.stored[s, t] == before + 0.9 * m.charge[s, t] - m.release[s, t]

    m.room = pyo.Constraint(
        cases, times, rule=lambda m, s, t: m.stored[s, t] <= m.capacity
    )
    m.short = pyo.Var(cases, times, bounds=(0, None))

    def surplus(s: int, t: int) -> Any:
        return wind[s][t] + m.release[s, t] - m.charge[s, t] - m.ahead[t]

    m.missed = pyo.Constraint(
        cases, times, rule=lambda m, s, t: m.short[s, t] >= -surplus(s, t)
    )
    losses = [
        60 * m.capacity
        - dot(usual, m.ahead)
        - sum(0.8 * prices[s][t] * surplus(s, t) - 30 * m.short[s, t] for t in times)
        for s in cases
    ]
    if with_block:
        m.risk = CVaRConstraint(losses=losses, confidence=1 - TAIL)
    risk = m.risk.body if with_block else cvar_by_hand(m, losses)
    m.gain = pyo.Objective(expr=-sum(losses) / scenarios - risk, sense=pyo.maximize)
    return m


def many_products(scenarios: int, products: int, seed: int) -> Any:
    """A newsvendor. Each scenario's sales are its own, and its profit is a Var."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    costs, cases = rng.uniform(1, 5, products), range(scenarios)
    prices = (costs * rng.uniform(1.5, 3, products)).tolist()
    demand = 100 * rng.lognormal(0, 0.3, (scenarios, 1))
    demand = (demand * rng.lognormal(0, 0.3, (scenarios, products))).tolist()
    m.order, m.profit = pyo.Var(range(products), bounds=(0, None)), pyo.Var(cases)
    m.sold = pyo.Var(
        cases, m.order.index_set(), bounds=lambda m, s, i: (0, demand[s][i])
    )
    m.stock = pyo.Constraint(
        m.sold.index_set(), rule=lambda m, s, i: m.sold[s, i] <= m.order[i]
    )

    @m.Constraint(cases)
    def define(m: Any, s: int) -> Any:
        sales = sum(price * m.sold[s, i] for i, price in enumerate(prices))
        return m.profit[s] == sales - dot(costs, m.order)

    risk = cvar_by_hand(m, [-each for each in m.profit.values()])
    mean = sum(m.profit.values()) / scenarios
    m.gain = pyo.Objective(expr=mean - risk, sense=pyo.maximize)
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
        rng.normal(0.9, 0.03) - fast_dot(growth(), [m.x[node, a] for a in m.assets])
        for node in range(levels[-2], levels[-1])
        for _ in range(leaves)
    ]
    m.level = pyo.Var()
    m.risk = CVaRConstraint(losses=shortfalls, confidence=0.95, limit=m.level)
    m.cost = pyo.Objective(expr=pyo.quicksum(shortfalls) / len(shortfalls) + m.level)
    return m
