"""Quadratics with many terms, which are read without Pyomo multiplying them out."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cvarcut import InputError, solve
from pyomo_cvarcut._expressions.convex.reader import Reader
from pyomo_cvarcut._expressions.linear import Columns
from pyomo_cvarcut._expressions.quadratic import multiplied_out

COUNT = 15
MATRIX = np.random.default_rng(0).normal(size=(COUNT, COUNT))
ROWS = MATRIX.tolist()


def dot(row, terms):
    return sum(c * term for c, term in zip(row, terms, strict=True))


def by_rows(m):
    return sum(
        x * dot(row, m.x.values()) for x, row in zip(m.x.values(), ROWS, strict=True)
    )


def named(m):
    m.part = pyo.Expression(expr=by_rows(m))
    return -(m.part / 4) * m.p + m.x[0] - 3


SPELLINGS = {
    "by rows": by_rows,
    "by cells": lambda m: sum(MATRIX[i, j] * m.x[i] * m.x[j] for i in m.x for j in m.x),
    "squares": lambda m: sum((dot(row, m.x.values()) - 1) ** 2 for row in ROWS),
    "Params": lambda m: sum(
        (m.p * m.x[i] + 1) * dot(ROWS[i], [m.p * x for x in m.x.values()]) for i in m.x
    ),
    "fixed": lambda m: by_rows(m) + m.held * dot(ROWS[0], m.x.values()) + m.held**2,
    "named": named,
    "bare variables": lambda m: sum(m.x[i] * sum(m.x.values()) for i in m.x) / m.p,
}


def model():
    m = pyo.ConcreteModel()
    m.x, m.held = pyo.Var(range(COUNT), bounds=(-1, 1)), pyo.Var()
    m.p = pyo.Param(initialize=1.5, mutable=True)
    m.held.fix(2.0)
    return m


@pytest.mark.parametrize("spelling", SPELLINGS.values(), ids=SPELLINGS)
def test_it_has_the_value_that_pyomo_gives(spelling):
    expression, columns = spelling(m := model()), Columns()
    total = Reader().read(expression)
    matrix, constants, _, pairs, weights = multiplied_out([total], columns, str)
    z = np.random.default_rng(1).normal(size=COUNT)
    for variable, number in zip(columns.variables, z, strict=True):
        variable.set_value(number, skip_validation=True)
    (linear,) = matrix @ z + constants
    assert total.is_quadratic
    assert m.held not in columns
    assert linear + weights @ z[pairs].prod(axis=1) == pytest.approx(
        pyo.value(expression)
    )


@pytest.mark.parametrize(
    "other", [lambda m: m.x[0] * m.x[1] * m.x[2], lambda m: pyo.exp(m.x[0])]
)
def test_with_any_other_term_it_is_no_quadratic(other):
    m = model()
    assert not Reader().read(by_rows(m) + other(m)).is_quadratic


def test_products_with_fixed_variables_stay_linear():
    m = model()
    m.row = pyo.Constraint(
        expr=sum(m.held * dot(row, m.x.values()) for row in ROWS) <= 0
    )
    m.only = pyo.Constraint(range(1, COUNT), rule=lambda m, i: m.x[i] == 0)
    m.goal = pyo.Objective(expr=-MATRIX[:, 0].sum() * m.x[0])
    assert solve(m).objective == pytest.approx(0)


def test_a_fixed_variable_without_a_value_is_named():
    m = model()
    m.goal = pyo.Objective(expr=SPELLINGS["fixed"](m))
    m.held.value = None
    with pytest.raises(InputError, match="The objective"):
        solve(m)
