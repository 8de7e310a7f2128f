"""Shrinks a big M to what the other terms of its row can reach.

In ``x <= 1e9 * on``, a solver takes ``on = 1e-9`` for zero. If x is at most 1, then
``x <= on`` allows the same integral points, and leaves rounding nothing to exploit.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    row_of_each_entry,
    sum_by,
)

#: How often bounds are passed on from row to row.
PROPAGATIONS = 3
#: A coefficient shrinks only by more than this factor, and stays above the least that
#: it could be by this share, which outweighs rounding.
WORTHWHILE = 2.0
SAFETY = 1e-6


class Rows(NamedTuple):
    """``lower <= matrix @ z <= upper``, with a CSR matrix."""

    matrix: Sparse
    lower: Vector
    upper: Vector

    @property
    def has_one_side(self) -> Mask:
        return np.isfinite(self.lower) != np.isfinite(self.upper)


def tightened(rows: Rows, lower: Vector, upper: Vector, integer: Mask) -> Rows:
    """Rows that the same integral points satisfy, within the variables' bounds."""
    if not integer[rows.matrix.indices].any():
        return rows
    return _shrunk(rows, *implied_bounds(rows, lower, upper, integer), integer)


def implied_bounds(
    rows: Rows, lower: Vector, upper: Vector, integer: Mask
) -> tuple[Vector, Vector]:
    """The bounds that follow from rows which are not going to change.

    Integers keep theirs, since those say where a row is tight.
    """
    matrix, count = rows.matrix, len(rows.upper)
    sides = np.append(rows.upper, -rows.lower)
    row = np.append(first := row_of_each_entry(matrix), first + count)
    column, data = np.tile(matrix.indices, 2), np.append(matrix.data, -matrix.data)
    is_used = (np.tile(~_may_shrink(rows, integer), 2) & (sides < np.inf))[row]
    entries = row[is_used], column[is_used], data[is_used]
    for _ in range(PROPAGATIONS):
        before = lower, upper
        lower, upper = _propagated(*entries, sides, lower, upper, integer)
        if all(map(np.array_equal, before, (lower, upper))):
            break
    return lower, upper


def _propagated(
    row: Indices,
    column: Indices,
    data: Vector,
    sides: Vector,
    lower: Vector,
    upper: Vector,
    integer: Mask,
) -> tuple[Vector, Vector]:
    """By the entries of rows that are at most their ``sides``."""
    least = data * np.where(data > 0, lower[column], upper[column])
    is_open = np.isinf(least)
    least[is_open] = 0.0
    others = sum_by(row, least, len(sides))[row] - least
    others -= 1e-12 * sum_by(row, abs(least), len(sides))[row]
    others[np.bincount(row[is_open], minlength=len(sides))[row] > is_open] = -np.inf
    reach = (sides[row] - others) / data
    lower, upper, is_real = lower.copy(), upper.copy(), ~integer[column]
    np.minimum.at(upper, column[is_real & (data > 0)], reach[is_real & (data > 0)])
    np.maximum.at(lower, column[is_real & (data < 0)], reach[is_real & (data < 0)])
    return lower, upper


def _shrunk(rows: Rows, lower: Vector, upper: Vector, integer: Mask) -> Rows:
    matrix, count = rows.matrix.copy(), len(rows.upper)
    row, column = row_of_each_entry(matrix), matrix.indices
    # Each row is read as "at most".
    signs = np.where(np.isfinite(rows.upper), 1.0, -1.0)
    sides = np.where(signs > 0, rows.upper, -rows.lower)
    data = signs[row] * matrix.data
    tightest = np.where(data > 0, upper[column], lower[column])
    with np.errstate(invalid="ignore"):
        most = data * tightest
        excess = sum_by(row, most, count) - sides
        needed = (1 + SAFETY) * excess + 1e-14 * sum_by(row, abs(most), count)
        is_open = _may_shrink(rows, integer) & (excess > 0)
        is_big = is_open[row] & integer[column] & (abs(data) > WORTHWHILE * needed[row])
    # With the integer one step from its tightest value, the row holds whatever happens.
    smaller = np.sign(data[is_big]) * needed[row[is_big]]
    sides = sides - sum_by(row[is_big], most[is_big], count)
    sides += sum_by(row[is_big], smaller * tightest[is_big], count)
    matrix.data[is_big] = signs[row[is_big]] * smaller
    return Rows(
        matrix,
        np.where(signs < 0, -sides, rows.lower),
        np.where(signs > 0, sides, rows.upper),
    )


def _may_shrink(rows: Rows, integer: Mask) -> Mask:
    owners = row_of_each_entry(rows.matrix)[integer[rows.matrix.indices]]
    return rows.has_one_side & (np.bincount(owners, minlength=len(rows.upper)) > 0)
