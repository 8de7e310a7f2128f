"""Between the user's model and the scaled problem, in both directions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_cvarcut._arrays import (
    SparseRows,
    Vector,
    dense_rows,
    power_of_two,
    row_of_each_entry,
    scaled_columns,
    sum_by,
)
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._solving.translate import quadratics
from pyomo_cvarcut._solving.translate.big_m import Rows, tightened
from pyomo_cvarcut._solving.translate.convexity import is_convex
from pyomo_cvarcut._solving.translate.model_arrays import ModelArrays
from pyomo_cvarcut._solving.translate.nonlinear import Nonlinear
from pyomo_cvarcut._solving.translate.scaling import (
    column_units,
    objective_unit,
    row_units,
)
from pyomo_cvarcut._threads import paused_gc


class Translation:
    """A model, and the problem that stands for it. The model is only read.

    With ``as_squares``, convex quadratic constraints go into the arrays if they can.
    """

    def __init__(
        self, model: Any, tolerance: float, *, as_squares: bool = True
    ) -> None:
        with paused_gc():
            self.model, self.arrays = model, ModelArrays(model)
        arrays = self.arrays
        self.states = [entry.state for entry in arrays.blocks]
        rows = tightened(
            Rows(arrays.matrix, arrays.row_lower, arrays.row_upper),
            arrays.lower,
            arrays.upper,
            arrays.integer,
        )
        self._units = _column_units(arrays, rows)
        limits = (entry.limit(self._units, tolerance) for entry in arrays.blocks)
        program = self._program(rows)
        if as_squares and arrays.opaque and not arrays.integer.any():
            program = self._with_squares(program)
        self.problem = Problem(program, tuple(limits))

    def objective(self, scaled: float) -> float:
        """An objective value in the user's units and sense."""
        return self.arrays.sense * self.problem.program.objective_unit * scaled + 0.0

    def known_objective(self, scaled: float) -> float | None:
        """None for the infinity that stands for no point, or for no bound."""
        return self.objective(scaled) if np.isfinite(scaled) else None

    def values(self, z: Vector) -> list[tuple[Any, float]]:
        """The variables and their values at a point. Scaling has rounded nothing."""
        pairs = zip(
            self.arrays.variables, (z * self._units + 0.0).tolist(), strict=True
        )
        return [] if self.arrays.has_placeholder else list(pairs)

    def duals(
        self, program: Program, rows: Vector, nonlinear: Vector
    ) -> list[tuple[Any, float]]:
        """d objective / d right-hand side, for the user's constraints that have one."""
        parts = program.nonlinear
        factors = parts.factors if isinstance(parts, Nonlinear) else 1.0
        scaled = np.append(rows / program.row_units, nonlinear * factors)
        pairs = zip(
            [*self.arrays.constraints, *self.arrays.opaque],
            (self.objective(1.0) * scaled + 0.0).tolist(),
            strict=True,
        )
        return [(constraint, dual) for constraint, dual in pairs if not np.isnan(dual)]

    def reduced_costs(self, scaled: Vector) -> list[tuple[Any, float]]:
        return self.values(self.objective(1.0) * scaled / self._units**2)

    def _program(self, rows: Rows) -> Program:
        arrays, units = self.arrays, self._units
        matrix = scaled_columns(rows.matrix, units)
        of_rows, floors = row_units(matrix, arrays.integer, rows.has_one_side)
        matrix.data /= np.repeat(of_rows, np.diff(matrix.indptr))
        cost, hessian = arrays.cost * units, arrays.hessian
        if hessian is not None:
            hessian = scaled_columns(
                sparse.csr_array(scaled_columns(hessian, units).T), units
            )
        sizes = np.append(cost, [] if hessian is None else hessian.diagonal())
        unit = objective_unit(sizes)
        factor = arrays.sense / unit
        start = [np.nan if v.value is None else v.value for v in arrays.variables]
        program = Program(
            cost=factor * cost,
            constant=factor * arrays.constant,
            hessian=None if hessian is None else factor * hessian,
            matrix=matrix,
            row_lower=rows.lower / of_rows,
            row_upper=rows.upper / of_rows,
            lower=arrays.lower / units,
            upper=arrays.upper / units,
            integer=arrays.integer,
            row_floors=floors,
            row_units=of_rows,
            objective_unit=unit,
            start=np.nan_to_num(start, True, np.nan, np.nan, np.nan) / units,
            row_labels=arrays.constraints,
            column_labels=arrays.variables,
            contradiction=arrays.contradiction,
        )
        objective = None
        is_concave = program.hessian is not None and not is_convex(program.hessian)
        if arrays.is_objective_opaque or is_concave:
            objective = arrays.objective
            program = replace(program.with_cost(0 * cost), objective_unit=1.0)
        elif not arrays.opaque:
            return program
        nonlinear = Nonlinear(
            constraints=arrays.opaque,
            factors=np.array([_factor(part) for part in arrays.opaque]),
            objective=objective,
            variables=arrays.variables,
            units=units,
            integer=arrays.integer,
        )
        return replace(program, nonlinear=nonlinear)

    def _with_squares(self, program: Program) -> Program:
        """Or the program as it is, unless nothing that is not linear would be left."""
        assert isinstance(program.nonlinear, Nonlinear)
        if program.nonlinear.objective is not None or not (
            found := self.arrays.quadratic_rows
        ):
            return program
        given, (linear, constants) = found
        upper = np.array([row.upper for row in given]) - constants
        linear = scaled_columns(linear, self._units)
        if (rows := quadratics.as_squares(given, linear, upper, self._units)) is None:
            return program
        count, first = len(given), len(program.row_upper)
        units, floors = row_units(rows.matrix, program.integer, np.ones(count, bool))
        is_pure = np.diff(rows.matrix.indptr) == 0
        units[is_pure] = power_of_two(
            np.where(rows.upper > 0, rows.upper, rows.steepest)
        )[is_pure]
        floors = np.where(is_pure, 1.0, np.minimum(floors, rows.steepest / units))
        matrix = sparse.diags_array(1 / units) @ rows.matrix
        squares = rows.squares.scaled(1 / units)
        return replace(
            program.with_rows(matrix, np.full(count, -np.inf), rows.upper / units),
            squares=replace(squares, owners=first + squares.owners),
            row_floors=np.append(program.row_floors, floors),
            row_units=np.append(program.row_units, units / [row.rate for row in given]),
            row_labels=[*program.row_labels, *self.arrays.opaque],
            nonlinear=None,
        )


