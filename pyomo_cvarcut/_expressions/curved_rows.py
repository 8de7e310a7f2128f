"""Rows with quadratics or convex terms, and the engine's terms for them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Indices,
    Sparse,
    Vector,
    row_of_each_entry,
    sum_by,
)
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.components import sides_of
from pyomo_cvarcut._expressions.linear import Columns, Terms
from pyomo_cvarcut._expressions.products import Quadratic, quadratic_terms
from pyomo_cvarcut._expressions.trees import function_name
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._problem.convexity import convex_root, is_convex
from pyomo_cvarcut._problem.curves import CURVES, Curve

#: Completing a square may raise a row's bound to this multiple of its size.
MOST_GROWTH = 16.0


class Term(NamedTuple):
    """As in the engine's ``convex_terms.py``."""

    curve: Curve
    exponent: float
    weight: float
    argument: Terms
    divisor: Terms


class CurvedRow(NamedTuple):
    """``terms + weights @ z[pairs].prod(axis=1) + curved <= upper``

    At its bound, that changes ``rate / divisor`` times as fast as the ``label`` does,
    if that is a constraint.
    """

    label: Any
    terms: Terms
    pairs: Indices = np.zeros((0, 2), np.intp)
    weights: Vector = np.zeros(0)
    curved: Sequence[Term] = ()
    upper: float = 0.0
    rate: float = 1.0
    #: A Pyomo expression, or None for 1.
    divisor: Any = None
    #: Only if the row has turned out to be linear.
    lower: float = -np.inf
    #: As ``Summands`` has it.
    fixed_size: float = 0.0

    @property
    def is_linear(self) -> bool:
        return not (self.curved or (len(self.weights) and self.weights.any()))

    def as_written(self) -> "CurvedRow":
        """A linear one, with the side that its constraint has."""
        if self.rate == 1:
            return self
        terms, upper = self.terms.times(1 / self.rate), self.upper / self.rate
        lower, upper = (upper, np.inf) if self.rate < 0 else (-np.inf, upper)
        return CurvedRow(self.label, terms, lower=lower, upper=upper)

    @property
    def is_convex(self) -> bool:
        if not len(self.weights):
            return True
        if (self.pairs[:, 0] == self.pairs[:, 1]).all() and (self.weights >= 0).all():
            return True
        used, places = np.unique(self.pairs, return_inverse=True)
        half = sparse.csr_array(
            (self.weights, places.reshape(-1, 2).T), (len(used),) * 2
        )
        return is_convex(sparse.csr_array(half + half.T))


class QuadraticRows(NamedTuple):
    """``matrix @ z + squares <= upper``"""

    matrix: Sparse
    squares: ConvexTerms | None
    upper: Vector


def read_quadratic(
    constraint: Any, columns: Columns, form: Quadratic | None = None
) -> CurvedRow | None:
    """The constraint, if it has one side and is a quadratic or the root of one.

    ``form`` is its body, if that has been read already.
    """
    if constraint.ctype is not pyo.Constraint:
        return None
    lower, body, upper = sides_of(constraint)
    if np.isinf(lower) == np.isinf(upper):
        return None
    rate, upper = (1.0, upper) if np.isinf(lower) else (-1.0, -lower)
    factor, radicand = _as_root(body)
    if radicand is not None and rate * factor > 0 and upper > 0:
        rate, upper, body = (
            2 * rate * upper / factor**2,
            (upper / factor) ** 2,
            radicand,
        )
    sign = 1.0 if body is radicand else rate
    if form is None:
        form, is_quadratic = quadratic_terms(body, columns, constraint.__str__)
        if not is_quadratic:
            return None
    terms, pairs, weights = form
    if not np.isfinite(weights).all():
        raise InputError(f"The constraint {constraint.name} holds NaN or infinity.")
    terms = terms.times(sign)
    return CurvedRow(constraint, terms, pairs, sign * weights, (), upper, rate)


def _as_root(body: Any) -> tuple[float, Any]:
    """A factor and a radicand, if the expression is a multiple of a square root."""
    factor = 1.0
    while hasattr(body, "args") and not isinstance(body, expr.SumExpression):
        constants = [a for a in body.args if pyo.is_fixed(a)]
        if body.is_named_expression_type():
            body = body.expr
        elif isinstance(body, expr.ProductExpression) and len(constants) == 1:
            factor *= float(pyo.value(constants[0]))
            body = next(a for a in body.args if a is not constants[0])
        elif (
            isinstance(body, expr.PowExpression)
            and constants
            and constants[0] is body.args[1]
        ):
            return factor, body.args[0] if pyo.value(constants[0]) == 0.5 else None
        else:
            return factor, body.args[0] if function_name(body) == "sqrt" else None
    return factor, None


