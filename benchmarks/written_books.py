"""Models as they are written without the block. Each takes two sizes and a seed."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.books import market
from pyomo_cvarcut import CVaRConstraint, cvar

TAIL = 0.05


def _portfolio(
    scenarios: int, assets: int, seed: int, defined: bool = True, floor: Any = None
) -> tuple[Any, list[Any]]:
    """With each scenario's return, as a Var if it is `defined`."""
    m = pyo.ConcreteModel()
    m.returns = market(scenarios, assets, np.random.default_rng(seed))
    m.x = pyo.Var(range(assets), bounds=(0, 10 / assets))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    outcomes = [_dot(row, m.x) for row in m.returns]
    if defined:
        floor = floor and floor * m.returns.mean(axis=1).min()
        m.outcome = pyo.Var(range(scenarios), bounds=(floor, None))
        m.define = pyo.Constraint(
            range(scenarios), rule=lambda m, s: m.outcome[s] == outcomes[s]
        )
        outcomes = list(m.outcome.values())
    m.goal = pyo.Objective(expr=_dot(m.returns.mean(axis=0), m.x), sense=pyo.maximize)
    return m, outcomes


def _dot(numbers: Any, variables: Any) -> Any:
    pairs = zip(numbers.tolist(), variables.values(), strict=True)
    return sum(number * variable for number, variable in pairs)


def _cvar(
    m: Any, losses: list[Any], tail: float = TAIL, chances: Any = None, **bounds: Any
) -> Any:
    """The total of Rockafellar and Uryasev, with its variables in a block of `m`."""
    scenarios, form = range(len(losses)), pyo.Block()
    m.add_component(f"tail {tail}", form)
    form.threshold = pyo.Var(**bounds)
    form.excess = pyo.Var(scenarios, bounds=(0, None))
    form.hinge = pyo.Constraint(
        scenarios, rule=lambda b, s: b.excess[s] >= losses[s] - b.threshold
    )
    chances = np.full(len(losses), 1 / len(losses)) if chances is None else chances
    return form.threshold + _dot(chances / tail, form.excess)


def _usual_risk(m: Any, tail: float = TAIL) -> float:
    return cvar(-m.returns.mean(axis=1), confidence=1 - tail)


def mean_less_cvar(*size: int, floor: Any = None, **bounds: Any) -> Any:
    m, outcomes = _portfolio(*size, floor=floor)
    risk = _cvar(m, [-each for each in outcomes], **bounds)
    m.goal.set_value(0.9 * sum(outcomes) / len(outcomes) - 0.1 * risk)
    return m


def capped(*size: int) -> Any:
    """With the returns written into the hinges, and with probabilities."""
    m, outcomes = _portfolio(*size, defined=False)
    chances = 0.9999 ** np.arange(len(outcomes))
    risk = _cvar(m, [-each for each in outcomes], chances=chances / chances.sum())
    m.cap = pyo.Constraint(expr=risk <= 0.8 * _usual_risk(m))
    return m


def three_levels(*size: int) -> Any:
    """Each CVaR is a Var with a cap."""
    m, outcomes = _portfolio(*size)
    tails, losses = (0.2, 0.05, 0.01), [-each for each in outcomes]
    m.risk = pyo.Var(tails, bounds=lambda m, tail: (0, 0.8 * _usual_risk(m, tail)))
    totals = {tail: _cvar(m, losses, tail) for tail in tails}
    m.total = pyo.Constraint(tails, rule=lambda m, tail: m.risk[tail] == totals[tail])
    return m


def few_names(*size: int) -> Any:
    m = mean_less_cvar(*size)
    m.is_held = pyo.Var(m.x.index_set(), domain=pyo.Binary)
    m.held = pyo.Constraint(
        m.x.index_set(), rule=lambda m, i: m.x[i] <= m.x[i].ub * m.is_held[i]
    )
    m.names = pyo.Constraint(expr=sum(m.is_held.values()) <= len(m.x) // 8)
    return m


def block_on_outcomes(*size: int) -> Any:
    m, outcomes = _portfolio(*size)
    m.risk = CVaRConstraint(
        profits=outcomes, confidence=1 - TAIL, limit=0.8 * _usual_risk(m)
    )
    return m


def with_params(scenarios: int, assets: int, seed: int) -> Any:
    """The returns are a mutable Param."""
    m, _ = _portfolio(scenarios, assets, seed, defined=False)
    m.r = pyo.Param(
        range(scenarios),
        m.x.index_set(),
        initialize=lambda m, s, i: float(m.returns[s, i]),
        mutable=True,
    )
    losses = [-sum(m.r[s, i] * m.x[i] for i in m.x) for s in range(scenarios)]
    m.goal.set_value(m.goal.expr - 0.1 * _cvar(m, losses))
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
        - _dot(usual, m.ahead)
        - sum(0.8 * prices[s][t] * surplus(s, t) - 30 * m.short[s, t] for t in times)
        for s in cases
    ]
    if with_block:
        m.risk = CVaRConstraint(losses=losses, confidence=1 - TAIL)
    risk = m.risk.body if with_block else _cvar(m, losses)
    m.goal = pyo.Objective(expr=-sum(losses) / scenarios - risk, sense=pyo.maximize)
    return m


def storage_with_block(*size: int) -> Any:
    return storage(*size, with_block=True)


def newsvendor(scenarios: int, products: int, seed: int) -> Any:
    """Orders come first. Each scenario's sales are its own, and its profit a Var."""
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
        return m.profit[s] == sales - _dot(costs, m.order)

    risk = _cvar(m, [-each for each in m.profit.values()])
    mean = sum(m.profit.values()) / scenarios
    m.goal = pyo.Objective(expr=mean - risk, sense=pyo.maximize)
    return m
