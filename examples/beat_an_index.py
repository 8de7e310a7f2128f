"""The best return among 20 shares whose tails, of every size, beat the S&P 500's.

Needs matplotlib and the prices that skfolio ships: pip install ".[examples]"
"""

import argparse

import pandas as pd
import pyomo.environ as pyo
from skfolio.datasets import load_sp500_dataset, load_sp500_index

from pyomo_cvarcut import (
    DominanceConstraint,
    plot_dominance,
    solve,
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="dominance.png")
picture = parser.parse_args().picture

returns = load_sp500_dataset().pct_change().loc["2010":]
mean = returns.mean()

m = pyo.ConcreteModel()
m.x = pyo.Var(list(returns.columns), bounds=(0, 0.25))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.gain = pyo.Objective(
    expr=252 * sum(mean[i] * m.x[i] for i in m.x), sense=pyo.maximize
)
index = load_sp500_index()["SP500"].pct_change().loc[returns.index]
m.beats = DominanceConstraint(positions=m.x, profits=returns, benchmark=index)
solve(m)

print(f"yearly return {m.gain():.1%}, against the index's {252 * index.mean():.1%}")
weights = pd.Series(m.x.extract_values())
print(weights[weights > 1e-4].round(3).to_string())
figure = plot_dominance(m.beats).figure
figure.savefig(picture, dpi=120)
print(f"Saved {picture}")
