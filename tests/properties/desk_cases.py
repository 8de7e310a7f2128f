"""Random models of the kinds that mislead a guess at the units.

Each case is a model and its twin, which has the same optimum up to a known factor but
is written in sizes near 1, or without what misleads.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from models import dot, values

from pyomo_cvarcut import CVaRConstraint, cvar, solve


class Case(NamedTuple):
    model: pyo.ConcreteModel
    #: A model, or the optimum itself.
    twin: object
    #: The model's optimum is this multiple of the twin's.
    factor: float = 1.0
    accuracy: float = 2e-5
    #: For an optimum of 0.
    noise: float = 0.0


@dataclass
class Market:
    rng: np.random.Generator

    def __post_init__(self):
        rng = self.rng
        self.n = n = int(rng.integers(3, 9))
        spread = rng.uniform(0.03, 0.15, n)
        self.returns = rng.normal(0.4 * spread, spread, (int(rng.choice([40, 120])), n))
        self.mean, self.even = self.returns.mean(axis=0), np.full(n, 1 / n)
        self.limit = 1.1 * abs(cvar(-self.returns @ self.even, confidence=0.9))
        self.wealth = 10.0 ** rng.uniform(-4, 10)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def book(self, wealth=1.0, lower=0):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.n), bounds=(lower, None))
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == wealth)
        m.risk = self.block(m.x, self.limit * wealth)
        return m

    def block(self, positions, limit):
        return CVaRConstraint(
            positions=positions, profits=self.returns, confidence=0.9, limit=limit
        )


def held_by_squares(market):
    """A ladder runs on past the book, where only its roughness gives it a size."""
    extra, weight = market.pick(2, 6, 15), 10.0 ** market.rng.uniform(-4, 0)
    lower, power = market.pick(0, None), market.pick(2, 2, 2, 1.5, 4)
    is_capped = market.pick(False, False, True)

    def build(wealth, upper):
        m = market.book(wealth)
        least = lower if upper is None or lower == 0 else -upper
        m.beyond = pyo.Var(range(extra), bounds=(least, upper))
        steps = np.diff([*m.x.values(), *m.beyond.values()])
        rough = sum(step**2 if power == 2 else abs(step) ** power for step in steps)
        if is_capped:
            m.smooth = pyo.Constraint(expr=rough <= (0.1 * wealth) ** power)
        cost = 0 if is_capped else weight * wealth ** (1 - power) * rough
        m.goal = pyo.Objective(expr=cost - dot(market.mean + 1, m.x))
        return m

    return Case(build(market.wealth, None), build(1.0, 2), market.wealth, 2e-6)


def utility(market):
    gamma, is_floor = market.pick(0.5, 2, 3, 5, 10, "exp"), market.pick(False, True)
    aversion = market.pick(2, 10, 50)

    def mean_utility(x, wealth, shift):
        ends = [sum((1 + r) * x) for r in market.returns]
        if gamma == "exp":
            return -sum(pyo.exp(-aversion * (end / wealth - shift)) for end in ends)
        return sum(end ** (1 - gamma) for end in ends) / (1 - gamma)

    def build(wealth, shift):
        m = market.book(wealth)
        own = mean_utility(np.array(list(m.x.values())), wealth, shift)
        if is_floor:
            floor = mean_utility(wealth * market.even, wealth, shift)
            m.floor = pyo.Constraint(expr=own >= floor)
        m.goal = pyo.Objective(expr=m.x[0] if is_floor else own, sense=pyo.maximize)
        return m

    wealth = market.wealth
    factor = np.exp(-aversion) if gamma == "exp" else wealth ** (1 - gamma)
    factor, accuracy = (wealth, 1e-3) if is_floor else (factor, 2e-5)
    return Case(build(wealth, 0), build(1.0, 1), factor, accuracy)


def soft_constraint(market):
    """The penalty is so high that no slack is used."""
    penalty = 10.0 ** market.rng.uniform(3, 11)
    rule = market.pick("limit", "budget", "pair", "cap")
    costs = market.pick("none", "squares", "impact", "fees")

    def build(wealth, penalty):
        m = market.book(wealth)
        m.slack = pyo.Var(range(2), bounds=(0, None if penalty else 0))
        x, over, under = list(m.x.values()), *m.slack.values()
        if rule == "limit":
            m.del_component(m.risk)
            m.risk = market.block(m.x, market.limit * wealth + over)
        elif rule == "budget":
            m.budget.set_value(sum(x) + under - over == wealth)
        else:
            most = x[1] if rule == "pair" else 0.4 * wealth
            m.most = pyo.Constraint(expr=x[0] <= most + over)
            m.least = pyo.Constraint(expr=x[1] - x[0] <= under)
        gain = dot(market.mean + 0.1, m.x) - penalty * (over + under)
        trades = [each - wealth / market.n for each in x]
        if costs == "squares":
            gain -= 0.05 / wealth * sum(trade**2 for trade in trades)
        if costs == "impact":
            gain -= 0.02 / wealth**0.5 * sum(abs(trade) ** 1.5 for trade in trades)
        if costs == "fees":
            m.on = pyo.Var(range(market.n), domain=pyo.Binary)
            m.link = pyo.Constraint(
                range(market.n), rule=lambda m, i: x[i] <= wealth * m.on[i]
            )
            gain -= 0.002 * wealth * sum(m.on.values())
        m.goal = pyo.Objective(expr=gain, sense=pyo.maximize)
        return m

    wealth = market.pick(1.0, market.wealth)
    accuracy = 2e-4 if costs == "fees" else 2e-5
    return Case(build(wealth, penalty), build(1.0, 0), wealth, accuracy)


def whole_shares(market):
    """In a fund so large that rounding costs next to nothing."""
    wealth, prices = (
        10.0 ** market.rng.uniform(8, 12),
        market.rng.uniform(2, 200, market.n),
    )
    goal = market.pick("linear", "squares", "volatility", "ratio", "impact", "names")
    has_cash = market.pick(False, True)

    def build(wealth, domain):
        m = pyo.ConcreteModel()
        m.q, m.cash = pyo.Var(range(market.n), domain=domain), pyo.Var(bounds=(0, None))
        x = prices * np.array(list(m.q.values()))
        m.budget = pyo.Constraint(
            expr=x.sum() + m.cash == wealth if has_cash else x.sum() <= wealth
        )
        m.risk = market.block(list(x), market.limit * wealth)
        gain = (market.mean + 0.1) @ x
        if goal == "squares":
            gain -= 0.1 / wealth * (x @ x)
        if goal == "impact":
            gain -= 0.05 / wealth**0.5 * sum(abs(x - wealth / market.n) ** 1.5)
        if goal == "volatility":
            m.calm = pyo.Constraint(expr=pyo.sqrt(sum(x**2)) <= 0.6 * wealth)
        if goal == "names":
            m.on = pyo.Var(range(market.n), domain=pyo.Binary)
            m.link = pyo.Constraint(
                range(market.n), rule=lambda m, i: x[i] <= wealth * m.on[i]
            )
            m.few = pyo.Constraint(expr=sum(m.on.values()) <= 2)
        gain = gain / (m.risk.body + wealth) if goal == "ratio" else gain / wealth
        m.goal = pyo.Objective(expr=gain, sense=pyo.maximize)
        return m

    twin = build(1.0, pyo.NonNegativeReals)
    return Case(build(wealth, pyo.NonNegativeIntegers), twin, accuracy=3e-4)


def carried_forward(market):
    """The holdings are an earlier answer, with the dust that a solver may leave."""
    impact, dust = market.pick(0, 0.01), market.pick(0, 1e-16, 1e-11, -1e-11)
    is_split, lower = market.pick(False, True), market.pick(0, 0, None)
    drift = market.rng.normal(0, 0.02, market.n)

    def build(wealth, held, mean):
        m = market.book(wealth, lower)
        x = np.array(list(m.x.values()))
        trades = abs(x - held * wealth)
        if is_split:
            m.buy, m.sell = (pyo.Var(range(market.n), bounds=(0, None)) for _ in "ab")
            buy, sell = (np.array(list(each.values())) for each in (m.buy, m.sell))
            m.rules, trades = pyo.ConstraintList(), buy + sell
            for each, bought, sold, before in zip(
                x, buy, sell, held * wealth, strict=True
            ):
                m.rules.add(each == before + bought - sold)
                m.rules.add(sold <= max(before, 0) + 2 * wealth * (lower is None))
        m.gross = pyo.Constraint(expr=abs(x).sum() <= 1.6 * wealth)
        cost = 0.01 * trades.sum() + impact / wealth**0.5 * sum(trades**1.5)
        m.goal = pyo.Objective(expr=(mean + 0.1) @ x - cost, sense=pyo.maximize)
        return m

    solve(first := build(1.0, market.even, market.mean))
    held, mean = values(first.x), market.mean + drift
    dusty = np.where(held == 0, dust, held)
    return Case(
        build(market.wealth, dusty, mean), build(1.0, held, mean), market.wealth
    )


def perfect_replica(market):
    """The optimum is 0, where no gap relative to the objective can close."""
    kind = market.pick("squares", "norm", "abs", "fourth", "impact", "risk", "level")
    wealth, lower = market.wealth, market.pick(0, None)
    mixing = market.pick(np.eye(market.n), market.returns[: 2 * market.n])
    m = market.book(wealth, lower)
    active = np.array(list(m.x.values())) - wealth * market.even
    errors, size = mixing @ active, wealth
    if kind in ("risk", "level"):
        m.level = pyo.Var()
        m.tracking = CVaRConstraint(
            positions=m.x,
            profits=market.returns - market.mean,
            offset=-wealth * (market.returns - market.mean) @ market.even,
            confidence=0.9,
            limit=m.level if kind == "level" else None,
        )
        goal = m.level if kind == "level" else m.tracking.body
    elif kind == "norm":
        goal = pyo.sqrt(sum(errors**2))
    else:
        power = {"squares": 2, "abs": 1, "fourth": 4, "impact": 1.5}[kind]
        goal, size = (
            sum(errors**2 if power == 2 else abs(errors) ** power),
            wealth**power,
        )
    m.goal = pyo.Objective(expr=goal)
    return Case(m, 0.0, noise=(1e-6 if kind == "norm" else 1e-9) * size)


KINDS = [
    held_by_squares,
    utility,
    soft_constraint,
    whole_shares,
    carried_forward,
    perfect_replica,
]


def drawn_case(kind, seed):
    return kind(Market(np.random.default_rng(seed)))


def assert_solves_like_its_twin(case):
    model, twin, factor, accuracy, noise = case
    best = twin if isinstance(twin, float) else factor * solve(twin).objective
    result = solve(model, time_limit=10)
    assert result.objective == pytest.approx(best, rel=accuracy, abs=noise)
    assert result.bound == pytest.approx(best, rel=accuracy, abs=noise)
    return result
