"""SCIP holds nonlinear rows to an absolute tolerance, which proves nothing near 0."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from models import close, need, values

from pyomo_cvarcut import CVaRConstraint, calibrate, cross_validate, frontier, solve

CONFIDENCE, LIMIT = 0.9, 0.065


def profits_of(count, seed):
    random = np.random.default_rng(seed)
    return random.normal(0.01, 0.05, (200, count)) + random.normal(0, 0.03, (200, 1))


def with_costs(profits, rule, cost):
    """Each position x has a y and a z, which the rule ties to it."""
    m, names = pyo.ConcreteModel(), range(profits.shape[1])
    m.x, m.y, m.z = (pyo.Var(names, bounds=(0, most)) for most in (1, 2, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.rule = pyo.Constraint(names, rule=lambda m, i: rule(m.x[i], m.y[i], m.z[i]))
    m.risk = CVaRConstraint(
        positions=m.x, profits=profits, confidence=CONFIDENCE, limit=LIMIT
    )
    means = profits.mean(axis=0)
    gain = sum(means[i] * m.x[i] - cost(m.y[i], m.z[i]) for i in names)
    m.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    return m


def best(profits, cost, limit=LIMIT):
    """By CVXPY, with the cost as a convex function of the positions."""
    x, threshold = cp.Variable(profits.shape[1], nonneg=True), cp.Variable()
    excess = cp.mean(cp.pos(-profits @ x - threshold))
    rules = [cp.sum(x) == 1, threshold + excess / (1 - CONFIDENCE) <= limit]
    gain = profits.mean(axis=0) @ x - cp.sum(cost(x))
    return cp.Problem(cp.Maximize(gain), rules).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("curve", "in_cvxpy"),
    [
        (lambda x: x * x, cp.square),
        (lambda x: x**3, lambda x: x**3),
        (lambda x: pyo.exp(x) - 1, lambda x: cp.exp(x) - 1),
    ],
)
def test_a_point_is_moved_onto_nonlinear_equalities(curve, in_cvxpy):
    profits = profits_of(40, seed=0)
    m = with_costs(profits, lambda x, y, z: curve(x) == y, lambda y, z: 0.01 * y)
    result = solve(m, solver=need("scip_direct"))
    assert result.objective == close(best(profits, lambda x: 0.01 * in_cvxpy(x)))
    assert values(m.y) == close(list(map(curve, values(m.x))))


PROFITS = profits_of(20, seed=0)


def cones():
    """A position at 0 is at its cone's apex, and SCIP would take a little for free."""
    return with_costs(
        PROFITS, lambda x, y, z: x * x <= y * z, lambda y, z: 0.1 * y + 1e-4 * z
    )


def cost_of_cones(x):
    """The least over y and z. It is linear until z is 1."""
    return 0.1 * (cp.square(cp.pos(x - 1e-3**0.5)) + 2 * 1e-3**0.5 * x)


def test_the_default_solver_takes_over_at_the_apex_of_a_cone():
    m, options = cones(), {"limits/nodes": 10_000}
    result = solve(m, solver=need("scip_direct"), solver_options=options)
    assert result.objective == close(best(PROFITS, cost_of_cones))
    assert (values(m.x) ** 2 <= (1 + 1e-5) * values(m.y) * values(m.z)).all()


def test_a_frontier_starts_again_with_all_its_limits():
    m, limits = cones(), [0.05, LIMIT]
    found = frontier(m, m.risk, limits=iter(limits), solver=need("scip_direct"))
    expected = [best(PROFITS, cost_of_cones, limit) for limit in limits]
    assert found.table["objective"].tolist() == close(expected)


def test_estimates_start_again():
    solver = need("scip_direct")
    table = cross_validate(cones(), folds=3, solver=solver)
    assert table.to_numpy() == close(cross_validate(cones(), folds=3).to_numpy())
    result = calibrate(cones(), folds=3, solver=solver)
    assert result.objective == close(calibrate(cones(), folds=3).objective)
