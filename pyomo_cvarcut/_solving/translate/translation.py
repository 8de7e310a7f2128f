"""Between the user's model and the scaled problem, in both directions."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_cvarcut._arrays import (
    Vector,
    dense_rows,
    power_of_two,
    scaled_columns,
    scaled_rows,
)
from pyomo_cvarcut._engine.implied_bounds import Rows
from pyomo_cvarcut._engine.master.duals import Duals
from pyomo_cvarcut._engine.problem import Denominator, Problem, Program
from pyomo_cvarcut._engine.result import ScaledResult
from pyomo_cvarcut._risk.limit import LinearForm
from pyomo_cvarcut._solving.translate.big_m import tightened
from pyomo_cvarcut._solving.translate.components import is_users
from pyomo_cvarcut._solving.translate.convex import exact
from pyomo_cvarcut._solving.translate.convexity import is_convex
from pyomo_cvarcut._solving.translate.curved_scaling import (
    ScaledCurves,
    for_outer_approximation,
)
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

    ``takes_curves`` is as for ``ModelArrays``.
    A ``refit`` has the sizes that a solve of the same model has shown.
    """

    def __init__(
        self,
        model: Any,
        tolerance: float,
        *,
        takes_curves: bool = True,
        refit: Refit | None = None,
    ) -> None:
        with paused_gc():
            self.model, self.arrays = model, ModelArrays(model, takes_curves)
        arrays = self.arrays
        self.states = [entry.state for entry in arrays.blocks]
        self._rows = Rows(arrays.matrix, arrays.row_lower, arrays.row_upper)
        rows = tightened(self._rows, arrays.lower, arrays.upper, arrays.integer)
        is_curved = (
            arrays.opaque or arrays.is_objective_opaque or arrays.hessian is not None
        )
        harmless = HARMLESS_IF_CURVED if is_curved and not takes_curves else HARMLESS
        self.units = infer_units(arrays, rows, refit, harmless)
        # Where an offset or a limit was rewritten, half is kept for its rounding.
        self._tolerance, share = tolerance, 0.5 if arrays.parts.has_sides else 1.0
        limits = (entry.limit(self.units, share * tolerance) for entry in arrays.blocks)
        program = self._program(rows, refit)
        if takes_curves and program.is_curved and program.integer.any():
            program = for_outer_approximation(program)
        self.problem = Problem(program, tuple(limits))

    def with_independent_rows(self) -> Problem:
        """The problem, with nothing in it that was inferred from other parts of it."""
        program = self.problem.program
        if program.integer.any():  # Big Ms were shrunk, and perspectives put in.
            program = self._program(self._rows, None)
        lower = program.lower.copy()
        lower[list(self.arrays.auxiliaries)] = -np.inf
        return replace(self.problem, program=replace(program, lower=lower))

    def objective(self, scaled: float) -> float:
        """An objective value in the user's units and sense."""
        return self.arrays.sense * self.problem.program.objective_unit * scaled + 0.0

    def known_objective(self, scaled: float) -> float | None:
        """None for the infinity that stands for no point, or for no bound."""
        return self.objective(scaled) if np.isfinite(scaled) else None

    def values(self, z: Vector) -> list[tuple[Any, float]]:
        """The variables and their values at a point. Scaling has rounded nothing."""
        arrays = self.arrays
        pairs = zip(arrays.variables, (z * self.units + 0.0).tolist(), strict=True)
        if arrays.auxiliaries:
            return [pair for j, pair in enumerate(pairs) if j not in arrays.auxiliaries]
        return [] if arrays.has_placeholder else list(pairs)

    def restored(self, result: ScaledResult) -> ScaledResult:
        """Checked on the user's own expressions, where those were rewritten."""
        return exact.restored(self.arrays, self.units, result, self._tolerance)

    def duals(self, program: Program, duals: Duals) -> list[tuple[Any, float]]:
        """d objective / d right-hand side, for the user's constraints that have one."""
        parts, rows = program.nonlinear, duals.rows / program.row_units
        rows /= exact.row_divisors(self.arrays, duals.point * self.units)
        factors = parts.factors if isinstance(parts, Nonlinear) else 1.0
        scaled = np.append(rows, duals.nonlinear * factors)
        pairs = zip(
            [*program.row_labels, *self.arrays.opaque],
            (self.objective(1.0) * scaled + 0.0).tolist(),
            strict=True,
        )
        return [
            (constraint, dual)
            for constraint, dual in pairs
            if is_users(constraint) and not np.isnan(dual)
        ]

    def reduced_costs(self, scaled: Vector) -> list[tuple[Any, float]]:
        return self.values(self.objective(1.0) * scaled / self.units**2)

    def _program(self, rows: Rows, refit: Refit | None) -> Program:
        arrays, units = self.arrays, self.units
        matrix = scaled_columns(rows.matrix, units)
        of_rows, floors = row_units(matrix, arrays.integer, rows.has_one_side)
        matrix.data /= np.repeat(of_rows, np.diff(matrix.indptr))
        curves = ScaledCurves(arrays, units)
        cost, hessian = arrays.cost * units + arrays.sense * curves.cost, arrays.hessian
        if hessian is not None:
            hessian = scaled_rows(scaled_columns(hessian, units), units)
        sizes = np.append(cost, [] if hessian is None else hessian.diagonal())
        if len(weights := curves.weights):
            # A small weight may go with a steep term, so beside costs it says nothing.
            usual = np.median(abs(cost[cost != 0])) if cost.any() else 0.0
            sizes = np.append(sizes, np.maximum(weights, usual))
        is_opaque = arrays.is_objective_opaque or not (
            hessian is None or arrays.takes_curves or is_convex(arrays.sense * hessian)
        )
        nonlinear = None
        if is_opaque or arrays.opaque:
            nonlinear = Nonlinear.of(arrays, units, with_objective=is_opaque)
            z = typical_point(arrays.lower, arrays.upper, units, refit)
            nonlinear = nonlinear.scaled(_nonlinear_factors(nonlinear, z))
            sizes = nonlinear.objective_slopes(z) if is_opaque else sizes
        unit = objective_unit(sizes, refit.objective_size if refit else np.inf)
        factor = 0.0 if is_opaque else arrays.sense / unit
        values = np.array([variable.value for variable in arrays.variables], float)
        start = exact.completed_start(arrays, values)
        denominator, of_denominator = self._denominator()
        program = Program(
            cost=factor * cost,
            constant=factor * arrays.constant + curves.constant / unit,
            hessian=None if hessian is None or is_opaque else factor * hessian,
            matrix=matrix,
            row_lower=rows.lower / of_rows,
            row_upper=rows.upper / of_rows,
            lower=arrays.lower / units,
            upper=arrays.upper / units,
            integer=arrays.integer,
            row_floors=floors,
            row_units=of_rows,
            objective_unit=unit / of_denominator,
            denominator=denominator,
            start=np.nan_to_num(start, True, np.nan, np.nan, np.nan) / units,
            row_labels=arrays.constraints,
            column_labels=arrays.variables,
            contradiction=arrays.contradiction,
            nonlinear=nonlinear and replace(nonlinear, objective_factor=1 / unit),
        )
        return curves.added_to(program, unit)

    def _denominator(self) -> tuple[Denominator | None, float]:
        """With what it has been divided by."""
        goal, (matrix, constants) = self.arrays.goal, self.arrays.objective_rows
        if goal.denominator is None:
            return None, 1.0
        coefficients = dense_rows(matrix, len(self.units))[1] * self.units
        unit = objective_unit(coefficients, np.inf)
        form = LinearForm(coefficients / unit, float(constants[1]) / unit)
        return Denominator(form, goal.is_concave, goal.is_gain), unit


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
