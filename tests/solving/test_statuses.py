"""Unbounded and infeasible models, and those that only look so."""

import pickle
import re

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import (
    METHODS,
    assign,
    attempt,
    close,
    held,
    long_only,
    single,
    state,
    values,
)

from pyomo_cvarcut import CVaRConstraint, InputError, SolveError, Status, solve

BOOK = long_only()
by_method = pytest.mark.parametrize("method", METHODS)


def least_risk_in(message):
    return float(re.search(r"least reachable risk is (\S+),", message)[1])


@by_method
@pytest.mark.parametrize("limit", [2, 2e-9, 2e13])
def test_unbounded_relaxation(limit, method):
    m = single([-3, 1], (0, None), confidence=0.5, limit=limit)
    before = state(m)
    solve(m, method=method)
    assert m.x.value == close(limit)
    assert state(m) == before


@by_method
def test_free_positions(method):
    m = BOOK.model()
    m.x.setlb(None)
    m.x.setub(None)
    m.budget.deactivate()
    best = oracle.maximise(BOOK.gain, [BOOK.risk()])
    result = solve(m, method=method, verify=True)
    assert result.objective == close(best.objective)
    assert result.certificate.gap < 1e-6


@by_method
@pytest.mark.parametrize("losses", [[-3, -1], [-3, 0]])
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_truly_unbounded(losses, domain, method):
    m = single(losses, (0, None), confidence=0.5, limit=2)
    m.x.domain, m.x.value = domain, 7
    before = state(m)
    result = attempt(m, method=method)
    assert (result.status, result.variables) == ("unbounded", "unchanged")
    assert (result.objective, result.bound, m.x.value) == (None, None, 7)
    assert state(m) == before


def test_unbounded_in_a_variable_outside_the_block():
    m = BOOK.model()
    m.extra = pyo.Var()
    m.gain.expr += m.extra
    assert attempt(m).status == "unbounded"
    m.cap = 0
    assert attempt(m).status == "infeasible"


@by_method
@pytest.mark.parametrize("is_fixed", [False, True])
def test_limit_out_of_reach(is_fixed, method):
    m = single(range(1, 11), (1, 1), confidence=0.9, limit=9)
    if is_fixed:
        m.x.fix(1)
    result = attempt(m, method=method)
    assert result.status is Status.infeasible
    assert "risk is out of reach" in result.message
    assert least_risk_in(result.message) == 10


@by_method
def test_least_reachable_risk_is_right_and_reachable(method):
    m = BOOK.model()
    m.cap = 0
    m.slack = BOOK.block(m, limit=1)
    assign(m.x, 0.5)
    before = state(m)
    result = attempt(m, method=method, verify=True)
    assert least_risk_in(result.message) == close(BOOK.least_risk())
    assert "slack" not in result.message
    assert (result.variables, result.certificate) == ("unchanged", None)
    assert "earlier values" in result.message
    assert (values(m.x) == 0.5).all() and state(m) == before
    m.cap = least_risk_in(result.message)
    assert solve(m, method=method).status == "optimal"


def test_limits_that_conflict_are_both_named():
    m = single([1, 2], (-5, 5), spectrum=[1], limit=2)
    m.other = CVaRConstraint(positions=[m.x], losses=[[-1]], spectrum=[1], limit=-3)
    message = attempt(m).message
    assert "other is out of reach together with risk" in message
    assert least_risk_in(message) == close(-1)


@pytest.mark.parametrize("fault", ["row", "bounds", "constant row"])
def test_infeasible_without_the_limit(fault):
    m = BOOK.model()
    if fault == "bounds":
        m.x[0].bounds = (0.6, 0.4)
    else:
        m.too_much = pyo.Constraint(expr=m.x[0] >= 2)
    if fault == "constant row":
        m.x[0].fix(0)
    result = attempt(m)
    assert result.status == "infeasible"
    assert "even without a CVaR limit" in result.message


def test_zero_matrix_under_a_negative_limit():
    result = attempt(held([1], losses=np.zeros((5, 1)), confidence=0.5, limit=-1e-9))
    assert result.status == "infeasible"


def test_error_carries_the_result_and_pickles():
    with pytest.raises(SolveError, match=r"infeasible.*out of reach") as error:
        solve(BOOK.model(limit=0))
    assert pickle.loads(pickle.dumps(error.value)).result.status == "infeasible"


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"method": "fast"}, 'method is \'fast\'; expected "auto" or "paper"'),
        ({"tolerance": 0}, "tolerance is 0; expected"),
        ({"tolerance": np.nan}, "tolerance is nan; expected"),
        ({"time_limit": -1}, "time_limit is -1; expected"),
        ({"max_iterations": 2.5}, "max_iterations is 2.5; expected a whole"),
        ({"working_memory": "1GB"}, "expected a number of bytes"),
        ({"callback": 3}, "expected a function"),
        ({"solver_options": "presolve=off"}, "expected a dict"),
        ({"solver_options": {"no_such_option": 1}}, "no_such_option"),
        ({"solver": "no_such_solver"}, "'no_such_solver' is not available"),
        ({"solver": 3}, "expected a Pyomo solver or its name"),
        ({"solver": "cvarcut"}, "not cvarcut"),
    ],
)
def test_bad_argument(keywords, message, caplog):
    m = BOOK.model()
    before = state(m)
    with pytest.raises(InputError, match=message):
        solve(m, **keywords)
    assert state(m) == before and m.x[0].value is None
    assert not caplog.records


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda m: m.add_component("two", pyo.Objective(expr=m.x[0])), "gain, two"),
        (lambda m: m.cap.set_value(np.nan), "risk: limit holds NaN"),
        (lambda m: m.cap.clear(), "risk: limit"),
        (lambda m: m.x[0].fix(None), r"risk.*x\[0\]"),
        (lambda m: m.gain.set_value(np.nan * m.x[0]), "objective holds NaN"),
        (lambda m: m.budget.set_value(np.inf * m.x[0] <= 1), "budget holds NaN or inf"),
    ],
    ids=["objectives", "NaN limit", "no limit", "no value", "objective", "row"],
)
def test_bad_model(spoil, message):
    m = BOOK.model()
    spoil(m)
    with pytest.raises(InputError, match=message):
        solve(m)


def test_not_a_model():
    with pytest.raises(InputError, match="Expected a Pyomo model, not a dict"):
        solve({})
