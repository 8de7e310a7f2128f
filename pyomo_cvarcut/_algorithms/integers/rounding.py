"""What the rows say about making a point integral."""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Vector, row_of_each_entry
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.problem import Problem, Program

#: A value this close to an integer counts as one, for rounding's purposes.
NEAR = 1e-7


class Rounder:
    """For *switches*: integers in no limit or term, as ``on`` in ``x <= on``.

    A relaxation leaves them anywhere that their rows allow, so their values say little.
    Rows of integers alone, the *counts*, say which way they had better go.
    """

    def __init__(self, problem: Problem) -> None:
        self._program = program = problem.program
        self._is_switch = program.integer.copy()
        for limit in problem.limits:
            self._is_switch[limit.columns] = False
            self._is_switch &= limit.room.coefficients == 0
        if program.terms is not None:
            self._is_switch[program.terms.matrix.indices] = False
        matrix = program.matrix
        self._is_count = abs(matrix) @ ~program.integer == 0
        self._is_count &= ~program.is_row_curved
        sides = 1.0 * np.isfinite(program.row_upper) - np.isfinite(program.row_lower)
        pressure = (sides * self._is_count) @ matrix.sign()
        self._prefers_less = np.where(program.cost, program.cost, pressure) >= 0
        rows = row_of_each_entry(matrix)
        kept = self._is_switch[matrix.indices] & ~self._is_count[rows]
        kept &= (matrix.data != 0) & ~program.is_row_curved[rows]
        self._entries = rows[kept], matrix.indices[kept], matrix.data[kept]
        self._counts = sparse.csc_array(matrix[self._is_count])

    def read(self, z: Vector, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The point with each switch as far as it can go its way, and a rounded one.

        In that one, each switch takes a value that its rows allow, if there is any.
        """
        least, most = self._ranges(z, lower, upper)
        ends = np.where(self._prefers_less, least, most)
        eased = np.where(self._is_switch & np.isfinite(ends), ends, z)
        inward = np.where(
            self._prefers_less, np.ceil(eased - NEAR), np.floor(eased + NEAR)
        )
        fits = self._is_switch & (inward >= least - NEAR) & (inward <= most + NEAR)
        return eased, np.where(fits, inward, feasibility.rounded(self._program, eased))

    def fewest_changes(self, integral: Vector, columns: Indices, values: Vector) -> int:
        """How many of the columns, in order, must take these values for counts to hold.

        All of them, if no number will do.
        """
        counts, program = self._counts, self._program
        lower = program.row_lower[self._is_count] - NEAR
        upper = program.row_upper[self._is_count] + NEAR
        sums = counts @ integral
        for done, (j, value) in enumerate(zip(columns, values, strict=True)):
            if ((lower <= sums) & (sums <= upper)).all():
                return done
            own = slice(counts.indptr[j], counts.indptr[j + 1])
            sums[counts.indices[own]] += counts.data[own] * (value - integral[j])
        return len(columns)

    def _ranges(self, z: Vector, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """Where each switch could go alone, if it were not for the counts."""
        program, (rows, columns, sizes) = self._program, self._entries
        sums = (program.matrix @ z)[rows]
        down = np.minimum(program.row_lower[rows] - sums, 0) / sizes
        up = np.maximum(program.row_upper[rows] - sums, 0) / sizes
        least, most = lower.copy(), upper.copy()
        np.maximum.at(least, columns, z[columns] + np.minimum(down, up))
        np.minimum.at(most, columns, z[columns] + np.maximum(down, up))
        return least, most


def split_for_rounding(
    program: Program, z: Vector, lower: Vector, upper: Vector
) -> tuple[int, float] | None:
    """Where to branch when a point is all but integral, yet no good once rounded.

    Gives the integer that is most to blame, and the top of the lower part of its range.
    None if no integer that the bounds leave open can be blamed.
    """
    integral = feasibility.rounded(program, z)
    is_open = program.integer & (lower < upper)
    found = feasibility.breaches(program, integral)
    broken = np.where(found.rows > feasibility.FEASIBILITY, found.rows, 0.0)
    # Some solvers round the integers themselves, so exact ones are suspects too.
    blame = is_open * (broken @ abs(program.matrix)) * (abs(z - integral) + 1e-12)
    if not blame.any() and feasibility.breaches(program, z).are_tolerable:
        blame = is_open * abs(z - integral)
    if not blame.any():
        return None
    column = int(np.argmax(blame))
    return column, float(np.clip(np.floor(z[column]), lower[column], upper[column] - 1))
