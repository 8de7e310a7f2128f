"""Shrinks a big M to what the other terms of its row can reach.

In ``x <= 1e9 * on``, a solver takes ``on = 1e-9`` for zero. If x is at most 1, then
``x <= on`` allows the same integral points, and leaves rounding nothing to exploit.
"""

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector, row_of_each_entry, sum_by
from pyomo_cvarcut._problem.implied_bounds import Rows, implied_bounds
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._reductions.chain import Reduction

#: A coefficient shrinks only by more than this factor, and stays above the least that
#: it could be by this share, which outweighs rounding.
WORTHWHILE = 2.0
SAFETY = 1e-6


class SmallerBigM(Reduction):
    def accepts(self, problem: Problem) -> bool:
        return bool(problem.program.integer.any())

    def apply(self, problem: Problem) -> Problem:
        program = problem.program
        bounds = program.lower, program.upper
        matrix, lower, upper = tightened(program.linear_rows, *bounds, program.integer)
        upper = np.where(program.is_row_curved, program.row_upper, upper)
        return problem.with_program(matrix=matrix, row_lower=lower, row_upper=upper)


def tightened(rows: Rows, lower: Vector, upper: Vector, integer: Mask) -> Rows:
    """Rows that the same integral points satisfy, within the variables' bounds."""
    if not integer[rows.matrix.indices].any():
        return rows
    return _shrunk(rows, *implied_bounds(rows, lower, upper, integer), integer)


def _shrunk(rows: Rows, lower: Vector, upper: Vector, integer: Mask) -> Rows:
    matrix, count = rows.matrix.copy(), len(rows.upper)
    row, column = row_of_each_entry(matrix), matrix.indices
    # Each row is read as "at most".
    signs = np.where(np.isfinite(rows.upper), 1.0, -1.0)
    sides = np.where(signs > 0, rows.upper, -rows.lower)
    data = signs[row] * matrix.data
    tightest = np.where(data > 0, upper[column], lower[column])
    with np.errstate(invalid="ignore"):
        most = data * tightest
        excess = sum_by(row, most, count) - sides
        needed = (1 + SAFETY) * excess + 1e-14 * sum_by(row, abs(most), count)
        is_open = rows.may_have_big_m(integer) & (excess > 0)
        is_big = is_open[row] & integer[column] & (abs(data) > WORTHWHILE * needed[row])
    # With the integer one step from its tightest value, the row holds whatever happens.
    smaller = np.sign(data[is_big]) * needed[row[is_big]]
    sides = sides - sum_by(row[is_big], most[is_big], count)
    sides += sum_by(row[is_big], smaller * tightest[is_big], count)
    matrix.data[is_big] = signs[row[is_big]] * smaller
    return Rows(
        matrix,
        np.where(signs < 0, -sides, rows.lower),
        np.where(signs > 0, sides, rows.upper),
    )
