"""A program in the form that Clarabel takes: ``right - matrix @ z`` lies in cones."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Vector, row_of_each_entry, sum_by
from pyomo_cvarcut._engine.problem import Program

#: The row, the column and the value of each entry of a matrix.
Entries = tuple[Indices, Indices, Vector]


class Cone(NamedTuple):
    """Of ``matrix @ z[columns] + constants``, the first is at least the rest's norm."""

    columns: Indices
    matrix: Vector
    constants: Vector


class ConicDuals(NamedTuple):
    #: d objective / d right-hand side.
    rows: Vector
    #: Where the tangents of the program's squares go with those.
    roots: Vector
    #: For each added cone, the rate at which the objective falls as its head rises.
    cones: Vector


class ConicForm:
    """It is assembled entry by entry, since SciPy's stacking outlasts a small solve.

    Each quadratic row ``|roots|**2 <= room`` becomes a cone. For any radius r, that is
    ``|(room / r - r, 2 * roots)| <= room / r + r``. It keeps most digits where r is
    about the size of the roots. ``radii`` has one for each such row, or one for all.
    """

    def __init__(self, program: Program, radii: Vector | float = 1.0) -> None:
        self._program, matrix, width = program, program.matrix, program.width
        height, squares = len(program.row_upper), program.squares
        owners = np.zeros(0, np.intp) if squares is None else squares.owners
        self._curved, self._cone_of, counts = np.unique(
            owners, return_inverse=True, return_counts=True
        )
        self._radii = radii * np.ones(len(counts))
        lower = np.append(program.row_lower, program.lower)
        upper = np.append(program.row_upper, program.upper)
        is_equal = lower == upper
        is_below = ~is_equal & (upper < np.inf)
        is_below[self._curved] = False
        self._sides = is_equal, is_below, ~is_equal & (lower > -np.inf)
        #: The program's rows, and then a row for each column's bounds.
        self._rows: Entries = (
            np.append(row_of_each_entry(matrix), height + np.arange(width)),
            np.append(matrix.indices, np.arange(width)),
            np.append(matrix.data, np.ones(width)),
        )
        self._entries: list[Entries] = []
        right, self._height = [], 0
        for side, sign in zip(self._sides, (1, 1, -1), strict=True):
            rows = np.flatnonzero(side)
            self._place(rows, self._height + np.arange(len(rows)), sign)
            right.append(upper[rows] if sign > 0 else -lower[rows])
            self._height += len(rows)
        self._counts = [len(part) for part in right]
        self._cones = [
            clarabel.ZeroConeT(self._counts[0]),
            clarabel.NonnegativeConeT(self._height - self._counts[0]),
            *map(clarabel.SecondOrderConeT, (counts + 2).tolist()),
        ]
        self._heads = self._height + np.cumsum(counts + 2) - (counts + 2)
        self._tails = self._height + np.arange(len(owners)) + 2 * (self._cone_of + 1)
        self._height += len(owners) + 2 * len(counts)
        self._right = np.concatenate([*right, np.zeros(len(owners) + 2 * len(counts))])
        self._add_squares()
        self._hessian = _no_hessian(width)
        if program.hessian is not None:
            half = sparse.triu(program.hessian, format="coo")
            entries = half.row, half.col, half.data
            self._hessian = _by_column([entries], (width, width))

    def arguments(self, added: Sequence[Cone] = ()) -> tuple[Any, ...]:
        """Those of ``clarabel.DefaultSolver``, but for its settings."""
        entries, height = list(self._entries), self._height
        for cone in added:
            rows, columns = np.nonzero(cone.matrix)
            values = -cone.matrix[rows, columns]
            entries.append((height + rows, cone.columns[columns], values))
            height += len(cone.constants)
        return (
            self._hessian,
            self._program.cost,
            _by_column(entries, (height, self._program.width)),
            np.concatenate([self._right, *(cone.constants for cone in added)]),
            self._cones + [clarabel.SecondOrderConeT(len(c.constants)) for c in added],
        )

    def duals(self, found: Any, z: Vector, added: Sequence[Cone] = ()) -> ConicDuals:
        """From Clarabel's solution, whose point is z."""
        multipliers, slacks = np.array(found.z), np.array(found.s)
        ends = np.cumsum(self._counts)
        # An interior point leaves a trace of a dual on rows that are plainly slack.
        signed = slice(ends[0], ends[2])
        is_trace = multipliers[signed] < np.minimum(1e-9, 1e-4 * slacks[signed])
        multipliers[signed][is_trace] = 0.0
        duals, parts = np.zeros(len(self._sides[0])), np.split(multipliers, ends)
        for side, sign, part in zip(self._sides, (-1, -1, 1), parts, strict=False):
            duals[side] += sign * part
        rates = (multipliers[self._heads] + multipliers[self._heads + 1]) / self._radii
        rates = np.maximum(rates, 1e-300)
        duals[self._curved] = -rates
        roots = np.zeros(0)
        if self._program.squares is not None:
            # The solution's own roots are only as exact as the root of the gap.
            own = self._program.squares.roots(z)
            roots = -multipliers[self._tails] / rates[self._cone_of]
            roots = np.where(abs(roots - own) <= 1e3 * (abs(own) + 1), roots, own)
        sizes = [self._height, *(len(cone.constants) for cone in added)]
        of_cones = multipliers[np.cumsum(sizes)[:-1]]
        return ConicDuals(duals[: len(self._program.row_upper)], roots, of_cones)

    def radii_at(self, z: Vector) -> Vector:
        """Those that suit points like this one."""
        if self._program.squares is None:
            return self._radii
        roots = self._program.squares.roots(z)
        return np.clip(sum_by(self._cone_of, roots**2) ** 0.5, 1.0, 1e3)

    def _place(self, rows: Indices, places: Indices, factors: Any) -> None:
        """Put these rows, each times its factor, at these places."""
        owners, columns, values = self._rows
        place_of, factor_of = np.zeros((2, len(self._sides[0])))
        place_of[rows], factor_of[rows] = places, factors
        kept = np.flatnonzero(factor_of[owners])
        owners = owners[kept]
        values = factor_of[owners] * values[kept]
        self._entries.append((place_of[owners].astype(np.intp), columns[kept], values))

    def _add_squares(self) -> None:
        if (squares := self._program.squares) is None:
            return
        room = self._program.row_upper[self._curved] / self._radii
        for places, sign in ((self._heads, 1), (self._heads + 1, -1)):
            self._place(self._curved, places, 1 / self._radii)
            self._right[places] = room + sign * self._radii
        factors = squares.factors
        tails = self._tails[row_of_each_entry(factors)]
        self._entries.append((tails, factors.indices, -2 * factors.data))
        self._right[self._tails] = 2 * squares.offsets


@lru_cache(maxsize=1)
def _no_hessian(width: int) -> sparse.csc_array:
    return sparse.csc_array((width, width))


def _by_column(entries: list[Entries], shape: tuple[int, int]) -> sparse.csc_array:
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    order = np.argsort(columns.astype(np.intp) * shape[0] + rows, kind="stable")
    pointers = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return sparse.csc_array((values[order], rows[order], pointers), shape)
