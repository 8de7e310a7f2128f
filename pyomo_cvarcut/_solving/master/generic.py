"""The master as a Pyomo model of its own, for any solver through its public methods."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Matrix, Vector
from pyomo_cvarcut._component.linear import dot, row_dot
from pyomo_cvarcut._solving.master.backend import Backend, Solution
from pyomo_cvarcut._solving.master.interfaces import Interface
from pyomo_cvarcut._solving.problem import Program


class GenericBackend(Backend):
    overhead = 1e-2

    def __init__(self, interface: Interface) -> None:
        self._interface = interface

    def load(self, program: Program) -> None:
        self._model = model = pyo.ConcreteModel("master")
        model.columns, model.rows = pyo.VarList(), pyo.ConstraintList()
        # Solvers differ on rows and objectives that have no variable, so all have one.
        model.zero = pyo.Var(bounds=(0, 0))
        model.anchor = pyo.Constraint(expr=model.zero == 0)
        self._columns = [model.columns.add() for _ in range(program.width)]
        self._rows: list[Any] = []
        self._is_integer = False
        self.set_bounds(program.lower, program.upper)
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
        if program.nonlinear is not None:
            self._nonlinear, curved = program.nonlinear.rewrite(model, self._columns)
            objective += curved
        self._objective = objective
        model.objective = pyo.Objective(expr=objective)

    def add_rows(self, matrix: Matrix, upper: Vector) -> None:
        self._add_rows(matrix, np.full(len(upper), -np.inf), upper)

    def delete_rows(self, rows: Indices) -> None:
        for place in reversed(rows):
            self._rows.pop(place).deactivate()

    def add_columns(self, lower: Vector, row: int, coefficients: Vector) -> None:
        added = [self._model.columns.add() for _ in lower]
        for column, bound in zip(added, lower, strict=True):
            column.setlb(_finite(bound))
        self._columns += added
        constraint = self._rows[row]
        constraint.set_value(
            constraint.body + dot(coefficients, added) <= constraint.ub
        )

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        for column, low, high in zip(self._columns, lower, upper, strict=False):
            column.bounds = _finite(low), _finite(high)

    def set_integer(self, integer: Mask) -> None:
        self._is_integer = bool(integer.any())
        for column, is_integer in zip(self._columns, integer, strict=False):
            column.domain = pyo.Integers if is_integer else pyo.Reals

    def solve(self, seconds: float | None, *, any_point: bool = False) -> Solution:
        model = self._model
        if any_point:
            model.objective.set_value(model.zero)
        for column in self._columns:
            # A column that is in no row keeps this value.
            column.set_value(_within(column.value or 0.0, *column.bounds), True)
        answer = self._interface.solve(model, seconds, duals=not self._is_integer)
        solution = Solution(answer.status, answer.message)
        if answer.has_point:
            solution.values = np.array(
                [column.value for column in self._columns], float
            )
            solution.activities = np.array([pyo.value(row.body) for row in self._rows])
            solution.objective = pyo.value(model.objective)
            solution.bound = answer.bound if self._is_integer else solution.objective
        if answer.duals:
            solution.duals, solution.nonlinear_duals = (
                np.array([answer.duals.get(row, 0.0) for row in rows], float)
                for rows in (self._rows, self._nonlinear)
            )
        if any_point:
            model.objective.set_value(self._objective)
        return solution

    def _add_rows(self, matrix: Matrix, lower: Vector, upper: Vector) -> None:
        for i, (low, high) in enumerate(
            zip(lower.tolist(), upper.tolist(), strict=True)
        ):
            is_empty = matrix.indptr[i] == matrix.indptr[i + 1]
            body = self._model.zero if is_empty else row_dot(matrix, i, self._columns)
            row = body == low if low == high else (_finite(low), body, _finite(high))
            self._rows.append(self._model.rows.add(row))


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def _within(value: float, lower: float | None, upper: float | None) -> float:
    value = value if lower is None else max(value, lower)
    return value if upper is None else min(value, upper)
