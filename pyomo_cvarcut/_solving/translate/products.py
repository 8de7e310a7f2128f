"""Reads a quadratic expression into arrays.

Pyomo multiplies products out term by term, which takes microseconds for each of a
covariance's n**2 terms. So a long sum of products is read as its linear factors, and
NumPy multiplies those.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import expr
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.expr.numvalue import NumericValue, value

from pyomo_cvarcut._arrays import (
    Indices,
    SparseRows,
    Vector,
    ranges,
    row_of_each_entry,
    sum_by,
)
from pyomo_cvarcut._component.linear import Columns, Terms, linear_terms, standard_form

#: Products with fewer terms in all are quicker to leave to Pyomo.
MANY_TERMS = 100
NUMBERS = {float, int, np.float64}


class Quadratic(NamedTuple):
    """``terms + weights @ z[pairs].prod(axis=1)``. A pair may come more than once."""

    terms: Terms
    pairs: Indices = np.zeros((0, 2), np.intp)
    weights: Vector = np.zeros(0)


class _Parts(NamedTuple):
    """``sum(weights * firsts * seconds) + sum(rest)``"""

    weights: list[float]
    firsts: list[Any]
    seconds: list[Any]
    rest: list[Any]


def quadratic_terms(
    expression: Any, columns: Columns, name: Callable[[], str]
) -> tuple[Quadratic, bool]:
    """Its terms up to the second degree, and whether those are all."""
    if (found := long_quadratic(expression, columns, name)) is not None:
        return found, True
    return _by_pyomo(expression, columns, name)


def long_quadratic(
    expression: Any, columns: Columns, name: Callable[[], str]
) -> Quadratic | None:
    """None unless the expression is a quadratic with many terms in products."""
    weights, firsts, seconds, rest = _parts(expression)
    lengths = (len(getattr(each, "args", " ")) for each in chain(firsts, seconds))
    if len(firsts) < MANY_TERMS and sum(lengths) < MANY_TERMS:
        return None
    other, is_complete = _by_pyomo(expr.SumExpression([0.0, *rest]), columns, name)
    return (
        _with_products(other, weights, firsts, seconds, columns, name)
        if is_complete
        else None
    )


def multiplied(
    products: Sequence[tuple[float, Any, Any]],
    terms: Terms,
    columns: Columns,
    name: Callable[[], str],
) -> Quadratic:
    """The terms, plus each weight times its two linear expressions."""
    if not products:
        return Quadratic(terms)
    weights, firsts, seconds = zip(*products, strict=True)
    found = _with_products(Quadratic(terms), weights, firsts, seconds, columns, name)
    assert found is not None
    return found


def _with_products(
    other: Quadratic,
    weights: Sequence[float],
    firsts: Sequence[Any],
    seconds: Sequence[Any],
    columns: Columns,
    name: Callable[[], str],
) -> Quadratic | None:
    """None unless all factors are linear."""
    left, right = (_factors(side, columns, name) for side in (firsts, seconds))
    if left is None or right is None:
        return None
    (a, a_constants), (b, b_constants), scales = left, right, np.array(weights, float)
    a = a._replace(data=a.data * scales[row_of_each_entry(a)])
    a_constants, width = scales * a_constants, len(columns)
    linear = sum_by(a.indices, a.data * b_constants[row_of_each_entry(a)], width)
    linear += sum_by(b.indices, b.data * a_constants[row_of_each_entry(b)], width)
    used = np.flatnonzero(linear).tolist()
    terms = Terms(
        [*other.terms.variables, *(columns.variables[j] for j in used)],
        [*other.terms.coefficients, *linear[used].tolist()],
        other.terms.constant + a_constants @ b_constants,
    )
    pairs, products = _multiplied(a, b)
    return Quadratic(
        terms, np.vstack([other.pairs, pairs]), np.append(other.weights, products)
    )


def _by_pyomo(
    expression: Any, columns: Columns, name: Callable[[], str]
) -> tuple[Quadratic, bool]:
    form, number = standard_form(expression, name, quadratic=True), columns.number
    terms = Terms(form.linear_vars, form.linear_coefs, form.constant)
    for variable in terms.variables:
        number(variable)
    pairs = np.array([(number(a), number(b)) for a, b in form.quadratic_vars], np.intp)
    weights = np.array(form.quadratic_coefs, float)
    return Quadratic(terms, pairs.reshape(-1, 2), weights), form.nonlinear_expr is None


def _parts(expression: Any) -> _Parts:
    """Takes sums and multiples apart, down to the products of two expressions."""
    parts, waiting = _Parts([], [], [], []), [(1.0, expression)]
    while waiting:
        weight, node = waiting.pop()
        kind = type(node)
        is_product = kind is expr.ProductExpression
        if is_product and (factor := _number(node.args[0])):
            waiting.append((weight * factor, node.args[1]))
        elif is_product and (factor := _number(node.args[1])):
            waiting.append((weight * factor, node.args[0]))
        elif is_product or (kind is expr.PowExpression and _number(node.args[1]) == 2):
            parts.weights.append(weight)
            parts.firsts.append(node.args[0])
            parts.seconds.append(node.args[is_product])
        elif kind is expr.SumExpression:
            waiting += [(weight, term) for term in reversed(node.args)]
        elif kind is expr.NegationExpression:
            waiting.append((-weight, node.args[0]))
        elif kind is expr.DivisionExpression and (factor := _number(node.args[1])):
            waiting.append((weight / factor, node.args[0]))
        elif isinstance(node, NamedExpressionData) and node.expr is not None:
            waiting.append((weight, node.expr))
        else:
            parts.rest.append(node if weight == 1 else weight * node)
    return parts


def _number(node: Any) -> float:
    """The value of a number or of an expression in Params, or else 0."""
    if type(node) in NUMBERS:
        return float(node)
    if not isinstance(node, NumericValue) or node.is_potentially_variable():
        return 0.0
    found = value(node, exception=False)
    return float(found) if type(found) in NUMBERS else 0.0


def _factors(
    nodes: Sequence[Any], columns: Columns, name: Callable[[], str]
) -> tuple[SparseRows, Vector] | None:
    """Their coefficients and their constants, if all are linear."""
    indices: list[int] = []
    data: list[float] = []
    pointers, constants = [0], np.zeros(len(nodes))
    for i, node in enumerate(nodes):
        if (plain := _plain_terms(node, columns)) is not None:
            numbers, coefficients = plain
        elif (terms := linear_terms(node, name)) is not None:
            numbers, coefficients = (
                [*map(columns.number, terms.variables)],
                terms.coefficients,
            )
            constants[i] = terms.constant
        else:
            return None
        indices += numbers
        data += coefficients
        pointers.append(len(data))
    rows = SparseRows(
        np.array(data, float), np.array(indices, np.intp), np.array(pointers)
    )
    return rows, constants


def _plain_terms(
    node: Any, columns: Columns
) -> tuple[list[int], Sequence[float]] | None:
    """Its columns and coefficients, if it is made of numbers times known columns."""
    known, kind = columns.numbers, type(node)
    if id(node) in known:
        return [known[id(node)]], (1.0,)
    if kind is expr.MonomialTermExpression:
        coefficient, variable = node.args
        is_plain = type(coefficient) in NUMBERS and id(variable) in known
        return ([known[id(variable)]], (coefficient,)) if is_plain else None
    if kind is not expr.LinearExpression:
        return None
    # Any other kind of term than a number times a known column raises one of these.
    with suppress(AttributeError, KeyError, ValueError):
        coefficients, variables = zip(*map(attrgetter("args"), node.args), strict=True)
        if set(map(type, coefficients)) <= NUMBERS:
            return [*map(known.__getitem__, map(id, variables))], coefficients
    return None


def _multiplied(a: SparseRows, b: SparseRows) -> tuple[Indices, Vector]:
    """The pairs and the weights of the sum of each row of a times that of b."""
    owners, lengths = row_of_each_entry(a), np.diff(b.indptr)
    width = 1 + max(a.indices.max(initial=0), b.indices.max(initial=0))
    if lengths[owners].sum() > 2 * width**2:  # Long factors, whose terms coincide.
        total = a.as_csr(width).T @ b.as_csr(width).toarray()
        return np.argwhere(total), total[total != 0]
    entries = ranges(b.indptr[owners], b.indptr[owners + 1])
    firsts, weights = (np.repeat(each, lengths[owners]) for each in (a.indices, a.data))
    return np.column_stack([firsts, b.indices[entries]]), np.asarray(
        weights * b.data[entries]
    )