def assign(values: list[tuple[Any, float]]) -> None:
    """Give the variables their values."""
    for variable, value in values:
        variable.set_value(value, skip_validation=True)


def _factor(part: Any) -> float:
    """Solvers' tolerances are absolute, so enlarge a small cap, as on a variance."""
    sides = [part.lb, part.ub] if part.ctype is pyo.Constraint else []
    size = max((abs(side) for side in sides if side), default=1.0)
    return float(power_of_two(2 / max(size, 1e-8))) if size < 1 else 1.0


def _column_units(arrays: ModelArrays, given: Rows) -> Vector:
    """Scale by the user's rows and, for each block, one row of typical sizes."""
    width = len(arrays.variables)
    bounds = abs(np.array([given.lower, given.upper]))
    constants = [np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0)]
    rows, positions = [], np.zeros(width, bool)
    for entry in arrays.blocks:
        survey, mapping = entry.survey, entry.positions.matrix
        losses = survey.column_sizes[row_of_each_entry(mapping)] * abs(mapping.data)
        sides = abs(dense_rows(entry.sides.matrix, width)).sum(axis=0)
        rows.append(
            SparseRows.of((sum_by(mapping.indices, losses, width) + sides)[None])
        )
        held = survey.column_sizes @ abs(entry.positions.constants)
        constants.append([max(held, survey.offset_size, *abs(entry.sides.constants))])
        positions[mapping.indices] = True
    if arrays.opaque and arrays.quadratic_rows:
        curved, (linear, shifts) = arrays.quadratic_rows
        sizes = np.maximum(np.abs([row.upper for row in curved]), abs(shifts))
        rows += [SparseRows.of(linear), quadratics.root_sizes(curved, width)]
        constants += [sizes, np.sqrt(sizes)]
    return column_units(
        SparseRows.stack([given.matrix, *rows]).as_csr(width),
        np.concatenate(constants),
        arrays.lower,
        arrays.upper,
        positions,
        arrays.integer,
    )
