"""The public cut pool, and a loop of the user's own."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import (
    METHODS,
    assign,
    attempt,
    close,
    dot,
    held,
    long_only,
    long_short,
    need,
)

from pyomo_cvarcut import CVaRConstraint, InputError, solve

BOOK = long_only(60, 4)


@pytest.mark.parametrize("solver", ["appsi_highs", "highs", "glpk"])
@pytest.mark.parametrize("as_expressions", [False, True])
def test_own_loop_reaches_the_optimum(solver, as_expressions):
    m, solver = BOOK.bare(), pyo.SolverFactory(need(solver))
    rows = {"positions": None, "profits": [dot(row, m.x) for row in BOOK.profits]}
    m.risk = BOOK.block(m, **rows if as_expressions else {})
    with m.risk.relaxed():
        for _ in range(200):
            solver.solve(m)
            if not m.risk.separate():
                break
    assert m.gain() == close(BOOK.best())


def test_new_row_cuts_off_the_point_and_follows_the_limit():
    m = BOOK.model(offset=0.001)
    assign(m.x, np.eye(4)[3])
    (row,) = m.risk.separate()
    assert row.parent_component() is m.risk.cuts
    assert row.uslack() < 0
    m.cap = m.risk.cvar()
    assert row.uslack() == pytest.approx(0, abs=1e-12)
    assert m.risk.separate() == []
    assert len(m.risk.cuts) == 1


def test_tolerance_is_relative():
    m = held([1], losses=[[1e9]], confidence=0.5, limit=0.999e9)
    assert m.risk.separate(tolerance=1e-2) == []
    assert len(m.risk.separate(tolerance=1e-4)) == 1


def test_cut_without_variables_is_infeasible():
    m = held([1], losses=np.zeros((4, 1)), confidence=0.5, limit=-1)
    (row,) = m.risk.separate()
    assert not pyo.value(row.expr)


@pytest.mark.parametrize("method", METHODS)
def test_cuts_hold_wherever_the_limit_does(method):
    m = BOOK.model()
    solve(m, method=method)
    assert len(m.risk.cuts)
    for x in np.random.default_rng(0).normal(size=(10, 4)):
        assign(m.x, x)
        m.cap = m.risk.cvar()
        assert min(row.uslack() for row in m.risk.cuts.values()) > -1e-9


@pytest.mark.parametrize("book", [BOOK, long_short()], ids=["long", "long-short"])
def test_cuts_alone_give_the_same_objective(book):
    m = book.model()
    result = solve(m)
    with m.risk.relaxed():
        pyo.SolverFactory("highs").solve(m)
    assert m.gain() == close(result.objective, 1e-4)


def test_solve_after_separate():
    m = BOOK.model()
    assign(m.x, np.eye(4)[3])
    m.risk.separate()
    assert solve(m).objective == close(BOOK.best())


def test_own_loop_is_not_bound_by_cuts_of_an_earlier_measure():
    m, solver = BOOK.bare(), pyo.SolverFactory("highs")
    m.level = pyo.Param(initialize=0.9, mutable=True)
    m.risk = BOOK.block(m, confidence=m.level)
    solve(m)
    m.level = 0.7
    with m.risk.relaxed():
        solver.solve(m)
        while m.risk.separate():
            solver.solve(m)
    assert m.gain() == close(BOOK.best(tails={0.3: 1}))


def test_a_users_row_among_the_cuts_is_not_dropped_in_silence():
    m = BOOK.model()
    try:
        m.risk.cuts.add(m.x[3] <= 0.1)
        solve(m)
    except InputError as error:
        assert "cuts" in str(error)
    else:
        assert m.x[3].value == close(0.1)


@pytest.mark.parametrize("excess", [0.5, 2.0])
@pytest.mark.parametrize("kind", ["number", "zero", "cancelling"])
def test_it_judges_a_limit_as_a_solve_does(kind, excess):
    """The point is pinned just inside or just outside the tolerance."""
    m = pyo.ConcreteModel()
    m.x, m.big = (
        pyo.Var(initialize=1, bounds=(1, 1)),
        pyo.Var(initialize=1e3, bounds=(1e3, 1e3)),
    )
    limit, offset, scale = {
        "number": (1.0, 0.0, 1.0),
        "zero": (0.0, -1.0, 2e-4),
        "cancelling": (0.0, m.big - 1001, 1e-4 * 2002),
    }[kind]
    m.risk = CVaRConstraint(
        positions=[m.x],
        losses=[[1 + excess * 1e-6 * scale]],
        offset=offset,
        confidence=0.5,
        limit=limit,
    )
    holds = not m.risk.separate()
    assert holds == (excess < 1) == (attempt(m).status == "optimal")
