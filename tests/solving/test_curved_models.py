"""Quadratic objectives, and the nonlinear and SOS constraints that SCIP takes."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import METHODS, attempt, cardinality, close, long_only, need, single, values

from pyomo_cvarcut import InputError, solve

BOOK = long_only(60, 5)
COVARIANCE = np.cov(BOOK.profits.T)


def mean_variance(m, unit=1000.0):
    x = np.array(list(m.x.values()))
    m.gain.set_value(unit * (m.gain.expr - 0.3 * (x @ COVARIANCE @ x)))
    return m


def reference(m, solver):
    pyo.assert_optimal_termination(pyo.SolverFactory(need(solver)).solve(m))
    return m.gain()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-6, 1000, 1e9])
def test_mean_variance_needs_no_choice_of_solver(unit, method):
    m, by_hand = mean_variance(BOOK.model(), unit), mean_variance(BOOK.by_hand())
    by_hand.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result, scale = solve(m, method=method, verify=True), unit / 1000
    assert result.objective == close(scale * reference(by_hand, "highs"))
    assert result.certificate.gap < 1e-5
    assert m.risk.shadow_price() == close(scale * by_hand.dual[by_hand.limit], 1e-3)


def test_least_variance_with_free_positions():
    m = BOOK.model(limit=1)
    m.x.setlb(None)
    m.x.setub(None)
    x = np.array(list(m.x.values()))
    m.gain.set_value(-(x @ COVARIANCE @ x))
    solve(m)
    weights = np.linalg.solve(COVARIANCE, np.ones(5))
    assert values(m.x) == pytest.approx(weights / weights.sum(), abs=1e-5)


@pytest.mark.parametrize("limit, expected", [(2, 2), (50, 5)])
def test_curvature_bounds_a_free_position(limit, expected):
    m = single([-3, 1], (None, None), confidence=0.5, limit=limit)
    m.gain.set_value(10 * m.x - m.x**2)
    solve(m)
    assert m.x.value == close(expected)


def test_quadratic_model_out_of_reach():
    result = attempt(mean_variance(BOOK.model(limit=0)))
    assert result.status == "infeasible" and "least reachable" in result.message


def ring(m):
    m.odd = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) >= 0.26)
    m.cap = 1.2 * BOOK.limit


def logarithm(m):
    m.gain.set_value(m.gain.expr + 0.001 * pyo.log(m.x[0] + 0.1))


def concave(m):
    m.gain.set_value(m.gain.expr + 0.002 * m.x[0] ** 2)


def sos(m):
    m.cap = 1.5 * BOOK.limit
    m.odd = pyo.SOSConstraint(var=m.x, index=[2, 3, 4], sos=1)


def whole(m):
    m.lots = pyo.Var(domain=pyo.Integers, bounds=(0, 10))
    m.odd = pyo.Constraint(expr=m.x[3] == 0.1 * m.lots)
    mean_variance(m, 1)


@pytest.mark.parametrize("extend", [ring, logarithm, concave, sos, whole])
def test_scip_solves_and_highs_refuses_what_is_not_convex(extend):
    m, by_hand = BOOK.model(), BOOK.by_hand()
    for model in (m, by_hand):
        extend(model)
        model.gain.set_value(1000 * model.gain.expr)
    best = reference(by_hand, "scip_direct")
    if extend in (logarithm, whole):
        assert solve(m.clone()).objective == close(best, 1e-4)
    else:
        with pytest.raises(InputError, match=r"HiGHS cannot solve it.*scip_direct"):
            solve(m)
    result = solve(m, solver=need("scip_direct"), verify=True)
    assert result.objective == close(best, 1e-4)
    assert result.objective == close(m.gain())
    assert BOOK.is_feasible(m)


def test_nonlinear_constraint_with_integers():
    book = long_only(40, 4)
    m, _ = cardinality(book, 3)
    m.cap = 1.5 * book.limit
    m.odd = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.35)
    m.gain.set_value(1000 * m.gain.expr)
    whole_model = pyo.TransformationFactory("cvarcut.reformulate").create_using(m)
    result = solve(m, solver=need("scip_direct"))
    assert result.objective == close(reference(whole_model, "scip_direct"), 1e-4)
