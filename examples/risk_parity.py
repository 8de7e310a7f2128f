"""Equal contributions to CVaR, on the default solver.

They come from minimising ``CVaR(y) - sum(log(y))`` and scaling y to sum to 1. HiGHS
takes no logarithm, so the callback adds its tangents wherever they are lacking.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, solve

volatility = pd.Series(
    {"bonds": 0.4, "credit": 0.7, "gold": 1.1, "property": 1.3, "shares": 1.6}
)
rng = np.random.default_rng(0)
market = rng.standard_t(5, (50_000, 1)) * [0.1, 0.6, -0.1, 0.7, 0.9]
shocks = market + 0.6 * rng.standard_t(5, (50_000, 5))
returns = pd.DataFrame(shocks, columns=volatility.index) * volatility

m = pyo.ConcreteModel()
m.names = pyo.Set(initialize=list(returns.columns))
m.y = pyo.Var(m.names, bounds=(0.01, 100))
m.log = pyo.Var(m.names, bounds=(None, np.log(100)))
m.level = pyo.Var()
m.tangents = pyo.ConstraintList()
m.risk = CVaRConstraint(positions=m.y, profits=returns, confidence=0.95, limit=m.level)
m.goal = pyo.Objective(expr=m.level - sum(m.log.values()))


def add_tangents(progress):
    if progress.violation > 1e-6:  # Each edit starts the solve again, so wait for it.
        return
    for i in m.names:
        y = m.y[i].value
        if m.log[i].value > np.log(y) + 1e-6:
            m.tangents.add(m.log[i] <= np.log(y) + m.y[i] / y - 1)


solve(m, callback=add_tangents)

y, contributions = pd.Series(m.y.extract_values()), m.risk.contributions()
table = pd.DataFrame(
    {"weight": y / y.sum(), "share of CVaR": contributions / m.risk.cvar()}
)
print(table.round(3))