def pure_squares(rows: list[CurvedRow]) -> tuple[Indices, Indices, Vector]:
    """The row, the column and the weight of each square of one variable."""
    owners, pairs, weights = _all_products(rows)
    is_square = (pairs[:, 0] == pairs[:, 1]) & (weights != 0)
    return owners[is_square], pairs[is_square, 0], weights[is_square]


def _all_products(rows: list[CurvedRow]) -> tuple[Indices, Indices, Vector]:
    """The row of each product, its two columns and its weight."""
    owners = np.repeat(np.arange(len(rows)), [len(row.pairs) for row in rows])
    pairs = np.vstack([row.pairs for row in rows])
    return owners, pairs, np.concatenate([row.weights for row in rows])


def terms_of(
    rows: list[CurvedRow], objective: CurvedRow, columns: Columns
) -> ConvexTerms | None:
    """In the user's units. Their owners are places among these rows."""
    owned = [*enumerate(rows), (OBJECTIVE, objective)]
    owners = [owner for owner, row in owned for _ in row.curved]
    if not (curved := [term for _, row in owned for term in row.curved]):
        return None
    curves, exponents, weights, arguments, divisors = zip(*curved, strict=True)
    if not np.isfinite(weights).all():
        raise InputError("A convex term is multiplied by NaN or infinity.")
    inputs = columns.assemble(
        [*arguments, *divisors], lambda i: "A function's argument"
    )
    kinds = np.array([CURVES.index(curve) for curve in curves])
    numbers = np.array(exponents, float), np.array(weights, float)
    return ConvexTerms(kinds, *numbers, np.array(owners), *inputs)


def as_squares(rows: list[CurvedRow], matrix: Sparse, upper: Vector) -> QuadraticRows:
    """Their products, which are convex, beside their linear parts."""
    # Each row gets its own copy of its columns, so one factorisation serves all.
    width = matrix.shape[1]
    owners, pairs, weights = _all_products(rows)
    if not weights.any():
        return QuadraticRows(matrix, None, upper)
    copies, places = np.unique(owners[:, None] * width + pairs, return_inverse=True)
    half = sparse.csr_array((weights / 2, places.reshape(-1, 2).T), (len(copies),) * 2)
    root = convex_root(sparse.csr_array(half + half.T))
    row_of_copy, column_of_copy = np.divmod(copies, width)
    owners = row_of_copy[root.indices[root.indptr[:-1]]]
    order = np.argsort(owners, kind="stable")
    root, owners = root[order], owners[order]
    factors = sparse.csr_array(
        (root.data, column_of_copy[root.indices], root.indptr), (len(owners), width)
    )
    squares = ConvexTerms.squares(factors, np.zeros(len(owners)), owners)
    return QuadraticRows(matrix, squares, upper)


def completed(rows: QuadraticRows) -> QuadraticRows:
    """Take a row's linear terms into its squares, where all of them fit.

    Multiplied out, a cap on the distance from a benchmark is a small difference of
    large terms. A centre that lies far off is left alone: it would inflate the row,
    and with it the breach that the gate allows.
    """
    matrix, squares, upper = rows
    if squares is None:
        return rows
    factors, owners, count = squares.arguments, squares.owners, len(upper)
    of_entries = row_of_each_entry(factors)
    rows_of_entries = owners[of_entries]
    linear = np.asarray(matrix[rows_of_entries, factors.indices]).ravel()
    copies = rows_of_entries * matrix.shape[1] + factors.indices
    places = np.unique(copies, return_inverse=True)[1]
    diagonal = sum_by(places, factors.data**2)[places]
    # With ones on the diagonal the factors are mostly orthogonal, and this is exact.
    shares = factors.data / np.where(diagonal > 0, diagonal, 1.0)
    offsets = sum_by(of_entries, shares * linear)
    offsets /= sum_by(of_entries, 2 * shares * factors.data)
    taken = squares.tangents(offsets, count)[0][:count]
    sizes = replace(squares, matrix=abs(squares.matrix)).tangents(abs(offsets), count)[
        0
    ]
    left = sparse.csr_array(abs(matrix - taken) - 1e-10 * sizes[:count])
    fits = sum_by(row_of_each_entry(left), left.data.clip(0), count) == 0
    added = sum_by(owners, offsets**2, count)
    fits &= upper + added <= MOST_GROWTH * abs(upper)
    matrix = sparse.csr_array(sparse.diags_array(~fits * 1.0) @ matrix)
    matrix.eliminate_zeros()
    squares = ConvexTerms.squares(factors, offsets * fits[owners], owners)
    return QuadraticRows(matrix, squares, upper + added * fits)
