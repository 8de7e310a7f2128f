"""The constraints that bind at an optimum, as linear rows for a small move from it."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    row_of_each_entry,
    scaled_rows,
    sum_by,
)
from pyomo_cvarcut._engine.answer import Answer
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._sensitivity.dual_face import Cone
from pyomo_cvarcut._sensitivity.limit_rows import LimitRows, limit_rows

#: A row or a bound binds if it has less room than this, relatively.
BINDING = 1e-7


class ActiveSet:
    """At the ``answer`` of the problem with its integers and ``is_held`` columns held.

    Its rows all read "at most": first the program's, and then each limit's. A row that
    only bounds one column counts as that column's bound.
    """

    def __init__(
        self,
        problem: Problem,
        answer: Answer,
        units: Vector,
        is_held: Mask,
        is_position: Mask,
    ) -> None:
        assert answer.point is not None and answer.duals is not None
        program, z, duals = problem.program, answer.point, answer.duals
        self.point, self._units = z, units
        rest = Problem(program, answer.problem.limits)
        self._level = None if program.denominator is None else program.objective(z)
        self._divisor = program.as_difference(z)[1]
        each = zip(rest.limits, answer.checks, duals.cuts, strict=True)
        self.limits = [limit_rows(*limit) for limit in each]

        matrix, rooms = _tangents(program, z)
        self._matrix, self.row_count = matrix, matrix.shape[0]
        count = matrix.shape[0] - len(duals.rows)
        given = np.nan_to_num(np.r_[duals.rows, duals.nonlinear, np.zeros(count)])
        given = -given[: matrix.shape[0]]
        self.reduced_costs = duals.lagrangian(rest).coefficients
        self.reduced_costs += given[len(duals.rows) :] @ matrix[len(duals.rows) :]
        if program.nonlinear is not None:
            self.reduced_costs += program.nonlinear.objective_slopes(z)

        self._is_moved = ~(is_held | program.integer) | is_position
        cost_sizes = np.maximum(duals.term_sizes(rest), abs(self.reduced_costs))
        scale = (
            np.where(self._is_moved, cost_sizes * units, 0.0).max(initial=0.0) or 1.0
        )
        sizes = abs(matrix) @ (np.maximum(abs(z), units) * self._is_moved)
        is_below, is_above = _binding(rooms, sizes, given * sizes / scale)
        self._signs = np.where(is_above, 1.0, -1.0)
        self._is_equality = is_below & is_above
        self._is_binding = is_below | is_above
        self._duals = given * self._signs

        bounds = np.array([z - program.lower, program.upper - z])
        stuck = _binding(bounds, units, -self.reduced_costs * units / scale)
        self.can_fall, self.can_rise = ~(stuck | is_held | program.integer)
        self.rows = self._without_bounds(
            program, matrix, is_below | is_above, is_position
        )
        counts = [len(self.rows), *(len(part.duals) for part in self.limits)]
        #: Where each limit's rows are.
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum(counts).tolist())]

    def slopes(self, problem: Problem, z: Vector) -> Sparse:
        """Those of its rows, in a reading of the model in which the optimum is z."""
        own = _tangents(problem.program, z)[0][self.rows]
        parts = map(LimitRows.slopes, self.limits, problem.limits)
        rows = [scaled_rows(own, self._signs[self.rows]), *parts]
        return sparse.csr_array(sparse.vstack(rows, "csr"))

    def program_rows(self, labels: Indices) -> tuple[Sparse, Mask, Indices]:
        """Those that bind, bounds among them, with which are equalities and labels."""
        rows = self._is_binding
        return self._matrix[rows], self._is_equality[rows], labels[rows]

    def gradient(self, program: Program, z: Vector) -> Vector:
        """That of the objective. A ratio keeps the value that it had at the optimum."""
        if self._level is not None:
            program = program.less_denominator(self._level)
        slopes = program.gradient(z) / self._divisor
        if program.nonlinear is not None:
            slopes += program.nonlinear.objective_slopes(z)
        return slopes

    def cone(self, slopes: Sparse, loss_units: Sequence[float]) -> Cone:
        """The columns of the limits' hinges come last."""
        parts, none = self.limits, sparse.csr_array((len(self.rows), 0))
        hinges = sparse.block_diag([none, *(part.hinges for part in parts)])
        counts = [len(part.is_threshold) for part in parts]
        duals = np.concatenate(
            [self._duals[self.rows], *(part.duals for part in parts)]
        )
        is_equality = np.zeros(len(duals), bool)
        is_equality[: len(self.rows)] = self._is_equality[self.rows]
        return Cone(
            sparse.csr_array(sparse.hstack([slopes, hinges], "csr")),
            is_equality,
            duals,
            np.append(self.reduced_costs, duals @ hinges),
            np.append(self.can_rise, np.ones(sum(counts), bool)),
            np.concatenate([self.can_fall, *(part.is_threshold for part in parts)]),
            np.append(self._units * self._is_moved, np.repeat(loss_units, counts)),
        )

    def _without_bounds(
        self,
        program: Program,
        matrix: Sparse,
        is_binding: Mask,
        is_position: Mask,
    ) -> Indices:
        """The binding rows that are left. It turns the others into bounds."""
        rows, columns = row_of_each_entry(matrix), matrix.indices
        is_open = self._is_moved[columns] & (matrix.data != 0)
        counts = sum_by(rows, 1.0 * is_open, len(is_binding))
        # A row on a position at 0 alone is a rule, which a price may be part of.
        is_rule = (np.diff(matrix.indptr)[rows] == 1) & (self.point[columns] == 0)
        is_bound = is_open & (is_binding & (counts == 1))[rows]
        is_bound &= ~(is_rule & is_position[columns])
        rows, columns = rows[is_bound], columns[is_bound]
        rates, is_equality = (
            (self._signs[rows] * matrix.data[is_bound]),
            self._is_equality[rows],
        )
        self.can_rise[columns[(rates > 0) | is_equality]] = False
        self.can_fall[columns[(rates < 0) | is_equality]] = False
        self.reduced_costs -= sum_by(columns, self._duals[rows] * rates, program.width)
        return np.setdiff1d(np.flatnonzero(is_binding & (counts > 0)), rows)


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
