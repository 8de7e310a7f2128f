"""Chooses units for the master's columns and rows.

Solvers have absolute tolerances and drop tiny coefficients, so the same model in other
units gets another answer. Scaling by the model's own evidence removes that. Wherever
the evidence is mixed or mild, the user's units stay.
"""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Matrix, Vector, power_of_two

#: Sizes within this factor of 1 are left alone.
HARMLESS = 256.0
#: No scaled row keeps a coefficient larger than this.
LARGEST_COEFFICIENT = 1e6
#: Bounds from here on mean "no bound", as in HiGHS.
INFINITE = 1e20


def column_units(
    matrix: Matrix,
    constants: Vector,
    lower: Vector,
    upper: Vector,
    positions: Mask,
    integer: Mask,
) -> Vector:
    """A typical size for each variable.

    ``matrix`` and ``constants`` hold the sizes of the rows' terms. Positions take their
    size from bounds and constants. The others take it from the terms they balance.
    """
    entries = sparse.coo_array(matrix)
    row, column, size = entries.row, entries.col, abs(entries.data)
    reach = np.maximum(abs(lower), abs(upper))
    bound = np.where(reach < INFINITE, reach, np.minimum(abs(lower), abs(upper)))
    bounded = np.flatnonzero((bound > 0) & (bound < INFINITE))

    def suggested(units: Vector, use_bounds: bool = False) -> Vector:
        """From the largest known term of each row. It is 0 where nothing is known."""
        largest = constants.copy()
        np.maximum.at(largest, row, size * units[column])
        owners, sizes = column, largest[row] / size
        if use_bounds:
            owners, sizes = np.append(owners, bounded), np.append(sizes, bound[bounded])
        found = _nearest_one(owners, sizes, len(units))
        return np.where(reach > 0, np.minimum(found, reach), found)

    units = integer.astype(float)
    everything = np.ones(len(units), bool)
    for seeds, guess in ((positions, False), (everything, False), (positions, True)):
        if units.all():
            break
        found = np.ones(len(units)) if guess else suggested(units, use_bounds=True)
        units = np.where(seeds & (units == 0), found, units)
        for _ in range(8):
            spread = np.where(units > 0, units, suggested(units))
            if np.array_equal(spread, units):
                break
            units = spread
    return _rounded(units)


def row_units(matrix: Matrix) -> Vector:
    """What to divide each row of a CSR matrix by."""
    count, sizes = matrix.shape[0], abs(matrix.data)
    owners = np.repeat(np.arange(count), np.diff(matrix.indptr))
    largest = np.zeros(count)
    np.maximum.at(largest, owners, sizes)
    units = np.maximum(
        _nearest_one(owners, sizes, count), largest / LARGEST_COEFFICIENT
    )
    return power_of_two(np.where(units > 0, units, 1.0))


def _nearest_one(owners: Indices, sizes: Vector, count: int) -> Vector:
    """For each owner, the point of its sizes' range that is nearest to 1, or else 0."""
    owners, sizes = owners[sizes > 0], sizes[sizes > 0]
    least, most = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(least, owners, sizes)
    np.maximum.at(most, owners, sizes)
    return np.minimum(np.maximum(1.0, least), most)


def _rounded(units: Vector) -> Vector:
    is_extreme = (units > HARMLESS) | ((units > 0) & (units < 1 / HARMLESS))
    return power_of_two(np.where(is_extreme, units, 1.0))
