"""A walk-forward backtest on 20 S&P 500 shares: one model, solved each month.

Each month has new scenarios, new expected returns and last month's holdings to trade
from. Shares that cost under 5 dollars are out of the universe, and are fixed at zero.
Needs matplotlib and the prices that skfolio ships: pip install ".[examples]"
"""

import argparse

import matplotlib.pyplot as plt
import pandas as pd
import pyomo.environ as pyo
from skfolio.datasets import load_sp500_dataset

from pyomo_cvarcut import CVaRConstraint, cvar, solve

WINDOW, MONTH = 500, 21  # trading days
COST, LEAST_PRICE, RISK_AVERSION = 0.001, 5, 0.2

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="backtest.png")
picture = parser.parse_args().picture

prices = load_sp500_dataset().loc["2003":]
returns = prices.pct_change().dropna()

m = pyo.ConcreteModel()
m.names = pyo.Set(initialize=list(returns.columns))
m.mean = pyo.Param(m.names, mutable=True, initialize=0)
m.held = pyo.Param(m.names, mutable=True, initialize=0)
m.x = pyo.Var(m.names, bounds=(0, 0.2))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.costs = pyo.Expression(expr=COST * sum(abs(m.x[i] - m.held[i]) for i in m.names))
m.risk = CVaRConstraint(positions=m.x, profits=returns[:WINDOW], confidence=0.95)
daily = sum(m.mean[i] * m.x[i] for i in m.names) - RISK_AVERSION * m.risk.body
m.utility = pyo.Objective(expr=MONTH * daily - m.costs, sense=pyo.maximize)

weights, planned, earned = {}, {}, []
for day in range(WINDOW, len(returns), MONTH):
    past, ahead = returns[day - WINDOW : day], returns[day : day + MONTH]
    today = past.index[-1]
    m.risk.set_scenarios(profits=past)
    m.mean.store_values(past.mean().to_dict())
    m.x.unfix()
    for name in prices.columns[prices.loc[today] < LEAST_PRICE]:
        m.x[name].fix(0)
    solve(m)

    weights[today], planned[today] = pd.Series(m.x.extract_values()), m.risk.cvar()
    values = (1 + ahead).cumprod() * weights[today]
    wealth = (1 - m.costs()) * values.sum(axis=1)
    earned.append(wealth / wealth.shift(fill_value=1) - 1)
    m.held.store_values((values.iloc[-1] / values.iloc[-1].sum()).to_dict())

earned = pd.concat(earned)
risk = pd.DataFrame({"planned": planned})
risk["realised over the next year"] = [
    cvar(-earned[today:].iloc[1:253], confidence=0.95) for today in risk.index
]
risk = risk[:-12]
print(f"{len(weights)} solves; yearly return after costs {252 * earned.mean():.1%}")
print(risk.mean().round(4))

figure, ax = plt.subplots(figsize=(8, 3.8), layout="constrained")
(100 * risk).plot(ax=ax, ylabel="daily 95% CVaR (%)", ylim=0)
figure.savefig(picture, dpi=120)
print(f"Saved {picture}")
