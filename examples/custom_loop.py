"""A cutting-plane loop of your own, around any Pyomo solver.

Within relaxed(), a plain solver sees only the cuts so far, and separate() adds the one
that its answer violates most. The variables need bounds, since the first solve has no
cuts at all.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint

MOST_ROUNDS = 500

rng = np.random.default_rng(0)
returns = rng.uniform(0, 0.02, 6) + 0.04 * rng.standard_t(4, (5000, 6))
mean = returns.mean(axis=0)

m = pyo.ConcreteModel()
m.x = pyo.Var(range(6), bounds=(0, 1))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.risk = CVaRConstraint(positions=m.x, profits=returns, confidence=0.95, limit=0.06)
m.gain = pyo.Objective(expr=sum(mean[i] * m.x[i] for i in m.x), sense=pyo.maximize)

solver = pyo.SolverFactory("appsi_highs")
with m.risk.relaxed():
    for number in range(1, MOST_ROUNDS + 1):
        pyo.assert_optimal_termination(solver.solve(m))
        print(f"round {number:2}: return {m.gain():.6f}, CVaR {m.risk.cvar():.6f}")
        if not m.risk.separate(tolerance=1e-5):
            break
    else:
        raise RuntimeError(f"The limit is still exceeded after {MOST_ROUNDS} rounds.")
