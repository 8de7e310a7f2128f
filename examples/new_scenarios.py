"""A limit that holds next year, and not only on the years that were simulated.

The same model is solved plainly and then calibrated. Each portfolio's true risk is
measured on forty times as many years, which no solve has seen.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import sparse

from pyomo_cvarcut import CVaRConstraint, calibrate, cross_validate, solve

YEARS, ZONES, LAYERS, LIMIT = 10_000, 30, 5, 30.0
rng = np.random.default_rng(0)
retention, cover = rng.uniform([[[2]], [[3]]], [[[10]], [[20]]], (2, ZONES, LAYERS))


def simulate(years):
    """Each zone is struck once in ten years, and has treaties on several layers."""
    by_zone = []
    for zone in range(ZONES):
        struck = np.flatnonzero(rng.random(years) < 0.1)
        gross = 1 + rng.pareto(1.5, (len(struck), 1))
        gross = gross * rng.lognormal(0, 0.6, (len(struck), LAYERS))
        paid = np.zeros((years, LAYERS))
        paid[struck] = np.clip(gross - retention[zone], 0, cover[zone])
        by_zone.append(sparse.csr_array(paid))
    return sparse.hstack(by_zone, format="csr")


losses, future = simulate(YEARS), simulate(40 * YEARS)
margin = simulate(10 * YEARS).mean(axis=0) * rng.uniform(0.1, 1.5, ZONES * LAYERS)

m = pyo.ConcreteModel()
m.share = pyo.Var(range(ZONES * LAYERS), bounds=(0, 1))
m.tvar = CVaRConstraint(
    positions=m.share, losses=losses, return_period=200, limit=LIMIT
)
m.profit = pyo.Objective(
    expr=sum(margin[i] * m.share[i] for i in m.share), sense=pyo.maximize
)


def outcome(validation):
    return {
        "promised": m.tvar.risk(),
        "estimated": validation.loc["tvar", "new_risk"],
        "true": m.tvar.risk(losses=future),
        "profit": m.profit(),
    }


solve(m)
rows = {"solve": outcome(cross_validate(m))}
for assurance in 0.5, 0.9:
    result = calibrate(m, assurance=assurance)
    rows[f"calibrate, {assurance:.0%}"] = outcome(result.validation)

table = pd.DataFrame(rows).T
table["profit given up, %"] = 100 * (1 - table["profit"] / table["profit"]["solve"])
print(f"\n1-in-200 TVaR, under a limit of {LIMIT:g}:")
print(table.round(2).to_string())
