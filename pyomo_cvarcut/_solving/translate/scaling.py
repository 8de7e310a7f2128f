"""Chooses units for the master's columns and rows.

Solvers have absolute tolerances and drop tiny coefficients, so the same model in other
units gets another answer. Scaling by the model's own evidence removes that. Wherever
the evidence is mixed or mild, the user's units stay.
"""

import numpy as np

from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Matrix,
    Vector,
    power_of_two,
    row_of_each_entry,
    sum_by,
)
from pyomo_cvarcut._engine.master.indicator_rows import TOO_BIG, indicator_entries

#: Sizes within this factor of 1 are left alone.
HARMLESS = 256.0
#: No scaled row keeps a coefficient larger than this.
LARGEST_COEFFICIENT = 1e6
#: One large term of the objective may not push most others below this.
SMALLEST_USUAL_COST = 1e-4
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
    # A big M says little about the variable that it switches, so its row comes last.
    is_switch = (integer & ~positions)[matrix.indices]
    is_plain = sum_by(row_of_each_entry(matrix), is_switch * 1.0, len(constants)) == 0
    units = integer.astype(float)
    stages = [(positions, False), (np.ones(len(units), bool), False), (positions, True)]
    if not is_plain.all():
        plain = matrix[is_plain], constants[is_plain]
        units = _infer(*plain, lower, upper, units, stages[:2])
    return _rounded(_infer(matrix, constants, lower, upper, units, stages))


def _infer(
    matrix: Matrix,
    constants: Vector,
    lower: Vector,
    upper: Vector,
    units: Vector,
    stages: list[tuple[Mask, bool]],
) -> Vector:
    """Fill in units that are 0. A stage seeds some columns, by evidence or with 1."""
    row, column, size = row_of_each_entry(matrix), matrix.indices, abs(matrix.data)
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

    for seeds, guess in stages:
        if units.all():
            break
        found = np.ones(len(units)) if guess else suggested(units, use_bounds=True)
        units = np.where(seeds & (units == 0), found, units)
        for _ in range(0 if units.all() else 8):
            spread = np.where(units > 0, units, suggested(units))
            if np.array_equal(spread, units):
                break
            units = spread
    return units


def row_units(
    matrix: Matrix, integer: Mask, has_one_side: Mask
) -> tuple[Vector, Vector]:
    """What to divide each row of a CSR matrix by, and a typical term's size after that.

    Integers are exact, so a row's typical term is a continuous one where it has any.
    """
    count, sizes = matrix.shape[0], abs(matrix.data)
    owners, largest = row_of_each_entry(matrix), np.zeros(count)
    typical = _nearest_one(owners, sizes * ~integer[matrix.indices], count)
    typical = np.where(typical > 0, typical, _nearest_one(owners, sizes, count))
    typical[typical == 0] = 1.0
    is_held = ~indicator_entries(matrix, TOO_BIG * typical, integer, has_one_side)
    np.maximum.at(largest, owners[is_held], sizes[is_held])
    units = power_of_two(np.maximum(typical, largest / LARGEST_COEFFICIENT))
    return units, typical / units


def objective_unit(sizes: Vector) -> float:
    """What to divide an objective by, given the sizes of its terms."""
    sizes = abs(sizes)
    typical = _nearest_one(np.zeros(len(sizes), np.intp), sizes, 1)[0] or 1.0
    if len(terms := np.sort(sizes[sizes > 0])):
        typical = min(typical, terms[(len(terms) - 1) // 2] / SMALLEST_USUAL_COST)
    return float(power_of_two(max(typical, sizes.max() / LARGEST_COEFFICIENT)))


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
