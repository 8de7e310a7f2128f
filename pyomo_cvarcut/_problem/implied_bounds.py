"""Bound propagation: what linear rows say about the range of each column."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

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
        if not integer.any():
            return np.zeros(len(self.upper), bool)
        owners = row_of_each_entry(self.matrix)[integer[self.matrix.indices]]
        return self.has_one_side & (np.bincount(owners, minlength=len(self.upper)) > 0)

    def ends_of_last_columns(self, z: Vector, is_held: Mask) -> tuple[Indices, Vector]:
        """Each column that is alone open in a row, and its values at the sides."""
        matrix, owners = self.matrix, row_of_each_entry(self.matrix)
        is_open = ~is_held[matrix.indices] & (matrix.data != 0)
        is_last = is_open & (np.bincount(owners, is_open, matrix.shape[0]) == 1)[owners]
        rooms = np.array([self.lower, self.upper]) - matrix @ np.where(is_held, z, 0.0)
        return matrix.indices[is_last], rooms[:, owners[is_last]] / matrix.data[is_last]


def split_sides(lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The floor and the ceiling of each range, or 0 where it has none.

    The floor is its distance from 0, which the terms have to reach. The ceiling is the
    nearest other side that is not 0. They need never come near that.
    """
    floors = np.maximum(0.0, np.maximum(lower, -upper))
    sides = abs(np.array([lower, upper]))
    ceilings = np.where(sides > floors, sides, np.inf).min(axis=0)
    return floors, np.where(ceilings < np.inf, ceilings, 0.0)


def row_ranges(matrix: Sparse, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The least and the most that each row can be within the columns' bounds."""
    bounds = np.array([lower, upper])[:, matrix.indices]
    ends = matrix.data * np.where(matrix.data != 0, bounds, 0.0)
    owners, count = row_of_each_entry(matrix), matrix.shape[0]
    least, most = np.minimum(*ends), np.maximum(*ends)
    return sum_by(owners, least, count), sum_by(owners, most, count)


def implied_bounds(
    rows: Rows, lower: Vector, upper: Vector, integer: Mask
) -> tuple[Vector, Vector]:
    """The columns' lower and upper bounds, tightened by what the rows imply.

    Rows that may have a big M are left out, since they are going to change. Integers
    keep their bounds, since those say where such a row is tight.
    """
    matrix, width = rows.matrix, len(lower)
    # Each side is a row "at most", with positive entries on z and then on -z.
    sides = np.where(rows.may_have_big_m(integer), np.inf, [rows.upper, -rows.lower])
    is_negative, sizes, pointers = matrix.data < 0, abs(matrix.data), matrix.indptr
    columns = [matrix.indices + width * each for each in (is_negative, ~is_negative)]
    pointers = np.concatenate([pointers, pointers[1:] + pointers[-1]])
    entries = np.concatenate([sizes, sizes]), np.concatenate(columns), pointers
    both = sparse.csr_array(entries, (sides.size, 2 * width))
    floors = np.array([lower, -upper])
    for _ in range(PROPAGATIONS):
        before, floors = floors, _propagated(both, sides.ravel(), floors, integer)
        if (before == floors).all():
            break
    return floors[0], -floors[1]


def _propagated(rows: Sparse, sides: Vector, floors: Vector, integer: Mask) -> Vector:
    """The lower bounds of z and of -z, by rows that are at most their ``sides``."""
    is_open = np.isinf(floors).ravel()
    finite = np.where(is_open, 0.0, floors.ravel())
    room = sides - rows @ (finite - 1e-12 * abs(finite))
    rooms = room.repeat(rows.indptr[1:] - rows.indptr[:-1])
    # Only a term that could take more than its row's room gets a bound from it.
    spans = -(floors + floors[::-1]).ravel()
    (entries,) = (rows.data * spans[rows.indices] > rooms).nonzero()
    row, column = rows.indptr.searchsorted(entries, "right") - 1, rows.indices[entries]
    open_terms = np.bincount(row[is_open[column]], minlength=len(sides))
    side, variable = np.divmod(column, len(integer))
    is_bounded = (open_terms[row] == is_open[column]) & ~integer[variable]
    reach = finite[column] + rooms[entries] / rows.data[entries]
    is_alone = rows.indptr[row + 1] - rows.indptr[row] == 1  # Then nothing is rounded.
    reach = np.where(is_alone, sides[row] / rows.data[entries], reach)
    floors = floors.copy()
    np.maximum.at(floors, (1 - side, variable), np.where(is_bounded, -reach, -np.inf))
    return floors
