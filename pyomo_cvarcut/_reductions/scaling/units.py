"""Chooses units for the rows and the objective, once the columns have theirs."""

import numpy as np

from pyomo_cvarcut._algorithms.master.indicator_rows import indicator_entries
from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    power_of_two,
    row_of_each_entry,
    uneven_shares,
)
from pyomo_cvarcut._backends.base import TOO_BIG
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._problem.curves import SQUARE
from pyomo_cvarcut._problem.problem import NonlinearParts, Program

#: No scaled row keeps a coefficient larger than this.
LARGEST_COEFFICIENT = 1e6
#: Nor does the objective, unless an answer has shown that its largest are idle.
LARGEST_SHOWN_COST = 1e12
#: One large term of the objective may not push most others below this.
SMALLEST_USUAL_COST = 1e-4


def units_of_rows(program: Program) -> tuple[Vector, Vector]:
    """As :func:`row_units`. A curved row with no linear term has its cap's size."""
    matrix, upper, terms = program.matrix, program.row_upper, program.terms
    has_one_side = np.isfinite(program.row_lower) != np.isfinite(upper)
    units, floors = row_units(matrix, program.integer, has_one_side)
    if terms is None:
        return units, floors
    steepest, least_cap = np.zeros((2, len(upper) + 1))
    np.maximum.at(steepest, terms.owners, terms.weights)
    # Terms such as logarithms may cancel, so a tiny cap says nothing of them.
    owners = terms.owners[~terms.has_curve(SQUARE)]
    least_cap[owners] = 1e-4 * steepest[owners]
    is_curved = program.is_row_curved
    steepest = np.where(
        is_curved & (steepest[:OBJECTIVE] > 0), steepest[:OBJECTIVE], units
    )
    caps = np.where((upper > least_cap[:OBJECTIVE]) & (upper < np.inf), upper, steepest)
    is_pure = is_curved & (np.diff(matrix.indptr) == 0)
    floors = np.where(is_curved, np.minimum(floors, steepest / units), floors)
    return np.where(is_pure, power_of_two(caps), units), np.where(is_pure, 1.0, floors)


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


def nonlinear_factors(nonlinear: NonlinearParts, z: Vector, integer: Mask) -> Vector:
    """Each as its tangent at z would be scaled. A small cap, as on a variance, is 2."""
    count = len(nonlinear.constraints)
    units, _ = row_units(nonlinear.slopes(z), integer, np.zeros(count, bool))
    sides = nonlinear.side_sizes / 2
    is_small = (sides > 0) & (sides < units)
    return 1 / power_of_two(np.where(is_small, np.maximum(sides, 1e-8 * units), units))


def typical_point(lower: Vector, upper: Vector, near: Vector | None = None) -> Vector:
    """For scaled columns: uneven, and off the bounds, where slopes are 0 or none."""
    shares = len(lower) * uneven_shares(len(lower)) / 2
    wanted, margin = shares, shares / 2
    if near is not None:
        wanted, margin = near * (1 - shares / 3), shares / 1000
    margin = margin * np.minimum(upper - lower, 1.0)
    return np.clip(wanted, lower + margin, upper - margin)


def objective_unit(coefficients: Vector, shown: float = 0.0) -> float:
    """What to divide an objective by. An answer may have ``shown`` its size."""
    sizes = abs(coefficients)
    typical = shown or nearest_one(np.zeros(len(sizes), np.intp), sizes, 1)[0] or 1.0
    if len(terms := np.sort(sizes[sizes > 0])):
        typical = min(typical, terms[(len(terms) - 1) // 2] / SMALLEST_USUAL_COST)
    least = sizes.max() / (LARGEST_SHOWN_COST if shown else LARGEST_COEFFICIENT)
    return float(power_of_two(max(typical, least)))


def nearest_one(owners: Indices, sizes: Vector, count: int) -> Vector:
    """For each owner, the point of its sizes' range that is nearest to 1, or else 0."""
    owners, sizes = owners[sizes > 0], sizes[sizes > 0]
    least, most = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(least, owners, sizes)
    np.maximum.at(most, owners, sizes)
    return np.minimum(np.maximum(1.0, least), most)
