"""What more risk buys among 20 S&P 500 shares, beside an equally weighted portfolio.

Needs matplotlib and the prices that skfolio ships: pip install ".[examples]"
"""

import argparse

import matplotlib.pyplot as plt
import pyomo.environ as pyo
from skfolio.datasets import load_sp500_dataset

from pyomo_cvarcut import CVaRConstraint, frontier

TRADING_DAYS = 252

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="frontier.png")
picture = parser.parse_args().picture

returns = 100 * load_sp500_dataset().pct_change().loc["2010":]
yearly = TRADING_DAYS * returns.mean()

m = pyo.ConcreteModel()
m.x = pyo.Var(list(returns.columns), bounds=(0, 0.25), initialize=1 / len(yearly))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.risk = CVaRConstraint(positions=m.x, profits=returns, confidence=0.95, limit=2.5)
m.gain = pyo.Objective(expr=sum(yearly[i] * m.x[i] for i in m.x), sense=pyo.maximize)
curve = frontier(m, m.risk, points=25)
print(curve)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
risk_label = "limit on daily 95% CVaR (%)"
curve.plot(left).set(xlabel=risk_label, ylabel="mean yearly return (%)")
left.legend(loc="lower right")
curve.plot_composition(right).set(xlabel=risk_label, ylabel="weight")
figure.savefig(picture, dpi=120)
print(f"Saved {picture}")
