"""Rebalancing under the constraints of Krokhmal, Palmquist and Uryasev.

Transaction costs, value caps and liquidity caps are ordinary Pyomo constraints. The
positions are numbers of shares, and the loss is today's wealth less next month's.
The second solve adds market impact, a cost that grows as the 3/2 power of a trade.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, solve

book = pd.DataFrame(
    {
        "price": [100.0, 42.0, 18.0, 75.0, 230.0],
        "held": [1000.0, 4000.0, 15000.0, 3000.0, 1000.0],
        "most_held": [4000.0, 8000.0, 20000.0, 5000.0, 1200.0],
        "most_traded": [1500.0, 3000.0, 6000.0, 1000.0, 400.0],
        "cost_rate": [0.0005, 0.002, 0.004, 0.002, 0.001],
        "drift": [0.002, 0.007, 0.010, 0.006, 0.014],
        "volatility": [0.005, 0.03, 0.07, 0.04, 0.05],
    },
    index=["treasury", "utility", "miner", "bank", "software"],
)
LARGEST_SHARE = 0.3
wealth = book.price @ book.held

rng = np.random.default_rng(0)
shocks = 0.6 * rng.standard_t(5, (10_000, 1)) + 0.8 * rng.normal(size=(10_000, 5))
growth = 1 + pd.DataFrame(shocks, columns=book.index) * book.volatility + book.drift
future_prices = growth * book.price

m = pyo.ConcreteModel()
m.assets = pyo.Set(initialize=list(book.index))
m.x = pyo.Var(m.assets, bounds=lambda m, i: (0, book.most_held[i]))
trade = {i: abs(m.x[i] - book.held[i]) for i in m.assets}
m.invested = pyo.Expression(expr=sum(book.price[i] * m.x[i] for i in m.assets))
m.costs = pyo.Expression(
    expr=sum(book.cost_rate[i] * book.price[i] * trade[i] for i in m.assets)
)

# With a cost in it, the balance is an inequality. No optimum leaves money unspent.
m.balance = pyo.Constraint(expr=m.costs + m.invested <= wealth)
m.liquidity = pyo.Constraint(
    m.assets, rule=lambda m, i: trade[i] <= book.most_traded[i]
)
m.value_cap = pyo.Constraint(
    m.assets, rule=lambda m, i: book.price[i] * m.x[i] <= LARGEST_SHARE * m.invested
)
m.risk = CVaRConstraint(
    positions=m.x,
    profits=future_prices,
    offset=-wealth,
    confidence=0.95,
    limit=0.065 * wealth,
)
expected = future_prices.mean()
m.future_wealth = pyo.Objective(
    expr=sum(expected[i] * m.x[i] for i in m.assets), sense=pyo.maximize
)
solve(m)

holdings = pd.DataFrame({"before": book.held, "after": m.x.extract_values()})
print(f"costs {m.costs():,.0f}, CVaR {m.risk.cvar():,.0f}, of {wealth:,.0f}")

# Trading the most that is allowed moves the price by 1%.
rate = 0.01 * book.price / book.most_traded**0.5
m.costs.expr += sum(rate[i] * trade[i] ** 1.5 for i in m.assets)
solve(m)

holdings["with impact"] = pd.Series(m.x.extract_values())
print(f"with impact: costs {m.costs():,.0f}")
print(holdings.round())
