"""Bound propagation: what linear rows say about the range of each column."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Mask, Sparse, Vector, row_of_each_entry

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
        if not integer.any():
            return np.zeros(len(self.upper), bool)
        owners = row_of_each_entry(self.matrix)[integer[self.matrix.indices]]
        return self.has_one_side & (np.bincount(owners, minlength=len(self.upper)) > 0)


def implied_bounds(
    rows: Rows, lower: Vector, upper: Vector, integer: Mask
) -> tuple[Vector, Vector]:
    """The columns' lower and upper bounds, tightened by what the rows imply.

    Rows that may have a big M are left out, since they are going to change. Integers
    keep their bounds, since those say where such a row is tight.
    """
    matrix, width = rows.matrix, len(lower)
    # Each side is a row "at most", with positive entries on z and then on -z.
    sides = np.append(rows.upper, -rows.lower)
    sides[np.tile(rows.may_have_big_m(integer), 2)] = np.inf
    is_negative, pointers = matrix.data < 0, matrix.indptr
    columns = np.append(
        matrix.indices + width * is_negative, matrix.indices + width * ~is_negative
    )
    pointers = np.append(pointers, pointers[1:] + pointers[-1])
    entries = np.tile(abs(matrix.data), 2), columns, pointers
    both = sparse.csr_array(entries, (len(sides), 2 * width))
    floors, is_real = np.append(lower, -upper), np.tile(~integer, 2)
    for _ in range(PROPAGATIONS):
        before, floors = floors, _propagated(both, sides, floors, is_real)
        if np.array_equal(before, floors):
            break
    return floors[:width], -floors[width:]


def _propagated(rows: Sparse, sides: Vector, floors: Vector, is_real: Mask) -> Vector:
    """The lower bounds of z and of -z, by rows that are at most their ``sides``."""
    is_open, half = np.isinf(floors), len(floors) // 2
    finite = np.where(is_open, 0.0, floors)
    room = sides - rows @ (finite - 1e-12 * abs(finite))
    # Only a term that could take more than its row's room gets a bound from it.
    spans = is_real * np.nan_to_num(-np.roll(floors, half) - floors, posinf=1e300)
    with np.errstate(over="ignore"):
        is_wide = rows.data * spans[rows.indices] > np.repeat(
            room, np.diff(rows.indptr)
        )
    entries = np.flatnonzero(is_wide | is_open[rows.indices])
    row = np.searchsorted(rows.indptr, entries, "right") - 1
    column = rows.indices[entries]
    open_terms = np.bincount(row[is_open[column]], minlength=len(sides))
    is_bounded = (open_terms[row] == is_open[column]) & is_real[column]
    reach = finite[column] + room[row] / rows.data[entries]
    floors = floors.copy()
    np.maximum.at(floors, (column[is_bounded] + half) % len(floors), -reach[is_bounded])
    return floors
