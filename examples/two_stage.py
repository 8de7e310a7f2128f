"""Building power plants before demand and wind are known.

Capacity is chosen first. Then, in each scenario, plants are dispatched and any
shortfall is bought dearly. The plan has the least expected cost whose worst 10% of
scenarios stay within a budget on average. Each scenario's loss is an expression.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint, solve

BUILD_COST = {"wind": 14, "gas": 30}
RUN_COST = {"wind": 0, "gas": 45}
SHORTFALL_COST, BUDGET, SCENARIOS = 250, 11_500, 300

rng = np.random.default_rng(0)
demand = rng.lognormal(np.log(100), 0.2, SCENARIOS)
availability = {"wind": rng.beta(2, 3, SCENARIOS), "gas": np.ones(SCENARIOS)}

m = pyo.ConcreteModel()
m.plants = pyo.Set(initialize=list(BUILD_COST))
m.scenarios = pyo.RangeSet(0, SCENARIOS - 1)
m.capacity = pyo.Var(m.plants, bounds=(0, None))
m.output = pyo.Var(m.plants, m.scenarios, bounds=(0, None))
m.shortfall = pyo.Var(m.scenarios, bounds=(0, None))
m.available = pyo.Constraint(
    m.plants,
    m.scenarios,
    rule=lambda m, p, s: m.output[p, s] <= availability[p][s] * m.capacity[p],
)
m.served = pyo.Constraint(
    m.scenarios, rule=lambda m, s: sum(m.output[:, s]) + m.shortfall[s] >= demand[s]
)


@m.Expression(m.scenarios)
def cost(m: pyo.ConcreteModel, s: int) -> object:
    return SHORTFALL_COST * m.shortfall[s] + sum(
        BUILD_COST[p] * m.capacity[p] + RUN_COST[p] * m.output[p, s] for p in m.plants
    )


m.expected_cost = pyo.Objective(expr=sum(m.cost.values()) / SCENARIOS)
m.budget = pyo.Param(mutable=True, initialize=1e6)
m.risk = CVaRConstraint(losses=m.cost, confidence=0.9, limit=m.budget)

plans = {}
for name, budget in (("no budget", 1e6), ("on budget", BUDGET)):
    m.budget.value = budget
    result = solve(m)
    plans[name] = m.capacity.extract_values() | {
        "expected cost": result.objective,
        "CVaR": m.risk.cvar(),
    }
print(pd.DataFrame(plans).round())
