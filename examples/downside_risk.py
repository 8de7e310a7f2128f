"""The best Sortino ratio, Omega ratio and Kelly growth, on returns with a skew."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import ExpectationConstraint, maximum, solve

rng = np.random.default_rng(0)
market = 0.03 * rng.standard_normal((20_000, 1))
crashes = (rng.random((20_000, 6)) < 0.02) * np.linspace(0, 0.5, 6)
own = 0.03 * rng.standard_normal((20_000, 6))
returns = pd.DataFrame(
    np.linspace(0.006, 0.022, 6) + market + own - crashes, columns=[*"ABCDEF"]
)
target = 0.002

m = pyo.ConcreteModel()
m.x = pyo.Var(list(returns.columns), bounds=(0, 1))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
excess = sum(returns[i].mean() * m.x[i] for i in m.x) - target

functions = {
    "shortfall": lambda loss: maximum(loss + target, 0),
    "semivariance": lambda loss: maximum(loss + target, 0) ** 2,
    "log loss": lambda loss: -pyo.log(1 - loss),
}
m.risk = ExpectationConstraint(
    list(functions), positions=m.x, profits=returns, function=functions
)
goals = {
    "Sortino": excess / pyo.sqrt(m.risk["semivariance"].body),
    "Omega": 1 + excess / m.risk["shortfall"].body,
    "Kelly": -m.risk["log loss"].body,
}

m.goal = pyo.Objective(expr=0, sense=pyo.maximize)
best, weights = pd.Series(dtype=float), pd.DataFrame()
for name, goal in goals.items():
    m.goal.set_value(goal)
    best[name] = solve(m).objective
    weights[name] = pd.Series(m.x.extract_values())

print(weights.round(3))
print(f"\n{best.round(4).to_string()}")
