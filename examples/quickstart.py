"""The best expected return whose worst 5% of days lose at most 1.5% on average."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, solve

assets = ["bonds", "credit", "shares", "commodities"]
shocks = np.random.default_rng(0).standard_t(4, size=(20_000, len(assets)))
returns = pd.DataFrame(
    [0.0001, 0.0004, 0.0009, 0.0005] + shocks * [0.002, 0.005, 0.011, 0.013],
    columns=assets,
)
mean = returns.mean()

m = pyo.ConcreteModel()
m.x = pyo.Var(assets, bounds=(0, 1))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.risk = CVaRConstraint(positions=m.x, profits=returns, confidence=0.95, limit=0.015)
m.gain = pyo.Objective(expr=sum(mean[i] * m.x[i] for i in m.x), sense=pyo.maximize)
result = solve(m)

print(result)
print(f"\nCVaR {m.risk.cvar():.3%}, value-at-risk {m.risk.value_at_risk():.3%}\n")
report = pd.DataFrame({"weight": m.x.extract_values(), "risk": m.risk.contributions()})
print(report.round(4))
