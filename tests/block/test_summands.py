"""Linear expressions are read as Pyomo reads them, however they are written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn

from pyomo_cvarcut import InputError
from pyomo_cvarcut._expressions.linear import Columns


def model():
    m = pyo.ConcreteModel()
    m.x, m.held = pyo.Var(range(4)), pyo.Var(initialize=1.5)
    m.held.fix()
    m.p = pyo.Param(range(3), initialize={0: 0, 1: -2, 2: 0.25}, mutable=True)
    m.named = pyo.Expression(pyo.Any)
    return m


def drawn(m, rng, depth):
    numbers = [2, -0.5, np.float64(3), m.held, m.p[1], m.p[2], m.p[1] * m.p[2] + 1]
    numbers += [m.held**2, pyo.exp(m.p[2]), m.held + 1]
    number = numbers[rng.integers(len(numbers))]
    if not depth:
        return [*m.x.values(), number][rng.integers(5)]
    first, second = (drawn(m, rng, rng.integers(depth)) for _ in "ab")
    m.named[key := len(m.named)] = first
    shapes = [first + second, first - second, -first, number * first, first * number]
    shapes += [first / number, m.p[0] * first + second, m.named[key] + second]
    return shapes[rng.integers(len(shapes))]


def test_drawn_expressions():
    m, rng, columns = model(), np.random.default_rng(0), Columns()
    expressions = [drawn(m, rng, 5) for _ in range(300)]
    columns.number_all(list(m.x.values()))
    matrix, constants = columns.compile(expressions, str)
    for expression, row, constant in zip(
        expressions, matrix.toarray(), constants, strict=True
    ):
        form, expected = generate_standard_repn(expression), np.zeros(4)
        expected[[x.index() for x in form.linear_vars]] = form.linear_coefs
        assert np.allclose([*row, constant], [*expected, form.constant], 1e-12)


def test_a_term_that_is_multiplied_by_zero_is_not_read():
    m, columns = model(), Columns()
    columns.compile([m.p[0] * m.x[0] + m.p[0] * pyo.sin(m.x[1]) + m.x[2]], str)
    assert [x.name for x in columns.variables] == ["x[2]"]


def test_columns_are_numbered_in_the_order_in_which_they_are_met():
    m, columns = model(), Columns()
    columns.number(m.x[2])
    numbers = columns.number_all([m.x[3], m.x[2], m.x[3], m.x[0]] * 100)
    assert numbers.tolist() == [1, 0, 1, 2] * 100
    assert [x.index() for x in columns.variables] == [2, 3, 0]


def test_nesting_may_be_deeper_than_pythons_stack():
    m = model()
    wealth = m.x[0]
    for _ in range(3000):
        wealth = 1.001 * (wealth + m.x[1])
    assert Columns().compile([wealth], str).matrix[0, 0] == pytest.approx(1.001**3000)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda m: m.unset * m.x[0], "cannot be evaluated"),
        (lambda m: m.x[0] / m.p[0], "cannot be evaluated"),
        (lambda m: m.x[0] * m.x[1], "is not linear"),
        (lambda m: float("nan") * m.x[0], "holds NaN"),
    ],
)
def test_errors_name_the_expression(term, cause):
    m = model()
    m.unset = pyo.Param(mutable=True)
    with pytest.raises(InputError, match=f"The row {cause}"):
        Columns().compile([2 * m.x[3] + term(m)], lambda i: "The row")
