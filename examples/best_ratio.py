"""The long-only portfolio with the best ratio of expected return to CVaR.

Return and CVaR both scale with the positions. So drop the budget, maximise the return
at a CVaR of 1, and rescale the positions to sum to 1. This needs some asset with a
positive mean, and a positive CVaR for every portfolio.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, solve

LARGEST_WEIGHT = 0.25

rng = np.random.default_rng(0)
market = 0.02 * rng.standard_t(4, (5000, 1))
own = rng.standard_t(4, (5000, 8)) * rng.uniform(0.01, 0.04, 8)
returns = pd.DataFrame(
    rng.uniform(0.004, 0.01, 8) + market + own, columns=[*"ABCDEFGH"]
)
mean = returns.mean()

m = pyo.ConcreteModel()
m.y = pyo.Var(list(returns.columns), bounds=(0, None))
m.total = pyo.Expression(expr=sum(m.y.values()))
# A constraint on the weights has its constant multiplied by the total.
m.cap = pyo.Constraint(list(m.y), rule=lambda m, i: m.y[i] <= LARGEST_WEIGHT * m.total)
m.risk = CVaRConstraint(positions=m.y, profits=returns, confidence=0.95, limit=1)
m.ratio = pyo.Objective(expr=sum(mean[i] * m.y[i] for i in m.y), sense=pyo.maximize)
result = solve(m)

weights = pd.Series(m.y.extract_values()) / m.total()
print(weights.round(3).to_string())
print(f"\nreturn {mean @ weights:.2%}, CVaR {m.risk.cvar() / m.total():.2%}")
print(f"ratio {result.objective:.4f}")
