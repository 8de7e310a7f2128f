"""The long-only portfolio with the best ratio of expected return to CVaR."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, solve

rng = np.random.default_rng(0)
market = 0.02 * rng.standard_t(4, (5000, 1))
own = rng.standard_t(4, (5000, 8)) * rng.uniform(0.01, 0.04, 8)
returns = pd.DataFrame(
    rng.uniform(0.004, 0.01, 8) + market + own, columns=[*"ABCDEFGH"]
)
mean = returns.mean()

m = pyo.ConcreteModel()
m.x = pyo.Var(list(returns.columns), bounds=(0, 0.25))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.risk = CVaRConstraint(positions=m.x, profits=returns, confidence=0.95)
gain = sum(mean[i] * m.x[i] for i in m.x)
m.ratio = pyo.Objective(expr=gain / m.risk.body, sense=pyo.maximize)
result = solve(m)

weights = pd.Series(m.x.extract_values())
print(weights.round(3).to_string())
print(f"\nreturn {mean @ weights:.2%}, CVaR {m.risk.cvar():.2%}")
print(f"ratio {result.objective:.4f}")
