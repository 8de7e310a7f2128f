"""The least CVaR of 20 S&P 500 shares, and how it holds up in later years.

Needs the prices that skfolio ships: pip install ".[examples]"
"""

import pandas as pd
import pyomo.environ as pyo
from skfolio.datasets import load_sp500_dataset

from pyomo_cvarcut import CVaRConstraint, solve

returns = load_sp500_dataset().pct_change().dropna()
past, later = returns.loc["2005":"2017"], returns.loc["2018":]

m = pyo.ConcreteModel()
m.x = pyo.Var(list(returns.columns), bounds=(0, 1))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.risk = CVaRConstraint(positions=m.x, profits=past, confidence=0.95)
m.least = pyo.Objective(expr=m.risk.body)
result = solve(m)

weights = pd.Series(m.x.extract_values())
print(weights[weights > 1e-6].sort_values(ascending=False).round(3).to_string())
print(f"\ndaily CVaR, 2005 to 2017: {m.risk.cvar():.2%}")
print(f"daily CVaR, from 2018:    {m.risk.cvar(profits=later):.2%}")
print(f"\nthe worst days:\n{m.risk.tail().head(3)}")
