"""A program in the form that Clarabel takes: ``right - matrix @ z`` lies in cones."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Vector, row_of_each_entry
from pyomo_cvarcut._backends.clarabel.term_cones import Entries, TermCones
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._problem.problem import Program


class SecondOrderCone(NamedTuple):
    """Of ``matrix @ z[columns] + constants``, the first is at least the rest's norm."""

    columns: Indices
    matrix: Vector
    constants: Vector


class ConicDuals(NamedTuple):
    #: d objective / d right-hand side.
    rows: Vector
    #: Where the tangents of the program's terms go with those.
    ratios: Vector
    #: For each added cone, the rate at which the objective falls as its head rises.
    cones: Vector


class ConicForm:
    """It is assembled entry by entry, since SciPy's stacking outlasts a small solve.

    The columns of ``term_cones.py`` follow the program's. ``radii`` are for its cones.
    """

    def __init__(self, program: Program, radii: Vector | float = 1.0) -> None:
        self._program, matrix, width = program, program.matrix, program.width
        height, self._cost = len(program.row_upper), program.cost
        lower = np.append(program.row_lower, program.lower)
        upper = np.append(program.row_upper, program.upper)
        is_equal = lower == upper
        self._sides = (
            is_equal,
            ~is_equal & (upper < np.inf),
            ~is_equal & (lower > -np.inf),
        )
        # The program's rows, and then a row for each column's bounds.
        parts: list[Entries] = [
            (row_of_each_entry(matrix), matrix.indices, matrix.data),
            (height + np.arange(width), np.arange(width), np.ones(width)),
        ]
        self._terms = terms = program.terms and TermCones(program.terms, radii)
        if terms:
            own = np.flatnonzero(terms.owners != OBJECTIVE)
            parts.append((terms.owners[own], width + own, terms.weights[own]))
            costs = terms.weights * (terms.owners == OBJECTIVE)
            self._cost = np.append(program.cost, costs)
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        self._entries: list[Entries] = []
        right, self._height = [], 0
        for side, sign in zip(self._sides, (1, 1, -1), strict=True):
            kept, places = side[rows], self._height + np.cumsum(side) - 1
            self._entries.append(
                (places[rows[kept]], columns[kept], sign * values[kept])
            )
            right.append(upper[side] if sign > 0 else -lower[side])
            self._height += len(right[-1])
        self._ends = np.cumsum([len(part) for part in right])
        self._cones = [
            clarabel.ZeroConeT(len(right[0])),
            clarabel.NonnegativeConeT(self._height - len(right[0])),
        ]
        if terms:
            rows, columns, values = terms.entries
            self._entries.append((self._height + rows, columns, -values))
            self._cones += terms.cones
            self._height += len(terms.constants)
            right.append(terms.constants)
        self._right, size = np.concatenate(right), len(self._cost)
        self._hessian = _no_hessian(size)
        if program.hessian is not None:
            half = sparse.triu(program.hessian, format="coo")
            self._hessian = _by_column([(half.row, half.col, half.data)], (size, size))

    def arguments(self, added: Sequence[SecondOrderCone] = ()) -> tuple[Any, ...]:
        """Those of ``clarabel.DefaultSolver``, but for its settings."""
        entries, height = list(self._entries), self._height
        for cone in added:
            rows, columns = np.nonzero(cone.matrix)
            values = -cone.matrix[rows, columns]
            entries.append((height + rows, cone.columns[columns], values))
            height += len(cone.constants)
        return (
            self._hessian,
            self._cost,
            _by_column(entries, (height, len(self._cost))),
            np.concatenate([self._right, *(cone.constants for cone in added)]),
            self._cones + [clarabel.SecondOrderConeT(len(c.constants)) for c in added],
        )

    def point(self, found: Any) -> Vector:
        """The program's columns in Clarabel's solution."""
        return np.array(found.x[: self._program.width])

    def duals(
        self, found: Any, z: Vector, added: Sequence[SecondOrderCone] = ()
    ) -> ConicDuals:
        """From Clarabel's solution, whose point is z."""
        multipliers, slacks, ends = np.array(found.z), np.array(found.s), self._ends
        # An interior point leaves a trace of a dual on rows that are plainly slack.
        signed = slice(ends[0], ends[2])
        is_trace = multipliers[signed] < np.minimum(1e-9, 1e-4 * slacks[signed])
        multipliers[signed][is_trace] = 0.0
        duals, parts = np.zeros(len(self._sides[0])), np.split(multipliers, ends)
        for side, sign, part in zip(self._sides, (-1, -1, 1), parts, strict=False):
            duals[side] += sign * part
        ratios = self._terms.ratios(parts[-1], z) if self._terms else np.zeros(0)
        sizes = [self._height, *(len(cone.constants) for cone in added)]
        of_cones = multipliers[np.cumsum(sizes)[:-1]]
        return ConicDuals(duals[: len(self._program.row_upper)], ratios, of_cones)

    def radii_at(self, z: Vector) -> Vector | float:
        """Those that suit points like this one."""
        return self._terms.radii_at(z) if self._terms else 1.0


@lru_cache(maxsize=1)
def _no_hessian(width: int) -> sparse.csc_array:
    return sparse.csc_array((width, width))


def _by_column(entries: list[Entries], shape: tuple[int, int]) -> sparse.csc_array:
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    order = np.argsort(columns.astype(np.intp) * shape[0] + rows, kind="stable")
    pointers = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return sparse.csc_array((values[order], rows[order], pointers), shape)
