"""Rows whose M is too big for any solver, such as ``x <= 1e12 * on``.

Solvers answer them wrongly or crash. So the master holds such a row without its switch,
and with as much room as the switch's bounds allow. That is exact once it is fixed.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Mask, Sparse, Vector, row_of_each_entry
from pyomo_cvarcut._problem.problem import Program


def indicator_entries(
    matrix: Sparse, most: Vector, integer: Mask, has_one_side: Mask
) -> Mask:
    """The entries of a CSR matrix that are alone in exceeding their row's ``most``."""
    if not integer.any():
        return np.zeros(matrix.nnz, bool)
    rows = row_of_each_entry(matrix)
    is_huge = integer[matrix.indices] & (abs(matrix.data) > most[rows])
    counts = np.bincount(rows[is_huge], minlength=len(most))
    return is_huge & (has_one_side & (counts == 1))[rows]


class IndicatorRows:
    """``program`` is the given one without them, and ``rows`` is where they were."""

    def __init__(self, program: Program, too_big: float) -> None:
        lower, upper, matrix = program.row_lower, program.row_upper, program.matrix
        has_one_side = np.isfinite(lower) != np.isfinite(upper)
        most = too_big * program.row_floors
        found = indicator_entries(matrix, most, program.integer, has_one_side)
        self.rows, self.program = row_of_each_entry(matrix)[found], program
        self._columns, self._sizes = matrix.indices[found], matrix.data[found]
        self._sides = lower[self.rows], upper[self.rows]
        if found.any():
            matrix, lower, upper = matrix.copy(), lower.copy(), upper.copy()
            matrix.data[found] = 0.0
            matrix.eliminate_zeros()
            lower[self.rows], upper[self.rows] = self.sides(
                program.lower, program.upper
            )
            self.program = replace(
                program, matrix=matrix, row_lower=lower, row_upper=upper
            )

    def sides(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The bounds of the rows that go with these bounds of the columns."""
        ends = self._sizes * np.array([lower[self._columns], upper[self._columns]])
        return self._sides[0] - ends.max(axis=0), self._sides[1] - ends.min(axis=0)
