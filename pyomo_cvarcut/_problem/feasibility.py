"""The algorithms' feasibility check, of a scaled program's rows and bounds.

A solver's word is not enough. Its tolerances apply to its own scaling, and an integer
that is off by 1e-9 can buy a whole position through a big-M row.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import lsqr

from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Vector,
    row_of_each_entry,
    scaled_columns,
    sum_by,
)
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._problem.status import Status, Stop

#: How far a point may break a row or bound, relative to the size of its terms.
FEASIBILITY = 1e-6
#: An integer this close to a whole number needs no branching.
INTEGRALITY = 1e-9


def fractional(z: Vector, integer: Mask, lower: Vector, upper: Vector) -> Indices:
    """The integer columns that are not integral, once z is moved within the bounds."""
    inside = np.clip(z, lower, upper)
    return np.flatnonzero(integer & (abs(inside - np.round(z)) > INTEGRALITY))


class Breaches(NamedTuple):
    """By how much a point breaks each part of a program, relatively."""

    rows: Vector
    nonlinear: Vector
    bounds: Vector

    @property
    def worst(self) -> float:
        return float(max(part.max(initial=0.0) for part in self))

    @property
    def are_tolerable(self) -> bool:
        return self.worst <= FEASIBILITY


def rounded(program: Program, z: Vector) -> Vector:
    """The point as it would be written to the model."""
    return np.where(program.integer, np.round(z), z) + 0.0


def breaches(program: Program, z: Vector) -> Breaches:
    """At a point whose integers count as exact."""
    values, sizes = row_sums(program, z)
    exact = program.matrix @ (z * program.integer)
    excess = np.maximum(
        (program.row_lower - exact) - values, values - (program.row_upper - exact)
    )
    outside = np.maximum(program.lower - z, z - program.upper)
    return Breaches(
        rows=excess / sizes,
        nonlinear=program.nonlinear.breaches(z) if program.nonlinear else np.zeros(0),
        bounds=outside / np.where(program.integer, 1, np.maximum(1, abs(z))),
    )


def row_sums(program: Program, z: Vector) -> tuple[Vector, Vector]:
    """Each row's value without its integers, and the size that a breach is relative to.

    Integers are no part of that size either, so a large M excuses nothing.
    """
    matrix, count = program.matrix, len(program.row_upper)
    rows = row_of_each_entry(matrix)
    parts = matrix.data * (z * ~program.integer)[matrix.indices]
    values, sizes = sum_by(rows, parts, count), sum_by(rows, abs(parts), count)
    if (terms := program.terms) is not None:
        curved = terms.values(z)
        values += terms.by_owner(curved, count)[:OBJECTIVE]
        sizes += terms.by_owner(abs(curved), count)[:OBJECTIVE]
    return values, np.maximum(program.row_floors, sizes)


def onto_bounds(program: Program, z: Vector) -> Vector:
    """An interior point, moved onto the bounds that it is within rounding of."""
    reach = np.full(len(z), 1e-8)
    if (terms := program.terms) is not None:  # A logarithm needs its little room.
        reach[terms.positive_inputs[0].indices] = 0.0
    for bound in (program.lower, program.upper):
        z = np.where(abs(z - bound) < reach, bound, z)
    return z


def projected(program: Program, z: Vector, *, leaves_bounds: bool = True) -> Vector:
    """A point near z that is more likely to pass. Convex terms are not heeded.

    Each of a few steps is the least that mends the broken rows, and moves a column in
    proportion to its distance from its bounds.
    """
    for _ in range(3):
        z = np.clip(z, program.lower, program.upper)
        values = program.matrix @ z
        lacking = np.clip(values, program.row_lower, program.row_upper) - values
        lacking *= ~program.is_row_curved
        if abs(lacking).max(initial=0.0) < 1e-12:
            break
        is_held = (lacking != 0) | (program.row_lower == program.row_upper)
        room = np.minimum(np.minimum(z - program.lower, program.upper - z), 1.0)
        room += leaves_bounds * 1e-3 * (room.mean() or 1.0)
        rows = scaled_columns(program.matrix[is_held], room)
        z = z + room * lsqr(rows, lacking[is_held], iter_lim=50)[0]
    return np.clip(z, program.lower, program.upper)


def nearest_zero(program: Program) -> Vector:
    """About the least point that passes. Under a budget, it has equal positions."""
    return projected(program, np.zeros(program.width))


def require_feasible(
    program: Program, z: Vector, tolerance: float = FEASIBILITY
) -> None:
    """Raise ``Stop`` unless the point passes."""
    if (found := breaches(program, z)).worst <= tolerance:
        return
    nonlinear = program.nonlinear.constraints if program.nonlinear else ()
    kind = int(np.argmax([part.max(initial=0.0) for part in found]))
    labels = (program.row_labels, nonlinear, program.column_labels)[kind]
    place = int(np.argmax(found[kind]))
    name = labels[place] if place < len(labels) else "a row of the search"
    raise Stop(
        Status.error,
        f"The solver's answer breaks {'the bounds of ' * (kind == 2)}{name} by "
        f"{found.worst:.1e} (relative). Tighten the solver's feasibility tolerance, "
        "narrow the range of the numbers there, or choose a solver that supports this "
        "kind of constraint.",
    )
