"""The case study of Hofmann's paper: more profit from a book at the same risk.

Each contract may shrink or grow by half. Risk is the mean of the 1-in-100 and the
1-in-1,000 TVaR, and may not exceed that of the book as it stands.
"""

import argparse

import numpy as np
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, cvar, solve

RETURN_PERIODS = {100: 0.5, 1000: 0.5}
FACTORS = 100

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scenarios", type=int, default=100_000)
parser.add_argument("--contracts", type=int, default=500)
parser.add_argument("--method", choices=["auto", "paper"], default="auto")
options = parser.parse_args()

rng = np.random.default_rng(0)
factors = 2 - rng.lognormal(size=(options.scenarios, FACTORS))
profits = factors @ rng.uniform(size=(FACTORS, options.contracts))
expected = profits.mean(axis=0)
limit = cvar(-profits.sum(axis=1), return_period=RETURN_PERIODS)

m = pyo.ConcreteModel()
m.share = pyo.Var(range(options.contracts), bounds=(0.5, 1.5), initialize=1)
m.risk = CVaRConstraint(
    positions=m.share, profits=profits, return_period=RETURN_PERIODS, limit=limit
)
m.profit = pyo.Objective(
    expr=sum(expected[i] * m.share[i] for i in m.share), sense=pyo.maximize
)

before = m.risk.cvar(), limit, m.profit()
result = solve(m, method=options.method, verify=True)
after = m.risk.cvar(), limit, m.profit()

print(f"{options.scenarios:,} scenarios x {options.contracts:,} contracts\n")
print(result)
print(f"\n{'':8}{'before':>12}{'after':>12}")
for name, old, new in zip(("risk", "limit", "profit"), before, after, strict=True):
    print(f"{name:8}{old:12,.1f}{new:12,.1f}")
