"""The master as a Pyomo model of its own, for any solver through its public methods."""

from itertools import zip_longest
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, SparseRows, Vector
from pyomo_cvarcut._backends.base import Backend, MasterSolution, SolveRequest
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._expressions.linear import add_row, as_bound, dot, row_dot, set_row
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._solve.pyomo_solvers.adapter import Request, SolverAdapter
from pyomo_cvarcut._solve.reading.nonlinear import Nonlinear, evaluate

#: Eight digits are off by less than this share.
ROUNDING = 1e-7


class PyomoBackend(Backend):
    noise = 1e-10

    def __init__(self, adapter: SolverAdapter, widest_gap: float) -> None:
        self._widest_gap = widest_gap
        self._adapter, self.too_big_m = adapter, adapter.features.too_big_m

    def load(self, program: Program) -> None:
        self._model = model = pyo.ConcreteModel("master")
        model.columns, model.rows = pyo.VarList(), pyo.ConstraintList()
        # Solvers differ on rows and objectives that have no variable, so all have one.
        model.zero = pyo.Var(bounds=(0, 0), initialize=0)
        model.anchor = pyo.Constraint(expr=model.zero == 0)
        self._columns = [model.columns.add() for _ in range(program.width)]
        self._rows: list[Any] = []
        self._is_integer, self._is_nonlinear = False, program.nonlinear is not None
        self._is_curved = not program.is_linear
        self._own_rows, self._has_start = len(program.row_lower), False
        # Solvers have no duals for these, and some would log a warning.
        nonlinear = program.nonlinear
        self._has_sos = isinstance(nonlinear, Nonlinear) and nonlinear.has_sos
        self.set_bounds(program.lower, program.upper)
        self._set_values(
            np.where(np.isnan(program.start), _inside(program), program.start)
        )
        self._add_rows(program.matrix, program.row_lower, program.row_upper)

        objective = dot(program.cost, self._columns) + model.zero + program.constant
        if program.hessian is not None:
            half = sparse.coo_array(sparse.triu(program.hessian))
            weights = np.where(half.row == half.col, 0.5, 1.0) * half.data
            objective += sum(
                weight * self._columns[i] * self._columns[j]
                for weight, i, j in zip(
                    weights.tolist(), half.row, half.col, strict=True
                )
            )
        self._nonlinear: list[Any] = []
        if isinstance(program.nonlinear, Nonlinear):
            self._nonlinear, curved = program.nonlinear.rewrite(model, self._columns)
            objective += curved
        self._objective = objective
        model.objective = pyo.Objective(expr=objective)

    def add_rows(self, matrix: SparseRows, upper: Vector) -> None:
        self._add_rows(matrix, np.full(len(upper), -np.inf), upper)

    def delete_rows(self, rows: Indices) -> None:
        for place in reversed(rows):
            self._rows.pop(place).deactivate()

    def add_columns(self, lower: Vector, row: int, coefficients: Vector) -> None:
        added = [self._model.columns.add() for _ in lower]
        for column, bound in zip(added, lower, strict=True):
            column.setlb(as_bound(bound))
        self._columns += added
        constraint = self._rows[row]
        constraint.set_value(
            constraint.body + dot(coefficients, added) <= constraint.ub
        )

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        for column, low, high in zip(self._columns, lower, upper, strict=False):
            column.bounds = as_bound(low), as_bound(high)

    def set_row_bounds(self, rows: Indices, lower: Vector, upper: Vector) -> None:
        for i, low, high in zip(rows.tolist(), lower, upper, strict=True):
            set_row(self._rows[i], low, self._rows[i].body, high)

    def set_integer(self, integer: Mask) -> None:
        self._is_integer = bool(integer.any())
        for column, is_integer in zip(self._columns, integer, strict=False):
            column.domain = pyo.Integers if is_integer else pyo.Reals

    def suggest(self, values: Vector) -> None:
        if not np.isnan(values).all():
            self._set_values(values)
            is_full = all(c.value is not None for c in self._columns if c.is_integer())
            will_do = is_full or not self._adapter.features.needs_full_start
            self._has_start = self._is_integer and will_do

    def limit_nodes(self, most: int) -> None:
        self._adapter.limit_nodes(most)

    def allowed_gap(self, objective: float) -> float:
        return (self._adapter.rel_gap or 0.0) * abs(objective)

    def solve(self, asked: SolveRequest) -> MasterSolution:
        model, seconds, any_point = self._model, asked.seconds, asked.any_point
        if any_point:
            model.objective.set_value(model.zero)
        for column in self._columns:
            if column.value is not None:
                column.set_value(_within(column.value, *column.bounds), True)
        request = Request(
            seconds,
            is_integer=self._is_integer,
            has_sos=self._has_sos,
            is_nonlinear=self._is_nonlinear,
            has_start=self._has_start,
        )
        reply, self._has_start = self._adapter.solve(model, request), False
        cost = COSTS.per_pyomo_row * (len(self._rows) + len(self._columns))
        cost += COSTS.per_pyomo_call
        solution = MasterSolution(reply.status, reply.message, cost=cost)
        # A solver holds a curved objective as a row, and only to its tolerance.
        if request.is_discrete or self._is_curved:
            solution.bound = reply.bound
        if reply.has_point:
            self._read_point(solution, request)
        if reply.duals and solution.status is Status.optimal:
            self._read_duals(solution, reply.duals)
        if any_point:
            model.objective.set_value(self._objective)
        return solution

    def _set_values(self, values: Vector) -> None:
        """The solver works out those that are NaN, and any columns beyond them."""
        for column, number in zip_longest(self._columns, values.tolist()):
            is_known = number is not None and not np.isnan(number)
            column.set_value(number if is_known else None, skip_validation=True)

    def _read_point(self, solution: MasterSolution, request: Request) -> None:
        for column in self._columns:
            if column.value is None:  # It is in no row.
                column.set_value(_within(0.0, *column.bounds), skip_validation=True)
        if self._adapter.features.rounds_values:
            polish([row for row in self._rows if row.active], self._columns)
        solution.values = np.array([column.value for column in self._columns], float)
        solution.activities = np.array([pyo.value(row.body) for row in self._rows])
        solution.objective = evaluate(self._model.objective)
        is_bound_known = request.is_integer or np.isfinite(solution.bound)
        if solution.status is not Status.optimal:
            return
        if not is_bound_known:
            solution.bound = solution.objective
        elif self._adapter.features.has_stale_bound and self._widest_gap < np.inf:
            gap = self._widest_gap * abs(solution.objective)
            solution.bound = max(solution.bound, solution.objective - gap)

    def _read_duals(self, solution: MasterSolution, found: Any) -> None:
        """A dual that the solver left out is NaN, or 0 if its row is a slack cut."""
        assert solution.activities is not None
        duals, nonlinear = (
            np.array([found.get(r, np.nan) if r.active else 0 for r in rows], float)
            for rows in (self._rows, self._nonlinear)
        )
        for i in np.flatnonzero(np.isnan(duals)):
            if i < self._own_rows:
                continue
            if self._rows[i].ub - solution.activities[i] < 1e-6:
                return
            duals[i] = 0.0
        solution.duals, solution.nonlinear_duals = duals, nonlinear

    def _add_rows(
        self, matrix: Sparse | SparseRows, lower: Vector, upper: Vector
    ) -> None:
        for i, (low, high) in enumerate(
            zip(lower.tolist(), upper.tolist(), strict=True)
        ):
            is_empty = matrix.indptr[i] == matrix.indptr[i + 1]
            body = self._model.zero if is_empty else row_dot(matrix, i, self._columns)
            self._rows.append(add_row(self._model.rows, low, body, high))


