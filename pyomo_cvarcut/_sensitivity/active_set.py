"""The constraints that bind at an optimum, as linear rows for a small move from it."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    row_of_each_entry,
    scaled_rows,
    sum_by,
)
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._proof.rounding import Definitions
from pyomo_cvarcut._sensitivity.dual_face import Cone
from pyomo_cvarcut._sensitivity.limit_rows import LimitRows, limit_rows

#: A row or a bound binds if it has less room than this, relatively.
BINDING = 1e-7


class ActiveSet:
    """At the answer of the problem's ``rest``, in which ``is_held`` columns are held.

    Its rows all read "at most": first the program's, and then each limit's. A row on
    one column counts as its bound, unless that is at 0 and the row ``is_rule``: one
    that holds a price, so that another price may let the column rise.
    """

    def __init__(
        self,
        problem: Problem,
        rest: Answer,
        units: Vector,
        positions: Indices,
        is_held: Mask,
        is_rule: Mask,
    ) -> None:
        assert rest.point is not None and rest.duals is not None
        program, z = problem.program, rest.point
        self.problem, self.point, self.units = problem, z, units
        self.positions, self.held_limits = positions, rest.problem.limits
        self._level = None if program.denominator is None else program.objective(z)
        self._divisor = program.as_difference(z)[1]
        each = zip(self.held_limits, rest.checks, rest.duals.cuts, strict=True)
        self.limits = [limit_rows(*limit) for limit in each]

        is_held = is_held | program.integer
        self.is_position = np.isin(np.arange(program.width), positions)
        self._is_moved = ~is_held | self.is_position
        self._matrix, rooms = _tangents(program, z)
        duals, scale = self._price(Problem(program, self.held_limits), rest.duals)
        sizes = abs(self._matrix) @ (np.maximum(abs(z), units) * self._is_moved)
        is_below, is_above = _binding(rooms, sizes, duals * sizes / scale)
        self._is_binding, self._is_equality = is_below | is_above, is_below & is_above
        self._signs = np.where(is_above, 1.0, -1.0)
        self._duals = duals * self._signs

        bounds = np.array([z - program.lower, program.upper - z])
        is_stuck = _binding(bounds, units, -self.reduced_costs * units / scale)
        self.can_fall, self.can_rise = ~(is_stuck | is_held)
        self.rows = self._without_bounds(
            np.pad(is_rule, (0, len(duals) - len(is_rule)))
        )
        # A fall would only take the extra amount back, whatever keeps a position at 0.
        self.can_fall &= ~(self.is_position & (z == 0))
        counts = [len(self.rows), *(len(part.duals) for part in self.limits)]
        #: Where each limit's rows are.
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum(counts).tolist())]

    def slopes(self, problem: Problem, z: Vector) -> Sparse:
        """Those of its rows, in a reading of the model in which the optimum is z."""
        own = _tangents(problem.program, z)[0][self.rows]
        parts = map(LimitRows.slopes, self.limits, problem.limits)
        rows = [scaled_rows(own, self._signs[self.rows]), *parts]
        return sparse.csr_array(sparse.vstack(rows, "csr"))

    def program_rows(self, definitions: Definitions) -> tuple[Sparse, Mask, Indices]:
        """All that bind, which are equalities, and the term that each holds, or -1."""
        rows, holds_up = self._is_binding, np.full(len(self._is_binding), -1)
        holds_up[definitions.rows] = definitions.columns
        return self._matrix[rows], self._is_equality[rows], holds_up[rows]

    def columns_at_tips(self) -> Mask:
        """Those in a norm or cone whose terms are all 0. No rows describe its kink."""
        if (terms := self.problem.program.terms) is None:
            return np.zeros(len(self.point), bool)
        divisors = terms.inputs(self.point)[1]
        is_at_tip = divisors <= 1e3 * BINDING * (abs(terms.divisors) @ self.units)
        return np.isin(np.arange(len(self.point)), terms.arguments[is_at_tip].indices)

    def gradient(self, program: Program, z: Vector) -> Vector:
        """That of the objective. A ratio keeps the value that it had at the optimum."""
        if self._level is not None:
            program = program.less_denominator(self._level)
        slopes = program.gradient(z) / self._divisor
        if program.nonlinear is not None:
            slopes += program.nonlinear.objective_slopes(z)
        return slopes

    def cone(self, slopes: Sparse) -> Cone:
        """The columns of the limits' hinges come last."""
        parts, none = self.limits, sparse.csr_array((len(self.rows), 0))
        hinges = sparse.block_diag([none, *(part.hinges for part in parts)])
        counts = [len(part.is_threshold) for part in parts]
        duals = np.concatenate(
            [self._duals[self.rows], *(part.duals for part in parts)]
        )
        is_equality = np.zeros(len(duals), bool)
        is_equality[: len(self.rows)] = self._is_equality[self.rows]
        sizes = (limit.column_sizes * self.units for limit in self.problem.limits)
        loss_units = [each.max(initial=0.0) for each in sizes]
        return Cone(
            sparse.csr_array(sparse.hstack([slopes, hinges], "csr")),
            is_equality,
            duals,
            np.append(self.reduced_costs, duals @ hinges),
            np.append(self.can_rise, np.ones(sum(counts), bool)),
            np.concatenate([self.can_fall, *(part.is_threshold for part in parts)]),
            np.append(self.units * self._is_moved, np.repeat(loss_units, counts)),
        )

    def _price(self, problem: Problem, duals: Duals) -> tuple[Vector, float]:
        """Sets the reduced costs. Returns the rows' duals, and the size of a cost."""
        nonlinear, first = problem.program.nonlinear, len(duals.rows)
        of_rows = np.zeros(self._matrix.shape[0])
        given = np.append(duals.rows, duals.nonlinear)
        of_rows[: len(given)] = -np.nan_to_num(given)
        self.reduced_costs = duals.lagrangian(problem).coefficients
        if nonlinear is not None:
            self.reduced_costs += nonlinear.objective_slopes(self.point)
            self.reduced_costs += of_rows[first:] @ self._matrix[first:]
        sizes = np.maximum(duals.term_sizes(problem), abs(self.reduced_costs))
        return of_rows, (sizes * self.units)[self._is_moved].max(initial=0.0) or 1.0

    def _without_bounds(self, is_rule: Mask) -> Indices:
        """The binding rows that are left. It turns the others into bounds."""
        matrix, is_binding = self._matrix, self._is_binding
        rows, columns = row_of_each_entry(matrix), matrix.indices
        is_open = self._is_moved[columns] & (matrix.data != 0)
        counts = sum_by(rows, 1.0 * is_open, len(is_binding))
        is_bound = is_open & (is_binding & (counts == 1))[rows]
        is_bound &= ~is_rule[rows] | (self.point[columns] != 0)
        rows, columns = rows[is_bound], columns[is_bound]
        rates = self._signs[rows] * matrix.data[is_bound]
        self.can_rise[columns[(rates > 0) | self._is_equality[rows]]] = False
        self.can_fall[columns[(rates < 0) | self._is_equality[rows]]] = False
        self.reduced_costs -= sum_by(
            columns, self._duals[rows] * rates, len(self.point)
        )
        return np.setdiff1d(np.flatnonzero(is_binding & ((counts > 0) | is_rule)), rows)


def _tangents(program: Program, z: Vector) -> tuple[Sparse, Vector]:
    """The slopes of all rows, and the room that they have below and above."""
    linear = program.linearised(program.ratios(z))
    values, matrix = linear.matrix @ z, linear.matrix
    rooms = np.array([values - linear.row_lower, linear.row_upper - values])
    if (nonlinear := program.nonlinear) is not None:
        matrix = sparse.csr_array(sparse.vstack([matrix, nonlinear.slopes(z)], "csr"))
        rooms = np.hstack([rooms, nonlinear.rooms(z)])
    return matrix, rooms


def _binding(rooms: Vector, sizes: Vector, pressures: Vector) -> Mask:
    """Below and above. An interior point leaves room, but less than its duals press."""
    allowed = np.maximum(BINDING, np.minimum([-pressures, pressures], 1e3 * BINDING))
    return rooms <= allowed * sizes
