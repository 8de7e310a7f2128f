"""Reads a quadratic expression into arrays.

Pyomo multiplies products out term by term, which takes microseconds for each of a
covariance's n**2 terms. So a long sum of products is read as its linear factors, and
NumPy multiplies those.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import expr

from pyomo_cvarcut._arrays import (
    Indices,
    SparseRows,
    Vector,
    ranges,
    row_of_each_entry,
    sum_by,
)
from pyomo_cvarcut._expressions.linear import (
    Columns,
    Terms,
    linear_terms,
    standard_form,
)
from pyomo_cvarcut._expressions.summands import Summands, number_of, summands

#: Products with fewer terms in all are quicker to leave to Pyomo.
MANY_TERMS = 100


class Quadratic(NamedTuple):
    """``terms + weights @ z[pairs].prod(axis=1)``. A pair may come more than once."""

    terms: Terms
    pairs: Indices = np.zeros((0, 2), np.intp)
    weights: Vector = np.zeros(0)


def quadratic_terms(
    expression: Any, columns: Columns, name: Callable[[], str]
) -> tuple[Quadratic, bool]:
    """Its terms up to the second degree, and whether those are all."""
    if not (found := summands(expression)).others:
        return Quadratic(Terms(*found[:3])), True
    if (quadratic := long_quadratic(found, columns, name)) is not None:
        return quadratic, True
    return _by_pyomo(found, columns, name)


def long_quadratic(
    found: Summands, columns: Columns, name: Callable[[], str]
) -> Quadratic | None:
    """None unless the expression is a quadratic with many terms in products."""
    weights, firsts, seconds, rest = [], [], [], []
    for weight, node in found.others:
        is_product = type(node) is expr.ProductExpression
        is_power = type(node) is expr.PowExpression
        if is_product or (is_power and number_of(node.args[1]) == 2):
            weights.append(weight)
            firsts.append(node.args[0])
            seconds.append(node.args[is_product])
        else:
            rest.append((weight, node))
    lengths = (len(getattr(each, "args", " ")) for each in chain(firsts, seconds))
    if len(firsts) < MANY_TERMS and sum(lengths) < MANY_TERMS:
        return None
    other, is_complete = _by_pyomo(found._replace(others=rest), columns, name)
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
    found: Summands, columns: Columns, name: Callable[[], str]
) -> tuple[Quadratic, bool]:
    (terms, form), number = standard_form(found, name, quadratic=True), columns.number
    columns.number_all(terms.variables)
    pairs = np.array([(number(a), number(b)) for a, b in form.quadratic_vars], np.intp)
    weights = np.array(form.quadratic_coefs, float)
    return Quadratic(terms, pairs.reshape(-1, 2), weights), form.nonlinear_expr is None


def _factors(
    nodes: Sequence[Any], columns: Columns, name: Callable[[], str]
) -> tuple[SparseRows, Vector] | None:
    """Their coefficients and their constants, if all are linear."""
    variables: list[Any] = []
    data: list[float] = []
    pointers, constants = [0], np.zeros(len(nodes))
    for i, node in enumerate(nodes):
        # A covariance has n**2 factors, each a variable or its multiple.
        is_multiple = type(node) is expr.MonomialTermExpression
        factor, base = node.args if is_multiple else (1.0, node)
        if type(factor) is float and id(base) in columns.numbers:
            variables.append(base)
            data.append(factor)
        elif (terms := linear_terms(node, name)) is not None:
            variables += terms.variables
            data += terms.coefficients
            constants[i] = terms.constant
        else:
            return None
        pointers.append(len(data))
    entries = np.array(data, float), columns.number_all(variables), np.array(pointers)
    return SparseRows(*entries), constants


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
