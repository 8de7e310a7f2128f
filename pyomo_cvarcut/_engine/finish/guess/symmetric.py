"""Solves the dense symmetric systems of the interior-point method."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from pyomo_cvarcut._arrays import Indices, Vector

#: Up to this size, SciPy solves without waking its threads.
LARGEST_UNTHREADED = 300
#: From this many on, eliminating the diagonal part first pays.
FEWEST_ELIMINATED = 32


def symmetric_solver(matrix: Vector, diagonal: Indices) -> Callable[[Vector], Vector]:
    """A function that solves with the matrix, which is diagonal at the given places."""
    if len(diagonal) < FEWEST_ELIMINATED:
        return _solver(matrix)
    rest = np.setdiff1d(np.arange(len(matrix)), diagonal)
    pivots, cross = matrix[diagonal, diagonal], matrix[np.ix_(rest, diagonal)]
    solve_rest = _solver(matrix[np.ix_(rest, rest)] - (cross / pivots) @ cross.T)

    def solve(right: Vector) -> Vector:
        solved = np.empty(len(right))
        solved[rest] = solve_rest(right[rest] - cross @ (right[diagonal] / pivots))
        solved[diagonal] = (right[diagonal] - solved[rest] @ cross) / pivots
        return solved

    return solve


def _solver(matrix: Vector) -> Callable[[Vector], Vector]:
    if len(matrix) > LARGEST_UNTHREADED:
        # NumPy and SciPy each bring a BLAS whose waiting threads slow the other's down.
        return partial(np.linalg.solve, matrix)
    return lambda right: lapack.dsysv(matrix.T, right, lwork=64 * len(matrix))[2]
