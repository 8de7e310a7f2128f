"""A treaty book under a solvency VaR, a TVaR and PML caps by zone, and its prices.

docs/reinsurance.md goes through it.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import (
    CVaRConstraint,
    VaRConstraint,
    break_even,
    hurdle_prices,
    read_loss_table,
    solve,
    summary,
)

YEARS = 10_000
EVENTS_A_YEAR = {"Florida": 0.5, "Gulf": 0.3, "Japan": 0.25, "Europe": 0.4}
PML_CAPS = {"Florida": 60, "Gulf": 50, "Japan": 50, "Europe": 55}
#: Cover and attachment, in millions. The last of each zone is only on offer.
LAYERS = [(20, 10), (20, 20), (30, 30), (40, 45), (60, 60), (25, 35)]


def simulate(seed: int) -> pd.DataFrame:
    """A row for each event and treaty with a loss, as a catastrophe model writes."""
    rng, parts = np.random.default_rng(seed), []
    for zone, rate in EVENTS_A_YEAR.items():
        count = rng.poisson(rate * YEARS)
        events = pd.DataFrame({"year": rng.integers(1, YEARS + 1, count), "zone": zone})
        events["event"] = [f"{zone} {i}" for i in range(count)]
        severity = 6 * rng.pareto(1.5, count)
        for cover, attachment in LAYERS:
            damage = severity * rng.lognormal(0, 0.5, count)
            loss = np.clip(damage - attachment, 0, cover)
            parts.append(
                events.assign(contract=f"{zone} {cover} xs {attachment}", loss=loss)
            )
    return pd.concat(parts, ignore_index=True).query("loss > 0")


rows = simulate(0)  # A file's path works too.
table = read_loss_table(rows, years=YEARS)
zones = read_loss_table(rows, years=YEARS, by="zone")
expected = table.expected_losses()
premium = expected * np.random.default_rng(1).uniform(1.4, 2.2, len(expected))
offered = [c for c in table.contracts if c.endswith("25 xs 35")]

m = pyo.ConcreteModel()
m.share = pyo.Var(list(table.contracts), bounds=(0, 1))
m.premium = pyo.Param(m.share.index_set(), initialize=dict(premium), mutable=True)
m.profit = pyo.Objective(
    expr=sum((m.premium[c] - expected[c]) * m.share[c] for c in m.share),
    sense=pyo.maximize,
)
year = {"positions": m.share, "losses": table.aggregate()}
m.solvency = VaRConstraint(**year, confidence=0.995, limit=70)
m.tail = CVaRConstraint(**year, return_period=200, limit=86)
m.pml = VaRConstraint(
    list(zones),
    positions=lambda m, z: {c: m.share[c] for c in zones[z].contracts},
    losses=lambda m, z: zones[z].occurrence(),
    return_period=250,
    limit=PML_CAPS,
)
for c in offered:
    m.share[c].fix(0)
result = solve(m)
print(result, end="\n\n")

print(summary(m).round(3), end="\n\n")

# More of a treaty is worth writing if it earns more than the limits charge for it.
hurdles = pd.DataFrame(
    {
        "share": m.share.extract_values(),
        "margin": premium - expected,
        "hurdle": hurdle_prices(m, m.share)["total"],
        "premium": premium,
        "break-even": break_even(m, m.share, m.premium),
    }
)
print(hurdles.round(3), end="\n\n")

fresh = read_loss_table(simulate(1), years=YEARS).aggregate()
for block in (m.solvency, m.tail):
    print(
        f"{block.name}: {block.risk():.1f}; {block.risk(losses=fresh):.1f} on new years"
    )
