"""Chooses units for the master's rows and objective, once its columns have theirs.

Solvers have absolute tolerances and drop tiny coefficients, so the same model in other
units would get another answer.
"""

import numpy as np

from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    power_of_two,
    row_of_each_entry,
)
from pyomo_cvarcut._engine.master.indicator_rows import TOO_BIG, indicator_entries

#: Sizes within this factor of 1 are left alone. Where a solver gets curved terms as
#: expressions, they magnify it.
HARMLESS = 256.0
HARMLESS_IF_CURVED = 8.0
#: No scaled row keeps a coefficient larger than this.
LARGEST_COEFFICIENT = 1e6
#: One large term of the objective may not push most others below this.
SMALLEST_USUAL_COST = 1e-4


def split_sides(lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The floor and the ceiling of each range, or 0 where it has none.

    The floor is its distance from 0, which the terms have to reach. The ceiling is the
    nearest other side that is not 0. They need never come near that.
    """
    floors = np.maximum(0.0, np.maximum(lower, -upper))
    sides = abs(np.array([lower, upper]))
    ceilings = np.where(sides > floors, sides, np.inf).min(axis=0)
    return floors, np.where(ceilings < np.inf, ceilings, 0.0)


def row_units(
    matrix: Sparse, integer: Mask, has_one_side: Mask
) -> tuple[Vector, Vector]:
    """What to divide each row of a CSR matrix by, and a typical term's size after that.

    Integers are exact, so a row's typical term is a continuous one where it has any.
    """
    count, sizes = matrix.shape[0], np.abs(matrix.data)
    owners, largest = row_of_each_entry(matrix), np.zeros(count)
    typical = nearest_one(owners, sizes * ~integer[matrix.indices], count)
    typical = np.where(typical > 0, typical, nearest_one(owners, sizes, count))
    typical[typical == 0] = 1.0
    is_held = ~indicator_entries(matrix, TOO_BIG * typical, integer, has_one_side)
    np.maximum.at(largest, owners[is_held], sizes[is_held])
    units = power_of_two(np.maximum(typical, largest / LARGEST_COEFFICIENT))
    return units, typical / units


def objective_unit(sizes: Vector, at_most: float) -> float:
    """What to divide an objective by, given the sizes of its coefficients."""
    sizes = abs(sizes)
    typical = nearest_one(np.zeros(len(sizes), np.intp), sizes, 1)[0] or 1.0
    if len(terms := np.sort(sizes[sizes > 0])):
        typical = min(typical, terms[(len(terms) - 1) // 2] / SMALLEST_USUAL_COST)
    least = sizes.max() / LARGEST_COEFFICIENT
    return float(power_of_two(max(min(typical, at_most), least)))


def nearest_one(owners: Indices, sizes: Vector, count: int) -> Vector:
    """For each owner, the point of its sizes' range that is nearest to 1, or else 0."""
    owners, sizes = owners[sizes > 0], sizes[sizes > 0]
    least, most = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(least, owners, sizes)
    np.maximum.at(most, owners, sizes)
    return np.minimum(np.maximum(1.0, least), most)
