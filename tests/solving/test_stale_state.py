"""Nothing that an earlier solve or round left behind can change an answer."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from models import attempt, close, long_only, need, values, worst_breach

from pyomo_cvarcut import InputError, frontier, solve

BOOK = long_only(80, 4)


def test_clearing_the_cuts_makes_a_cold_start_even_if_there_are_none():
    m = long_only(30_000, 10).model()
    cold, limit = solve(m), m.cap.value
    m.cap = 100 * limit
    solve(m)
    assert not len(m.risk.cuts)
    m.risk.cuts.clear()
    m.cap = limit
    again = solve(m)
    assert again.history["objective"].tolist() == cold.history["objective"].tolist()
    assert again.passes == cold.passes


@pytest.mark.parametrize("edit", ["one cell", "one column", "order"])
def test_an_edit_in_place_is_noticed_without_reading_all(edit):
    book = long_only(60_000, 10)
    m = book.model()
    solve(m)
    worst, largest = m.risk.tail().index[0], values(m.x).argmax()
    if edit == "one cell":
        book.profits[worst, largest] = 5.0
    elif edit == "one column":
        book.profits[m.risk.tail().index, largest] *= 0.5
    else:
        book.profits[:] = book.profits[::-1].copy()
    fresh = solve(replace(book, profits=book.profits.copy()).model())
    assert solve(m).objective == close(fresh.objective, 2e-6)


def at_round(number, edit):
    def callback(progress):
        if progress.iteration == number:
            edit()

    return callback


@pytest.mark.parametrize("factor", [0.8, 1.05])
def test_callback_edits_the_scenarios_in_any_round(factor):
    best = replace(BOOK, profits=factor * BOOK.profits).best()
    for number in range(1, solve(BOOK.model()).iterations + 1):
        book = replace(BOOK, profits=BOOK.profits.copy())
        callback = at_round(
            number, lambda a=book.profits: np.multiply(a, factor, out=a)
        )
        assert solve(book.model(), callback=callback).objective == close(best)


def curved():
    m = BOOK.model(limit=9)
    m.most = pyo.Param(initialize=0.9, mutable=True)
    m.weight = pyo.Var(initialize=1)
    m.weight.fix()
    m.squares = pyo.Expression(expr=sum(x**2 for x in m.x.values()))
    m.spread = pyo.Constraint(expr=m.weight * m.squares <= m.most)
    m.gain.set_value(1000 * m.gain.expr + 0.1 * pyo.log(m.x[0] + 0.1))
    m.few = pyo.SOSConstraint(var=m.x, index=[1, 2], sos=2)
    return m


CURVED_EDITS = {
    "relation": lambda m: m.spread.set_value(m.squares <= 0.3),
    "param": lambda m: m.most.set_value(0.3),
    "fixed value": lambda m: m.weight.fix(3),
    "named expression": lambda m: m.squares.set_value(3 * m.squares.expr),
    "objective": lambda m: m.gain.set_value(m.gain.expr + pyo.log(m.x[1] + 0.1)),
    "function": lambda m: m.gain.set_value(
        m.gain.expr.args[0] + pyo.sqrt(m.x[0] + 0.1)
    ),
    "sense": lambda m: m.gain.set_sense(pyo.minimize),
    "sos members": lambda m: m.few.set_items([m.x[0], m.x[1], m.x[3]], [1, 2, 3]),
}


@pytest.mark.parametrize("edit", CURVED_EDITS.values(), ids=CURVED_EDITS)
def test_callback_edits_what_is_not_linear(edit):
    m, edited, solver = curved(), curved(), need("scip_direct")
    edit(edited)
    expected = solve(edited, solver=solver).objective
    assert expected != close(solve(curved(), solver=solver).objective, 1e-4)
    result = solve(m, solver=solver, callback=at_round(1, lambda: edit(m)))
    assert result.objective == close(expected, 1e-5)
    assert worst_breach(m) <= 1e-6


def test_callback_rescales_a_row_and_its_dual_follows():
    m, plain = BOOK.model(), BOOK.model()
    for model in (m, plain):
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(plain)
    doubled = 2 * sum(m.x.values()) == 2
    solve(m, callback=at_round(2, lambda: m.budget.set_value(doubled)))
    assert m.dual[m.budget] == close(plain.dual[plain.budget] / 2)


def test_callback_edits_and_is_then_interrupted():
    m = BOOK.model()

    def callback(progress):
        if progress.violation <= 1e-6:
            m.x.setub(0.2)
            raise KeyboardInterrupt

    result = attempt(m, callback=callback)
    assert (result.status, result.variables) == ("interrupted", "unchanged")


def test_frontier_refuses_a_callback_that_edits_the_scenarios():
    book = replace(BOOK, profits=BOOK.profits.copy())
    m = book.model()
    callback = at_round(1, lambda: np.multiply(book.profits, 0.9, out=book.profits))
    with pytest.raises(InputError, match="may not change"):
        frontier(m, m.risk, points=3, callback=callback, progress=False)


def test_a_callback_that_only_looks_costs_no_round_and_no_pass():
    plain = solve(BOOK.model())
    watched = solve(BOOK.model(), callback=lambda progress: None)
    assert watched.iterations == plain.iterations > 3
    assert watched.passes == plain.passes
