"""At most five names, each with at least 10%, under a CVaR limit."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, solve

MOST_NAMES, SMALLEST, LARGEST = 5, 0.1, 0.4

rng = np.random.default_rng(0)
names = [f"stock {i}" for i in range(20)]
market = 0.006 * rng.standard_t(4, (3000, 1)) * rng.uniform(0.5, 1.5, 20)
own = rng.standard_t(4, (3000, 20)) * rng.uniform(0.005, 0.02, 20)
returns = pd.DataFrame(rng.uniform(0, 0.001, 20) + market + own, columns=names)
mean = returns.mean()

m = pyo.ConcreteModel()
m.x = pyo.Var(names, bounds=(0, LARGEST))
m.held = pyo.Var(names, domain=pyo.Binary)
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.names = pyo.Constraint(expr=sum(m.held.values()) <= MOST_NAMES)
m.floor = pyo.Constraint(names, rule=lambda m, i: m.x[i] >= SMALLEST * m.held[i])
m.cap = pyo.Constraint(names, rule=lambda m, i: m.x[i] <= LARGEST * m.held[i])
m.risk = CVaRConstraint(positions=m.x, profits=returns, confidence=0.95, limit=0.02)
m.gain = pyo.Objective(expr=sum(mean[i] * m.x[i] for i in m.x), sense=pyo.maximize)
result = solve(m, solver_options={"mip_rel_gap": 1e-4})

print(result, end="\n\n")
weights = pd.Series(m.x.extract_values())
print(weights[weights > 1e-6].round(3).to_string())
