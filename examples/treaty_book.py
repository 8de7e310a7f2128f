"""Shares of catastrophe treaties, chosen from a year-event loss table.

Two limits hold together: the 1-in-100 TVaR of the year's losses net of premium, and
the 1-in-250 TVaR of the year's largest event.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, read_loss_table, solve

YEARS = 20_000
EVENTS_A_YEAR = {"Florida": 0.5, "Gulf": 0.3, "Japan": 0.25, "Europe": 0.4}
LAYERS = [(20, 10), (30, 30), (60, 60)]  # Cover and attachment, in millions.

rng = np.random.default_rng(0)


def simulate(region: str) -> pd.DataFrame:
    """A row for each event and treaty with a loss, as a catastrophe model writes."""
    count = rng.poisson(EVENTS_A_YEAR[region] * YEARS)
    damage = 8 * rng.pareto(1.5, count)
    events = pd.DataFrame({"year": rng.integers(1, YEARS + 1, count)})
    events["event"] = [f"{region} {i}" for i in range(count)]
    return pd.concat(
        events.assign(
            contract=f"{region} {cover} xs {attachment}",
            loss=np.clip(damage - attachment, 0, cover),
        )
        for cover, attachment in LAYERS
    ).query("loss > 0")


rows = pd.concat(map(simulate, EVENTS_A_YEAR), ignore_index=True)
table = read_loss_table(rows, years=YEARS)  # A file's path works too.
expected = table.expected_losses()
premium = expected * rng.uniform(1.3, 2.2, len(expected))

m = pyo.ConcreteModel()
m.share = pyo.Var(list(table.contracts), bounds=(0, 1))
m.premium = pyo.Expression(expr=sum(premium[c] * m.share[c] for c in m.share))
m.aggregate = CVaRConstraint(
    positions=m.share,
    losses=table.aggregate(),
    offset=-m.premium,
    return_period=100,
    limit=60,
)
m.occurrence = CVaRConstraint(
    positions=m.share, losses=table.occurrence(), return_period=250, limit=45
)
m.profit = pyo.Objective(
    expr=m.premium - sum(expected[c] * m.share[c] for c in m.share), sense=pyo.maximize
)
result = solve(m)

print(pd.Series(m.share.extract_values()).round(3).to_string())
print(f"\nexpected profit {result.objective:.2f}")
for block in (m.aggregate, m.occurrence):
    print(
        f"{block.name} TVaR {block.cvar():.2f} of {block.limit:g}; "
        f"one more million of limit earns {block.shadow_price():.3f}"
    )
