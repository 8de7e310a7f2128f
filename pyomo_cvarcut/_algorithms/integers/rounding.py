"""What the rows say about making a point integral."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Vector,
    largest_entries,
    row_of_each_entry,
    scaled_columns,
)
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.implied_bounds import row_ranges
from pyomo_cvarcut._problem.narrowing import propagated
from pyomo_cvarcut._problem.problem import Problem, Program

#: A value this close to an integer counts as one, for rounding's purposes.
NEAR = 1e-6
#: Switches that share a row make room for each other, so they are eased so often.
EASINGS = 3
#: A row with more entries belongs to no single position.
MAX_SHORT_ROW = 6


class RoundedPoint(NamedTuple):
    """A point with whole integers, near a relaxed one."""

    point: Vector
    #: The integers that the relaxed point has as good as decided.
    decided: Indices
    #: Those that are to be fixed next, in order. The rest can wait.
    queue: Indices
    #: The switches whose fees the relaxed point hardly pays, the least paid first.
    dear: Indices
    #: Whether the counts have turned switches, and there are no other integers.
    is_capped: bool


class Rounder:
    """Knows three parts of a program.

    A *switch* is an integer that is no position, as ``on`` in ``x <= on``. A *link* is
    such a row, which ties it to other columns. A *count* is a row of integers alone.
    A relaxation leaves a switch anywhere that its links allow, so its value says
    little. Its cost, or else the counts, say which way it had better go.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.program = problem, (program := problem.program)
        matrix, terms = program.matrix, program.terms
        self.is_switch = program.integer.copy()
        is_priced = np.zeros(program.width, bool)
        #: What a step of each column does to the losses, relative to the others.
        self._sizes = np.full(program.width, 1e-9)
        for limit in problem.limits:
            self.is_switch[limit.columns] = False
            is_priced |= limit.room.coefficients != 0
            self._sizes += limit.column_sizes / (limit.unit or 1.0)
        if terms is not None:
            self.is_switch[terms.arguments.indices] = False
            is_priced[terms.divisors.indices] = True
        is_linear = ~program.is_row_curved
        is_link = (abs(matrix) @ self.is_switch > 0) & is_linear
        is_link &= abs(matrix) @ ~self.is_switch > 0
        is_count = (abs(matrix) @ ~program.integer == 0) & is_linear & ~is_link
        self.is_short = short_rows(program)
        #: The links of a single position.
        self.is_own_link = is_link & self.is_short
        self._can_ease = self.is_switch & ~is_priced
        self._has_price = is_priced | (program.cost != 0)
        sides = 1.0 * np.isfinite(program.row_upper) - np.isfinite(program.row_lower)
        pressure = (sides * is_count) @ matrix.sign()
        self._prefers_less = np.where(program.cost, program.cost, pressure) >= 0
        rows = row_of_each_entry(matrix)
        kept = self.is_switch[matrix.indices] & is_link[rows] & (matrix.data != 0)
        self._entries = rows[kept], matrix.indices[kept], matrix.data[kept]
        others = scaled_columns(matrix, ~self.is_switch)
        self._link_sizes = largest_entries(others)[rows[kept]]
        self._counts = sparse.csc_array(matrix[is_count])
        self._count_sides = np.array(
            [program.row_lower[is_count], program.row_upper[is_count]]
        )

    def relaxation(self) -> Problem:
        """Without the switches that cost nothing and are in no count.

        Each link gets all the room that they can give, and so mostly becomes a bound.
        """
        problem, program, matrix = self.problem, self.program, self.program.matrix
        is_idle = (
            self.is_switch & ~self._has_price & (~self.is_own_link @ abs(matrix) == 0)
        )
        is_idle &= np.isfinite(program.upper - program.lower)
        if not is_idle.any() or program.nonlinear or program.hessian is not None:
            return problem.with_integers_relaxed()
        least, most = row_ranges(
            scaled_columns(matrix, is_idle), program.lower, program.upper
        )
        loose = replace(
            program,
            matrix=scaled_columns(matrix, ~is_idle),
            row_lower=program.row_lower - most,
            row_upper=program.row_upper - least,
            integer=np.zeros(program.width, bool),
        )
        upper = np.where(is_idle, program.lower, program.upper)
        return Problem(propagated(loose, program.lower, upper) or loose, problem.limits)

    def eased(self, z: Vector, lower: Vector, upper: Vector) -> Vector:
        """The point with each switch as far as it could go its way alone."""
        _, columns, sizes = self._entries
        steps = np.array(self._rooms(z)) / sizes
        least, most = lower.copy(), upper.copy()
        np.maximum.at(least, columns, z[columns] + steps.min(axis=0))
        np.minimum.at(most, columns, z[columns] + steps.max(axis=0))
        ends = np.where(self._prefers_less, least, most)
        return np.where(self._can_ease & np.isfinite(ends), ends, z)

    def rounding(self, z: Vector, lower: Vector, upper: Vector) -> RoundedPoint:
        """Each integer goes where it displaces least, unless the counts forbid that."""
        for _ in range(EASINGS):
            z = self.eased(z, lower, upper)
        z = np.clip(z, lower, upper)
        integer, is_switch, floors = self.program.integer, self.is_switch, np.floor(z)
        distances, shares = abs(z - np.round(z)) * integer, self._shares_up(z)
        is_open = distances > NEAR
        point = feasibility.rounded(
            self.program, np.where(is_open, floors + (shares > 0.5), z)
        )
        others = 2 * floors + 1 - point
        turned = self._turned_for_counts(point, others, _by(abs(z - others), is_open))
        doubts = np.minimum(shares, 1 - shares)
        is_decided, queue = integer & ~is_open, turned[is_switch[turned]]
        is_capped = len(queue) > 0 and bool(is_switch[integer].all())
        if not len(queue):
            queue = _by(doubts, is_open & is_switch & (doubts > NEAR))
        if not len(queue):  # The finest steps come last, to make up for the others.
            is_decided |= is_switch
            queue = _by((distances + 0.1) / self._sizes, is_open & ~is_switch)
        is_dear = is_open & is_switch & (self.program.cost * (point - np.round(z)) > 0)
        dear = _by(distances, is_dear)
        return RoundedPoint(point, np.flatnonzero(is_decided), queue, dear, is_capped)

    def keep_counts(self, z: Vector, moves: sparse.csr_array) -> Mask:
        """For each row of moves from z, whether the counts hold after it."""
        changes = sparse.csr_array(moves @ self._counts.T)
        sums = (self._counts @ z)[changes.indices] + changes.data
        is_broken = self._breaches(sums, changes.indices) > 0
        owners = row_of_each_entry(changes)[is_broken]
        return np.bincount(owners, minlength=moves.shape[0]) == 0

    def _turned_for_counts(
        self, point: Vector, others: Vector, order: Indices
    ) -> Indices:
        """Gives columns their other values, in order, where that helps the counts."""
        counts, turned = self._counts, []
        sums = counts @ point
        lacking = self._breaches(sums, slice(None)).sum()
        for j in order.tolist():
            if lacking <= NEAR:
                break
            own = slice(counts.indptr[j], counts.indptr[j + 1])
            rows = counts.indices[own]
            after = sums[rows] + counts.data[own] * (others[j] - point[j])
            gain = (
                self._breaches(sums[rows], rows) - self._breaches(after, rows)
            ).sum()
            if gain > 0:
                sums[rows], point[j], lacking = after, others[j], lacking - gain
                turned.append(j)
        return np.array(turned, np.intp)

    def _breaches(self, sums: Vector, counts: Indices | slice) -> Vector:
        lower, upper = self._count_sides[:, counts]
        return np.maximum(np.maximum(lower - sums, sums - upper) - 1e-9, 0.0)

    def _shares_up(self, z: Vector) -> Vector:
        """How far each integer is on its way up. A switch goes by what it displaces."""
        floors = np.floor(z)
        down, up = self._displacements(z, floors), self._displacements(z, floors + 1)
        return np.divide(down, down + up, out=z - floors, where=down + up > 0)

    def _displacements(self, z: Vector, values: Vector) -> Vector:
        """How far other columns must move, if each switch alone takes its value."""
        _, columns, sizes = self._entries
        (below, above), changes = self._rooms(z), sizes * (values - z)[columns]
        breaches = np.maximum(below - changes, changes - above) / self._link_sizes
        largest = np.zeros(len(z))
        np.maximum.at(largest, columns, breaches)
        return largest

    def _rooms(self, z: Vector) -> tuple[Vector, Vector]:
        """By how much each entry's link may fall and rise. Noise breaks none."""
        program, rows = self.program, self._entries[0]
        sums = (program.matrix @ z)[rows]
        below, above = program.row_lower[rows] - sums, program.row_upper[rows] - sums
        return below * ((below < 0) | (below > NEAR)), above * (
            (above > 0) | (above < -NEAR)
        )


def short_rows(program: Program) -> Mask:
    return np.diff(program.matrix.indptr) <= MAX_SHORT_ROW


def _by(keys: Vector, is_wanted: Mask) -> Indices:
    """Those columns, in the order of their keys."""
    columns = np.flatnonzero(is_wanted)
    return columns[np.argsort(keys[columns], kind="stable")]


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
