"""Between the user's model and the scaled problem, in both directions."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Vector,
    power_of_two,
    scaled_columns,
)
from pyomo_cvarcut._engine.implied_bounds import Rows
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._solving.translate import quadratics
from pyomo_cvarcut._solving.translate.big_m import tightened
from pyomo_cvarcut._solving.translate.convexity import is_convex
from pyomo_cvarcut._solving.translate.evidence import infer_units
from pyomo_cvarcut._solving.translate.model_arrays import ModelArrays
from pyomo_cvarcut._solving.translate.nonlinear import Nonlinear
from pyomo_cvarcut._solving.translate.refit import Refit, typical_point
from pyomo_cvarcut._solving.translate.scaling import (
    HARMLESS,
    HARMLESS_IF_CURVED,
    objective_unit,
    row_units,
)
from pyomo_cvarcut._threads import paused_gc


class Translation:
    """A model, and the problem that stands for it. The model is only read.

    With ``as_squares``, convex quadratic constraints go into the arrays if they can.
    A ``refit`` has the sizes that a solve of the same model has shown.
    """

    def __init__(
        self,
        model: Any,
        tolerance: float,
        *,
        as_squares: bool = True,
        refit: Refit | None = None,
    ) -> None:
        with paused_gc():
            self.model, self.arrays = model, ModelArrays(model, as_squares)
        arrays = self.arrays
        self.states = [entry.state for entry in arrays.blocks]
        rows = tightened(
            Rows(arrays.matrix, arrays.row_lower, arrays.row_upper),
            arrays.lower,
            arrays.upper,
            arrays.integer,
        )
        is_curved = (
            arrays.opaque or arrays.is_objective_opaque or arrays.hessian is not None
        )
        harmless = HARMLESS_IF_CURVED if is_curved and not as_squares else HARMLESS
        self.units = infer_units(arrays, rows, refit, harmless)
        limits = (entry.limit(self.units, tolerance) for entry in arrays.blocks)
        program = self._program(rows, refit, as_squares)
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
        pairs = zip(self.arrays.variables, (z * self.units + 0.0).tolist(), strict=True)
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
        return self.values(self.objective(1.0) * scaled / self.units**2)

    def _program(self, rows: Rows, refit: Refit | None, as_squares: bool) -> Program:
        arrays, units = self.arrays, self.units
        matrix = scaled_columns(rows.matrix, units)
        of_rows, floors = row_units(matrix, arrays.integer, rows.has_one_side)
        matrix.data /= np.repeat(of_rows, np.diff(matrix.indptr))
        cost, hessian = arrays.cost * units, arrays.hessian
        if hessian is not None:
            hessian = scaled_columns(hessian, units)
            hessian.data *= np.repeat(units, np.diff(hessian.indptr))
        sizes = np.append(cost, [] if hessian is None else hessian.diagonal())
        is_opaque = arrays.is_objective_opaque or not (
            hessian is None or is_convex(arrays.sense * hessian)
        )
        nonlinear = None
        if is_opaque or arrays.opaque:
            nonlinear = Nonlinear.of(arrays, units, with_objective=is_opaque)
            z = typical_point(arrays.lower, arrays.upper, units, refit)
            if not as_squares:  # Otherwise they become squares, or are refused.
                nonlinear = nonlinear.scaled(_nonlinear_factors(nonlinear, z))
            sizes = nonlinear.objective_slopes(z) if is_opaque else sizes
        unit = objective_unit(sizes, refit.objective_size if refit else np.inf)
        factor = 0.0 if is_opaque else arrays.sense / unit
        start = [np.nan if v.value is None else v.value for v in arrays.variables]
        return Program(
            cost=factor * cost,
            constant=factor * arrays.constant,
            hessian=None if hessian is None or is_opaque else factor * hessian,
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
            nonlinear=nonlinear and replace(nonlinear, objective_factor=1 / unit),
        )

    def _with_squares(self, program: Program) -> Program:
        """Or the program as it is, unless nothing that is not linear would be left."""
        assert isinstance(program.nonlinear, Nonlinear)
        if program.nonlinear.objective is not None or not (
            found := self.arrays.quadratic_rows
        ):
            return program
        given, (linear, constants) = found
        upper = np.array([row.upper for row in given]) - constants
        linear = scaled_columns(linear, self.units)
        if (rows := quadratics.as_squares(given, linear, upper, self.units)) is None:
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


def _nonlinear_factors(nonlinear: Nonlinear, z: Vector) -> Vector:
    """Each as its tangent at z would be scaled. A small cap, as on a variance, is 2."""
    count = len(nonlinear.constraints)
    units, _ = row_units(nonlinear.slopes(z), nonlinear.integer, np.zeros(count, bool))
    sides = nonlinear.side_sizes / 2
    is_small = (sides > 0) & (sides < units)
    return 1 / power_of_two(np.where(is_small, np.maximum(sides, 1e-8 * units), units))
