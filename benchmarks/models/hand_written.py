"""Models as they are written without the block."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.expressions import dot
from benchmarks.models.positions import holdings, with_few_names
from benchmarks.models.scenarios import market
from pyomo_cvarcut import CVaRConstraint, cvar

TAIL = 0.05


def _portfolio(
    scenarios: int, assets: int, seed: int, defined: bool = True, floor: Any = None
) -> tuple[Any, list[Any]]:
    """With each scenario's return, as a Var if it is `defined`."""
    returns = market(scenarios, assets, np.random.default_rng(seed))
    m = holdings(returns.mean(axis=0), 0, 10 / assets, budget=1)
    m.returns = returns
    outcomes = [dot(row, m.x) for row in m.returns]
    if defined:
        floor = floor and floor * m.returns.mean(axis=1).min()
        m.outcome = pyo.Var(range(scenarios), bounds=(floor, None))
        m.define = pyo.Constraint(
            range(scenarios), rule=lambda m, s: m.outcome[s] == outcomes[s]
        )
        outcomes = list(m.outcome.values())
    return m, outcomes


def cvar_by_hand(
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
    return form.threshold + dot(chances / tail, form.excess)


def _usual_risk(m: Any, tail: float = TAIL) -> float:
    return cvar(-m.returns.mean(axis=1), confidence=1 - tail)


def mean_less_cvar(*size: int, floor: Any = None, **bounds: Any) -> Any:
    m, outcomes = _portfolio(*size, floor=floor)
    risk = cvar_by_hand(m, [-each for each in outcomes], **bounds)
    m.gain.set_value(0.9 * sum(outcomes) / len(outcomes) - 0.1 * risk)
    return m


def capped(*size: int) -> Any:
    """With the returns written into the hinges, and with probabilities."""
    m, outcomes = _portfolio(*size, defined=False)
    chances = 0.9999 ** np.arange(len(outcomes))
    risk = cvar_by_hand(
        m, [-each for each in outcomes], chances=chances / chances.sum()
    )
    m.cap = pyo.Constraint(expr=risk <= 0.8 * _usual_risk(m))
    return m


def three_levels(*size: int) -> Any:
    """Each CVaR is a Var with a cap."""
    m, outcomes = _portfolio(*size)
    tails, losses = (0.2, 0.05, 0.01), [-each for each in outcomes]
    m.risk = pyo.Var(tails, bounds=lambda m, tail: (0, 0.8 * _usual_risk(m, tail)))
    totals = {tail: cvar_by_hand(m, losses, tail) for tail in tails}
    m.total = pyo.Constraint(tails, rule=lambda m, tail: m.risk[tail] == totals[tail])
    return m


def an_eighth_of_the_names(scenarios: int, assets: int, seed: int) -> Any:
    return with_few_names(mean_less_cvar(scenarios, assets, seed), assets // 8)


def block_on_outcomes(*size: int) -> Any:
    m, outcomes = _portfolio(*size)
    m.risk = CVaRConstraint(
        profits=outcomes, confidence=1 - TAIL, limit=0.8 * _usual_risk(m)
    )
    return m
