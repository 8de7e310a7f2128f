"""Between the user's model and its problem, in both directions. Nothing is scaled."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_cvarcut._arrays import Vector, dense_rows, widened
from pyomo_cvarcut._expressions.components import is_users
from pyomo_cvarcut._expressions.curved_rows import as_squares, completed
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._problem.convexity import is_convex
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Denominator, Problem, Program
from pyomo_cvarcut._proof.rounding import Definitions
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._risk.limit import LinearForm
from pyomo_cvarcut._solve.reading import exact
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays
from pyomo_cvarcut._solve.reading.nonlinear import Nonlinear
from pyomo_cvarcut._solve.reading.scale_hints import infer_units
from pyomo_cvarcut._threads import paused_gc


class Translation:
    """A model, and the problem that stands for it. The model is only read.

    The keywords are as for ``ModelArrays``.
    """

    def __init__(
        self,
        model: Any,
        tolerance: float,
        *,
        takes_curves: bool = True,
        keeps_abs: bool = False,
    ) -> None:
        with paused_gc():
            self.model, self.arrays = model, ModelArrays(model, takes_curves, keeps_abs)
        arrays, self.tolerance = self.arrays, tolerance
        self.states = [entry.state for entry in arrays.blocks]
        program = self._with_terms(self._program())
        # Where an offset or a limit was rewritten, half is kept for its rounding.
        tolerance *= 0.5 if arrays.parts.has_sides else 1.0
        limits = (entry.limit(program.width, tolerance) for entry in arrays.blocks)
        self.problem = Problem(program, tuple(limits))

    @cached_property
    def guess(self) -> Scales:
        """The units to start in."""
        return Scales(infer_units(self.arrays))

    @cached_property
    def definitions(self) -> Definitions:
        arrays = self.arrays
        columns = {id(each): j for j, each in arrays.auxiliaries.items()}
        labels = self.problem.program.row_labels if columns else []
        pairs = [(i, columns[id(e)]) for i, e in enumerate(labels) if id(e) in columns]
        rows, held_up = np.array(pairs, np.intp).reshape(-1, 2).T
        return Definitions(rows, held_up, arrays.body_columns, arrays.fixed_sizes)

    def with_independent_rows(self) -> Problem:
        """The problem, with nothing in it that was inferred from other parts of it."""
        program = self.problem.program
        lower = program.lower.copy()
        lower[list(self.arrays.auxiliaries)] = -np.inf
        return replace(self.problem, program=replace(program, lower=lower))

    def objective(self, minimised: float) -> float:
        """An objective value in the user's sense."""
        return float(self.arrays.sense * minimised + 0.0)

    def known_objective(self, minimised: float) -> float | None:
        """None for the infinity that stands for no point, or for no bound."""
        return self.objective(minimised) if np.isfinite(minimised) else None

    def values(self, z: Vector) -> list[tuple[Any, float]]:
        """The user's variables, each with its entry."""
        arrays = self.arrays
        pairs = zip(arrays.variables, (z + 0.0).tolist(), strict=True)
        if arrays.auxiliaries:
            return [pair for j, pair in enumerate(pairs) if j not in arrays.auxiliaries]
        return [] if arrays.has_placeholder else list(pairs)

    def duals(self, duals: Duals) -> list[tuple[Any, float]]:
        """d objective / d right-hand side, for the user's constraints that have one."""
        program = self.problem.program
        rows = duals.rows / program.row_units
        rows /= exact.row_divisors(self.arrays, duals.point)
        pairs = zip(
            [*program.row_labels, *self.arrays.opaque],
            (self.arrays.sense * np.append(rows, duals.nonlinear) + 0.0).tolist(),
            strict=True,
        )
        return [
            (constraint, dual)
            for constraint, dual in pairs
            if is_users(constraint) and not np.isnan(dual)
        ]

    def _program(self) -> Program:
        arrays, hessian = self.arrays, self.arrays.hessian
        is_opaque = arrays.is_objective_opaque or not (
            hessian is None or arrays.takes_curves or is_convex(arrays.sense * hessian)
        )
        nonlinear = None
        if is_opaque or arrays.opaque:
            nonlinear = Nonlinear.of(arrays, np.ones(len(arrays.cost)), is_opaque)
        sense = 0.0 if is_opaque else arrays.sense
        values = np.array([variable.value for variable in arrays.variables], float)
        start = exact.completed_start(arrays, values)
        return Program(
            cost=sense * arrays.cost,
            constant=sense * arrays.constant,
            hessian=None if hessian is None or is_opaque else sense * hessian,
            matrix=arrays.matrix,
            row_lower=arrays.row_lower,
            row_upper=arrays.row_upper,
            lower=arrays.lower,
            upper=arrays.upper,
            integer=arrays.integer,
            row_floors=np.zeros(len(arrays.row_upper)),
            row_units=np.ones(len(arrays.row_upper)),
            objective_unit=1.0,
            denominator=self._denominator(),
            start=np.nan_to_num(start, True, np.nan, np.nan, np.nan),
            row_labels=arrays.constraints,
            column_labels=arrays.variables,
            contradiction=arrays.contradiction,
            nonlinear=nonlinear,
        )

    def _with_terms(self, program: Program) -> Program:
        """With the curved rows at its end, and with the terms of the objective."""
        arrays, first = self.arrays, len(program.row_upper)
        terms = arrays.terms and arrays.terms.widened(program.width)
        if arrays.curved_linear is not None:
            (matrix, constants), curved = arrays.curved_linear, arrays.curved_rows
            upper = np.array([row.upper for row in curved], float) - constants
            rows = as_squares(curved, widened(matrix, program.width), upper)
            if not program.integer.any():  # A shifted square has no perspective.
                rows = completed(rows)
            terms = ConvexTerms.stack([rows.squares, terms])
            program = replace(
                program.with_rows(
                    rows.matrix, np.full(len(upper), -np.inf), rows.upper
                ),
                row_units=np.append(program.row_units, [1 / e.rate for e in curved]),
                row_labels=[*program.row_labels, *(row.label for row in curved)],
            )
        if terms is None:
            return program
        owners = terms.owners + first * (terms.owners != OBJECTIVE)
        return replace(program, terms=replace(terms, owners=owners, is_exact=True))

    def _denominator(self) -> Denominator | None:
        goal, (matrix, constants) = self.arrays.goal, self.arrays.objective_rows
        if goal.denominator is None:
            return None
        coefficients = dense_rows(matrix, len(self.arrays.cost))[1]
        form = LinearForm(coefficients, float(constants[1]))
        return Denominator(form, goal.is_concave, goal.is_gain)


def assign(values: list[tuple[Any, float]]) -> None:
    """Give the variables their values."""
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