def _inside(program: Program) -> Vector:
    """A start off the bounds, where a logarithm or a root is often undefined."""
    lower, upper = program.lower, program.upper
    margin = np.minimum(upper - lower, 1.0) / 2 if program.nonlinear else 0.0
    return np.clip(0.0, lower + margin, upper - margin)


def _within(value: float, lower: float | None, upper: float | None) -> float:
    value = value if lower is None else max(value, lower)
    return value if upper is None else min(value, upper)


def polish(rows: list[Any], columns: list[Any]) -> None:
    """Move the columns that are off their bounds onto the rows that nearly bind.

    That restores digits which a solver's file has rounded away. A limit of zero allows
    less than that rounding, so no cut could make it hold.
    """
    loose = [c for c in columns if c.is_continuous() and c.value not in c.bounds]
    places = {id(column): j for j, column in enumerate(loose)}
    entries: list[tuple[int, int, float]] = []
    gaps: list[float] = []
    for row in rows:
        form = generate_standard_repn(row.body, quadratic=False)
        terms = list(zip(form.linear_vars, form.linear_coefs, strict=True))
        size = sum(abs(weight * column.value) for column, weight in terms)
        sides = (side for side in (row.lb, row.ub) if side is not None)
        gap = min((side - pyo.value(row.body) for side in sides), key=abs, default=size)
        if abs(gap) < ROUNDING * size:
            entries += [
                (len(gaps), places[id(column)], weight * abs(column.value) / size)
                for column, weight in terms
                if id(column) in places
            ]
            gaps.append(gap / size)
    if not entries:
        return
    at_rows, at_columns, weights = zip(*entries, strict=True)
    matrix = sparse.csr_array((weights, (at_rows, at_columns)), (len(gaps), len(loose)))
    shares = lsqr(matrix, np.array(gaps), atol=1e-10, btol=1e-10)[0]
    if abs(shares).max() < 10 * ROUNDING:
        for column, share in zip(loose, shares.tolist(), strict=True):
            column.set_value(column.value + share * abs(column.value), True)
