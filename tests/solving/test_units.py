"""The positions do not depend on the units of the data."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from models import METHODS, attempt, close, dot, long_only, long_short, values

from pyomo_cvarcut import solve

BOOK = long_only()
OPTIMUM = BOOK.optimum()
pytestmark = pytest.mark.parametrize("unit", [1e-8, 1e-3, 1e6, 1e12])


def scaled(book, unit):
    return replace(
        book,
        profits=unit * book.profits,
        gain=unit * book.gain,
        limit=unit * book.limit,
    )


def same_positions(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_data_limit_and_objective(unit, method):
    m = scaled(BOOK, unit).model()
    result = solve(m, method=method, verify=True)
    same_positions(values(m.x), OPTIMUM.z)
    assert result.objective == close(unit * OPTIMUM.objective)
    assert result.certificate.gap < 1e-6


def test_data_and_limit_but_not_the_objective(unit):
    m, plain = replace(scaled(BOOK, unit), gain=BOOK.gain).model(), BOOK.model()
    solve(m)
    solve(plain)
    same_positions(values(m.x), OPTIMUM.z)
    assert unit * m.risk.shadow_price() == close(plain.risk.shadow_price())


def test_long_short(unit):
    book = long_short(200, 20)
    assert solve(scaled(book, unit).model()).objective == close(unit * book.best())


@pytest.mark.parametrize("method", METHODS)
def test_variable_limit_and_rows_in_those_units(unit, method):
    book = scaled(BOOK, unit)
    m = book.bare()
    m.worst, m.profit = pyo.Var(), pyo.Var()
    m.risk = book.block(m, limit=m.worst)
    m.define = pyo.Constraint(expr=m.profit == dot(book.gain, m.x))
    m.target = pyo.Constraint(expr=m.profit >= unit * OPTIMUM.objective)
    m.gain.set_value(-m.worst)
    solve(m, method=method)
    assert m.worst.value == close(book.limit)
    assert m.profit.value == close(unit * OPTIMUM.objective)
    same_positions(values(m.x), OPTIMUM.z)


@pytest.mark.parametrize("has_upper_bounds", [False, True])
def test_positions_in_money(unit, has_upper_bounds):
    m = BOOK.model()
    m.x.setub(unit if has_upper_bounds else None)
    m.budget.set_value(sum(m.x.values()) == unit)
    m.cap = unit * BOOK.limit
    solve(m)
    same_positions(values(m.x) / unit, OPTIMUM.z)


def test_one_column_in_other_units(unit):
    sizes = np.array([1, 1, unit, 1, 1, 1])
    m = replace(BOOK, profits=BOOK.profits * sizes, gain=BOOK.gain * sizes).model()
    m.x[2].setub(1 / unit)
    m.budget.set_value(dot(sizes, m.x) == 1)
    solve(m)
    same_positions(values(m.x) * sizes, OPTIMUM.z)


def test_two_blocks_in_different_units(unit):
    m, other = BOOK.model(), long_only(150, seed=1)
    m.stress = scaled(other, unit).block(m, limit=unit * other.limit)
    solve(m)
    same_positions(values(m.x), BOOK.optimum(BOOK.risk(), other.risk()).z)


def test_zero_limit_with_an_offset(unit):
    book = scaled(BOOK, unit)
    m = book.model(offset=book.limit, limit=0)
    solve(m)
    same_positions(values(m.x), OPTIMUM.z)


def test_losses_as_expressions(unit):
    book = scaled(BOOK, unit)
    m = book.bare()
    m.loss = pyo.Var(range(200))
    m.define = pyo.Constraint(
        range(200), rule=lambda m, j: m.loss[j] == dot(-book.profits[j], m.x)
    )
    m.risk = book.block(m, positions=None, losses=m.loss)
    solve(m)
    same_positions(values(m.x), OPTIMUM.z)


def test_limit_just_out_of_reach(unit):
    m = scaled(BOOK, unit).model(limit=0.999 * unit * BOOK.least_risk())
    assert attempt(m).status == "infeasible"


def test_reformulation(unit):
    m = replace(scaled(BOOK, unit), gain=BOOK.gain).model()
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    same_positions(values(m.x), OPTIMUM.z)


@pytest.mark.parametrize("pays_for", ["amount", "worth"])
def test_an_unbounded_model_in_which_nothing_has_a_size(unit, pays_for):
    m = pyo.ConcreteModel()
    m.amount, m.worth = pyo.Var(), pyo.Var()
    m.price = pyo.Constraint(expr=m.worth == unit * m.amount)
    m.goal = pyo.Objective(expr=m.component(pays_for), sense=pyo.maximize)
    assert attempt(m).status == "unbounded"
