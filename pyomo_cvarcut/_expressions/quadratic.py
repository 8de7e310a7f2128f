"""Multiplies products of linear sums out, and writes convex ones as squares.

Pyomo multiplies term by term, which takes microseconds for each of a covariance's n**2
terms. Here NumPy multiplies all the factors at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Indices,
    Sparse,
    SparseRows,
    Vector,
    ranges,
    row_of_each_entry,
    scaled_rows,
    sum_by,
    widened,
)
from pyomo_cvarcut._expressions.linear import Columns
from pyomo_cvarcut._expressions.sums import Product, Sum
from pyomo_cvarcut._problem.convex_terms import ConvexTerms
from pyomo_cvarcut._problem.convexity import convex_root, is_convex

#: Completing a square may raise a row's bound to this multiple of its size.
MOST_GROWTH = 16.0
#: So few terms are quicker to multiply without arrays. Their least eigenvalue decides,
#: unless it is within this share of the largest from 0.
FEW_TERMS, CLEAR = 100, 1e-4


class Expansion(NamedTuple):
    """Rows ``matrix @ z + constants``, and a product of two columns for each pair.

    It adds to the row of its owner, with its weight. A pair may come more than once.
    """

    matrix: Sparse
    constants: Vector
    owners: Indices = np.zeros(0, np.intp)
    pairs: Indices = np.zeros((0, 2), np.intp)
    weights: Vector = np.zeros(0)

    def diagonal(self) -> tuple[Indices, Indices, Vector]:
        """The row, the column and the weight of each square of one variable."""
        is_square = self.pairs[:, 0] == self.pairs[:, 1]
        width = self.matrix.shape[1]
        keys = self.owners[is_square] * width + self.pairs[is_square, 0]
        keys, places = np.unique(keys, return_inverse=True)
        sums = sum_by(places, self.weights[is_square])
        return *np.divmod(keys[sums != 0], width), sums[sums != 0]


def multiplied_out(
    sums: Sequence[Sum], columns: Columns, name: Callable[[int], str]
) -> Expansion:
    """A row for each sum, without its atoms. ``name`` is as for ``Columns.compile``."""
    matrix, constants = columns.assemble(sums, name)
    if not (products := [each for total in sums for each in total.products]):
        return Expansion(matrix, constants)
    owners = np.repeat(np.arange(len(sums)), [len(total.products) for total in sums])
    (a, a_constants), (b, b_constants) = _factors(products, columns)
    matrix = widened(matrix, len(columns))
    for factors, multiples in ((a, b_constants), (b, a_constants)):
        if multiples.any():
            rows = row_of_each_entry(factors)
            entries = factors.data * multiples[rows], (owners[rows], factors.indices)
            matrix = matrix + sparse.csr_array(entries, matrix.shape)
    constants += sum_by(owners, a_constants * b_constants, len(sums))
    return Expansion(matrix, constants, *_multiplied(a, b, owners))


def are_squares(products: Sequence[Product]) -> bool:
    return all(a is b and weight > 0 for weight, a, b in products)


def are_convex(products: Sequence[Product]) -> bool:
    """Whether their sum is, up to rounding."""
    if are_squares(products):
        return True
    counts = (len(a.variables) * len(b.variables) for _, a, b in products)
    if len(products) <= FEW_TERMS and sum(counts) <= FEW_TERMS:
        values = np.linalg.eigvalsh(_small_hessian(products))
        if abs(values[0]) > CLEAR * abs(values).max():
            return bool(values[0] > 0)
    (a, _), (b, _) = _factors(products, columns := Columns())
    _, pairs, weights = _multiplied(a, b, np.zeros(len(products), np.intp))
    return is_convex(hessian_of(pairs, weights, len(columns)))


def _small_hessian(products: Sequence[Product]) -> Vector:
    columns = Columns()
    entries = [
        (columns.number(u), columns.number(v), weight * p * q)
        for weight, a, b in products
        for u, p in zip(a.variables, a.coefficients, strict=True)
        for v, q in zip(b.variables, b.coefficients, strict=True)
    ]
    half = np.zeros((len(columns), len(columns)))
    for i, j, weight in entries:
        half[i, j] += weight
    return half + half.T


def hessian_of(pairs: Indices, weights: Vector, width: int) -> Sparse:
    """That of ``weights @ z[pairs].prod(axis=1)``."""
    half = sparse.csr_array((weights, pairs.T), (width, width))
    return sparse.csr_array(half + half.T)


def _factors(
    products: Sequence[Product], columns: Columns
) -> list[tuple[SparseRows, Vector]]:
    """The first ones, times their weights, and the second ones, with constants."""
    weights, firsts, seconds = zip(*products, strict=True)
    distinct = Columns()  # A covariance's n**2 products have n factors.
    places = distinct.number_all(firsts + seconds).reshape(2, -1)
    (data, indices, pointers), constants = columns.entries(distinct.variables)
    found, both_scales = [], (np.array(weights), np.ones(len(weights)))
    for rows, scales in zip(places, both_scales, strict=True):
        starts, stops = pointers[rows], pointers[rows + 1]
        kept, counts = ranges(starts, stops), stops - starts
        values = data[kept] * np.repeat(scales, counts)
        factors = SparseRows(values, indices[kept], np.append(0, counts.cumsum()))
        found.append((factors, scales * constants[rows]))
    return found


def _multiplied(
    a: SparseRows, b: SparseRows, owners: Indices
) -> tuple[Indices, Indices, Vector]:
    """The owners, pairs and weights of each row of a times that of b."""
    rows, lengths = row_of_each_entry(a), np.diff(b.indptr)
    width = 1 + max(a.indices.max(), b.indices.max())
    # In long factors the terms coincide, and a product of matrices adds them up.
    is_long = sum_by(owners[rows], lengths[rows]) > 2 * width**2
    found = []
    for owner in np.flatnonzero(is_long):
        first, second = (each.as_csr(width)[owners == owner] for each in (a, b))
        total = first.T @ second.toarray()
        pairs = np.argwhere(total)
        found.append((np.full(len(pairs), owner), pairs, total[total != 0]))
    counts = lengths[rows] * ~is_long[owners[rows]]
    entries = ranges(b.indptr[rows], b.indptr[rows] + counts)
    pairs = np.column_stack([np.repeat(a.indices, counts), b.indices[entries]])
    weights = np.repeat(a.data, counts) * b.data[entries]
    found.append((np.repeat(owners[rows], counts), pairs, weights))
    owners, pairs, weights = map(np.concatenate, zip(*found, strict=True))
    return owners, pairs, weights


def as_squares(rows: Expansion, width: int) -> ConvexTerms | None:
    """Their products, which are convex."""
    if not rows.weights.any():
        return None
    # Each row gets its own copy of its columns, so one factorisation serves all.
    copies = rows.owners[:, None] * width + rows.pairs
    copies, places = np.unique(copies, return_inverse=True)
    root = convex_root(hessian_of(places.reshape(-1, 2), rows.weights / 2, len(copies)))
    row_of_copy, column_of_copy = np.divmod(copies, width)
    owners = row_of_copy[root.indices[root.indptr[:-1]]]
    order = np.argsort(owners, kind="stable")
    root, owners = root[order], owners[order]
    factors = sparse.csr_array(
        (root.data, column_of_copy[root.indices], root.indptr), (len(owners), width)
    )
    return ConvexTerms.squares(factors, np.zeros(len(owners)), owners)


def completed(
    matrix: Sparse, squares: ConvexTerms, upper: Vector
) -> tuple[Sparse, ConvexTerms, Vector]:
    """In ``matrix @ z + squares <= upper``, take linear terms into the squares.

    Multiplied out, a cap on the distance from a benchmark is a small difference of
    large terms. A row is left alone unless all of its terms fit, or if its centre lies
    far off: that would inflate it, and with it the breach that the check allows.
    """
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
    unsigned = replace(squares, matrix=abs(squares.matrix))
    sizes = unsigned.tangents(abs(offsets), count)[0][:count]
    left = sparse.csr_array(abs(matrix - taken) - 1e-10 * sizes)
    fits = sum_by(row_of_each_entry(left), left.data.clip(0), count) == 0
    added = sum_by(owners, offsets**2, count)
    fits &= upper + added <= MOST_GROWTH * abs(upper)
    matrix = scaled_rows(matrix, ~fits * 1.0).copy()
    matrix.eliminate_zeros()
    squares = ConvexTerms.squares(factors, offsets * fits[owners], owners)
    return matrix, squares, upper + added * fits
