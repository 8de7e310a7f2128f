"""Limits on time and rounds, the callback and Ctrl-C."""

import time

import numpy as np
import pyomo.environ as pyo
import pytest
from models import (
    METHODS,
    assign,
    attempt,
    cardinality,
    close,
    long_only,
    long_short,
    state,
    values,
)

from pyomo_cvarcut import InputError, SolveError, solve

BOOK = long_only(100, 10)
BEST = BOOK.best()
by_method = pytest.mark.parametrize("method", METHODS)


def raising(error, at=3):
    def callback(progress):
        if progress.iteration == at:
            raise error

    return callback


ENDS = {
    "rounds": ("iteration_limit", {"max_iterations": 3}),
    "True": ("interrupted", {"callback": lambda p: p.iteration == 3}),
    "stop": ("interrupted", {"callback": lambda p: p.iteration == 3 and p.stop()}),
    "Ctrl-C": ("interrupted", {"callback": raising(KeyboardInterrupt)}),
}


@by_method
@pytest.mark.parametrize("status, keywords", ENDS.values(), ids=ENDS)
@pytest.mark.parametrize("start", ["none", "feasible"])
def test_result_says_what_the_variables_hold(status, keywords, start, method):
    m = BOOK.model()
    if start == "feasible":
        assign(m.x, 0.1)
    earlier, before = values(m.x), state(m)
    result = attempt(m, method=method, **keywords)
    assert (result.status, result.iterations) == (status, 3)
    assert result.bound >= BEST
    assert state(m) == before
    if result.variables == "feasible":
        assert BOOK.is_feasible(m)
        assert result.objective == close(m.gain(), 1e-9)
        assert start != "feasible" or result.objective >= BOOK.gain.mean() - 1e-12
    else:
        assert result.variables == "unchanged"
        assert result.objective is None
        np.testing.assert_array_equal(values(m.x), earlier)
    with pytest.raises(InputError, match=status):
        m.risk.shadow_price()
    assert solve(m, method=method).objective == close(BEST)


def test_every_round_limit_gives_an_honest_result():
    book = long_short(200, 20)
    best, rounds = book.best(), solve(book.model()).iterations
    for limit in range(rounds + 1):
        m = book.model()
        result = attempt(m, max_iterations=limit, verify=True)
        assert result.status == ("optimal" if limit == rounds else "iteration_limit")
        assert result.bound is None or result.bound >= best * (1 - 1e-6)
        assert result.variables == "unchanged" or book.is_feasible(m)


def test_early_end_of_a_least_risk_model_has_a_point():
    m = BOOK.bare()
    m.worst = pyo.Var()
    m.risk = BOOK.block(m, limit=m.worst)
    m.gain.set_value(-m.worst)
    result = attempt(m, max_iterations=5)
    assert result.variables == "feasible"
    assert m.risk.cvar() <= m.worst.value * (1 + 1e-6)


def test_no_time_at_all():
    m = BOOK.model()
    with pytest.raises(SolveError, match="time limit") as error:
        solve(m, time_limit=0)
    result = error.value.result
    assert (result.status, result.variables) == ("time_limit", "unchanged")
    assert result.history.empty and m.x[0].value is None


def test_time_runs_out_between_rounds(monkeypatch):
    real, skipped = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: real() + 1000 * len(skipped))
    result = attempt(BOOK.model(), time_limit=2500, callback=skipped.append)
    assert (result.status, result.iterations) == ("time_limit", 3)


@pytest.mark.parametrize("limit", [1000, np.inf])
@pytest.mark.parametrize("solver", ["appsi_highs", "highs"])
def test_ample_time(limit, solver):
    assert solve(BOOK.model(), time_limit=limit, solver=solver).objective == close(BEST)


@by_method
def test_callback_sees_each_round_and_its_point(method):
    m, seen = BOOK.model(), []

    def callback(progress):
        assert progress.objective == close(m.gain(), 1e-9)
        assert progress.risk == close(m.risk.cvar(), 1e-9)
        assert progress.limit == close(BOOK.limit, 1e-12)
        seen.append(progress.iteration)
        return seen

    result = solve(m, method=method, callback=callback)
    assert seen == list(range(1, result.iterations + 1))


@by_method
def test_callback_adds_lazy_constraints(method):
    m = BOOK.model()
    m.lazy = pyo.ConstraintList()

    def callback(progress):
        if progress.violation <= 1e-6:
            for x in m.x.values():
                if x.value > 0.13 + 1e-7:
                    m.lazy.add(x <= 0.13)

    result = solve(m, method=method, callback=callback)
    assert len(m.lazy)
    assert result.objective == close(BOOK.optimum(upper=0.13).objective)


def test_callback_adds_constraints_to_an_integer_model():
    book = long_only()
    (m, _), (_, best) = cardinality(book, 6), cardinality(book, 4)

    def callback(progress):
        if progress.iteration == 4:
            m.fewer = pyo.Constraint(expr=sum(m.on.values()) <= 4)

    assert solve(m, callback=callback).objective == close(best.objective, 2e-4)


@pytest.mark.parametrize(
    "edit, expected",
    [
        (lambda m: m.cap.set_value(2 * BOOK.limit), BOOK.best(limit=2 * BOOK.limit)),
        (lambda m: m.x.setub(0.13), BOOK.optimum(upper=0.13).objective),
        (lambda m: m.risk.deactivate(), BOOK.gain.max()),
        (lambda m: m.risk.separate(), BEST),
        (lambda m: assign(m.x, 9), BEST),
        (lambda m: m.x[9].fix(0), BOOK.optimum(upper=[1] * 9 + [0]).objective),
    ],
    ids=["limit", "bounds", "deactivate", "separate", "values", "fix"],
)
def test_callback_edits_the_model(edit, expected):
    m = BOOK.model()

    def callback(progress):
        if progress.iteration == 3:
            edit(m)

    result = solve(m, callback=callback)
    assert result.objective == close(expected) and m.gain() == close(expected)
    assert result.bound == close(expected)


def test_constraint_added_while_stopping_is_respected():
    m = BOOK.model()
    assign(m.x, 0.1)

    def callback(progress):
        m.impossible = pyo.Constraint(expr=m.x[0] >= 2)
        return True

    assert attempt(m, callback=callback).variables == "unchanged"


@pytest.mark.parametrize("error", [ZeroDivisionError, SystemExit, StopIteration])
def test_exception_in_a_callback_leaves_the_model_alone(error):
    m = BOOK.model()
    assign(m.x, 0.3)
    before = state(m)
    with pytest.raises(error):
        attempt(m, callback=raising(error))
    assert state(m) == before and (values(m.x) == 0.3).all()
    assert solve(m).objective == close(BEST)
