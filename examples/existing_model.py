"""Speeds up a hand-written CVaR model: by the solver's name, and then by the block."""

from time import perf_counter

import numpy as np
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint

SCENARIOS, ASSETS, CONFIDENCE, LIMIT = 5000, 30, 0.95, 0.009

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


def by_hand() -> pyo.ConcreteModel:
    """Two variables and two constraints for every scenario."""
    m, scenarios, rows = portfolio(), range(SCENARIOS), returns.tolist()
    m.outcome, m.value_at_risk = pyo.Var(scenarios), pyo.Var()
    m.excess = pyo.Var(scenarios, bounds=(0, None))

    @m.Constraint(scenarios)
    def define(m: pyo.ConcreteModel, j: int) -> object:
        return m.outcome[j] == sum(rows[j][i] * m.x[i] for i in m.x)

    @m.Constraint(scenarios)
    def hinge(m: pyo.ConcreteModel, j: int) -> object:
        return m.excess[j] >= -m.outcome[j] - m.value_at_risk

    tail = (1 - CONFIDENCE) * SCENARIOS
    cvar = m.value_at_risk + sum(m.excess.values()) / tail
    m.risk = pyo.Constraint(expr=cvar <= LIMIT)
    return m


def with_block() -> pyo.ConcreteModel:
    """One component, which reads the matrix in place."""
    m = portfolio()
    m.risk = CVaRConstraint(
        positions=m.x, profits=returns, confidence=CONFIDENCE, limit=LIMIT
    )
    return m


STEPS = [
    ("as written", by_hand, "appsi_highs"),
    ("only the solver's name changed", by_hand, "cvarcut"),
    ("with the block on a matrix", with_block, "cvarcut"),
]
models = []
for step, build, solver in STEPS:
    start = perf_counter()
    models.append(model := build())
    built = perf_counter()
    results = pyo.SolverFactory(solver).solve(model)
    pyo.assert_optimal_termination(results)
    times = f"build {built - start:5.2f} s, solve {perf_counter() - built:5.2f} s"
    print(f"{step:31} {times}, return {model.gain():.8f}")
    if solver == "cvarcut":
        print(f"  {results.solver.termination_message}")
