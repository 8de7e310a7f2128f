"""One model twice: with its CVaR limit written by hand, and with the block."""

import numpy as np
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, solve

SCENARIOS, ASSETS, CONFIDENCE, LIMIT = 2000, 20, 0.95, 0.012

rng = np.random.default_rng(0)
returns = rng.uniform(0, 0.002, ASSETS) + 0.01 * rng.standard_t(4, (SCENARIOS, ASSETS))


def portfolio() -> pyo.ConcreteModel:
    """The part that stays the same."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(ASSETS), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    mean = returns.mean(axis=0)
    m.gain = pyo.Objective(expr=sum(mean[i] * m.x[i] for i in m.x), sense=pyo.maximize)
    return m


def before() -> pyo.ConcreteModel:
    """A variable and a constraint for every scenario."""
    m = portfolio()
    m.threshold = pyo.Var()
    m.excess = pyo.Var(range(SCENARIOS), bounds=(0, None))

    @m.Constraint(range(SCENARIOS))
    def hinge(m: pyo.ConcreteModel, j: int) -> object:
        return m.excess[j] >= -sum(returns[j, i] * m.x[i] for i in m.x) - m.threshold

    tail = (1 - CONFIDENCE) * SCENARIOS
    m.risk = pyo.Constraint(expr=m.threshold + sum(m.excess.values()) / tail <= LIMIT)
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(m))
    return m


def after() -> pyo.ConcreteModel:
    """One component, and another solve call."""
    m = portfolio()
    m.risk = CVaRConstraint(
        positions=m.x, profits=returns, confidence=CONFIDENCE, limit=LIMIT
    )
    solve(m)
    return m


models = {"before": before(), "after": after()}
for name, model in models.items():
    print(f"{name:7} return {model.gain():.8f} with {model.nvariables():,} variables")
