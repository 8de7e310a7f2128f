"""Bound propagation: what linear rows say about the range of each column."""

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


class Rows(NamedTuple):
    """``lower <= matrix @ z <= upper``, with a CSR matrix."""

    matrix: Sparse
    lower: Vector
    upper: Vector

    @property
    def has_one_side(self) -> Mask:
        return np.isfinite(self.lower) != np.isfinite(self.upper)

    def may_have_big_m(self, integer: Mask) -> Mask:
        """The rows with one side and an integer."""
        owners = row_of_each_entry(self.matrix)[integer[self.matrix.indices]]
        return self.has_one_side & (np.bincount(owners, minlength=len(self.upper)) > 0)


def implied_bounds(
    rows: Rows, lower: Vector, upper: Vector, integer: Mask
) -> tuple[Vector, Vector]:
    """The columns' lower and upper bounds, tightened by what the rows imply.

    Rows that may have a big M are left out, since they are going to change. Integers
    keep their bounds, since those say where such a row is tight.
    """
    matrix, count = rows.matrix, len(rows.upper)
    sides = np.append(rows.upper, -rows.lower)
    row = np.append(first := row_of_each_entry(matrix), first + count)
    column, data = np.tile(matrix.indices, 2), np.append(matrix.data, -matrix.data)
    is_used = (np.tile(~rows.may_have_big_m(integer), 2) & (sides < np.inf))[row]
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
