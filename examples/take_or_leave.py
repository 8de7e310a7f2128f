"""Whole treaties, taken or left, chosen from a year-event loss table.

An underwriter wants a good book soon, and to know how far from the best it can be.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, read_loss_table, solve

YEARS, REGIONS, TREATIES_PER_REGION = 10_000, 12, 8
LIMIT, MOST_PER_REGION = 250, 5

rng = np.random.default_rng(0)


def simulate(region: int) -> pd.DataFrame:
    """A row for each event and treaty with a loss, in millions."""
    count = rng.poisson(0.15 * YEARS)
    damage = 8 * rng.pareto(1.5, count)
    events = pd.DataFrame({"year": rng.integers(1, YEARS + 1, count)})
    events["event"] = [f"{region}-{i}" for i in range(count)]
    return pd.concat(
        events.assign(
            contract=f"R{region:02}-{treaty}",
            loss=np.clip(
                damage * rng.lognormal(0, 0.5, count) - rng.uniform(20, 80),
                0,
                rng.uniform(20, 60),
            ),
        )
        for treaty in range(TREATIES_PER_REGION)
    ).query("loss > 0")


rows = pd.concat(map(simulate, range(REGIONS)), ignore_index=True)
table = read_loss_table(rows, years=YEARS)
margin = table.expected_losses() * rng.uniform(0.2, 1.2, len(table.contracts))

m = pyo.ConcreteModel()
m.take = pyo.Var(list(table.contracts), domain=pyo.Binary)
m.spread = pyo.Constraint(
    sorted({name[:3] for name in m.take}),
    rule=lambda m, region: (
        sum(m.take[c] for c in m.take if c.startswith(region)) <= MOST_PER_REGION
    ),
)
m.risk = CVaRConstraint(
    positions=m.take, losses=table.aggregate(), return_period=100, limit=LIMIT
)
m.margin = pyo.Objective(
    expr=sum(margin[c] * m.take[c] for c in m.take), sense=pyo.maximize
)
result = solve(
    m, rel_gap=0.005, time_limit=20, raise_exception_on_nonoptimal_result=False
)

taken = [name for name in m.take if m.take[name].value == 1]
print(f"{len(taken)} of {len(m.take)} treaties:", *taken)
print(f"margin {result.objective:.2f}, within {result.gap:.2%} of the best possible")
print(f"1-in-100 TVaR {m.risk.cvar():.1f} of {LIMIT}")
