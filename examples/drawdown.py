"""The best return among 20 S&P 500 shares whose deep drawdowns stay shallow.

Needs matplotlib and the prices that skfolio ships: pip install ".[examples]"
"""

import argparse

import pandas as pd
import pyomo.environ as pyo
from skfolio.datasets import load_sp500_dataset

from pyomo_cvarcut import (
    CDaRConstraint,
    plot_drawdown,
    solve,
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="drawdown.png")
picture = parser.parse_args().picture

returns = load_sp500_dataset().pct_change().loc["2010":]
mean = returns.mean()

m = pyo.ConcreteModel()
m.x = pyo.Var(list(returns.columns), bounds=(0, 0.25))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.gain = pyo.Objective(
    expr=252 * sum(mean[i] * m.x[i] for i in m.x), sense=pyo.maximize
)
# On the worst 5% of days, the book is on average at most 10% below its peak.
m.deep = CDaRConstraint(positions=m.x, profits=returns, confidence=0.95, limit=0.1)
# A tail of one day is the maximum drawdown.
m.deepest = CDaRConstraint(
    positions=m.x, profits=returns, return_period=len(returns), limit=0.22
)
solve(m)

print(f"yearly return {m.gain():.1%}")
print(f"CDaR {m.deep.risk():.1%}, maximum drawdown {m.deepest.risk():.1%}")
weights = pd.Series(m.x.extract_values())
print(weights[weights > 1e-4].round(3).to_string())
figure = plot_drawdown(m.deep).figure
figure.savefig(picture, dpi=120)
print(f"Saved {picture}")
