"""Equal contributions to CVaR, on daily returns.

They come from minimising ``CVaR(y) - sum(log(y))`` and scaling y to sum to 1.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, solve

volatility = pd.Series(
    {"bills": 0.0002, "bonds": 0.003, "gold": 0.011, "property": 0.013, "shares": 0.016}
)
rng = np.random.default_rng(0)
market = rng.standard_t(5, (50_000, 1)) * [0.1, 0.6, -0.1, 0.7, 0.9]
shocks = market + 0.6 * rng.standard_t(5, (50_000, 5))
returns = pd.DataFrame(shocks, columns=volatility.index) * volatility

m = pyo.ConcreteModel()
m.y = pyo.Var(list(returns.columns))
m.risk = CVaRConstraint(positions=m.y, profits=returns, confidence=0.95)
m.goal = pyo.Objective(expr=m.risk.body - sum(pyo.log(y) for y in m.y.values()))
solve(m)

y, contributions = pd.Series(m.y.extract_values()), m.risk.contributions()
table = pd.DataFrame(
    {"weight": y / y.sum(), "share of CVaR": contributions / m.risk.cvar()}
)
print(table.round(3))
