"""Puts ``centre + units * w`` in place of the columns, and divides rows and objective.

Solvers have absolute tolerances and drop tiny coefficients, so the same model in other
units would get another answer. All factors are powers of two, which round nothing.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Sparse, Vector, scaled_columns, scaled_rows
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._reductions.chain import Reduction
from pyomo_cvarcut._reductions.scaling.scales import Scales, objective_scale
from pyomo_cvarcut._reductions.scaling.terms import Normalised, TermSizes, normalised
from pyomo_cvarcut._reductions.scaling.units import (
    nonlinear_factors,
    objective_unit,
    typical_point,
    units_of_rows,
)
from pyomo_cvarcut._risk.limit import Limit, LinearForm


class Scaling(Reduction):
    """With ``drops_fixed``, a column that its bounds fix leaves all its rows."""

    def __init__(self, scales: Scales, *, drops_fixed: bool = False) -> None:
        self._scales, self._drops_fixed = scales, drops_fixed
        self._normalised: Normalised | None = None

    def apply(self, problem: Problem) -> Problem:
        scales, program = self._scales, problem.program
        self._original = problem
        self._centre, self._factors = np.zeros(program.width), scales.units
        if scales.is_centred and scales.point is not None:
            self._centre = scales.point
        if self._drops_fixed:
            is_fixed = program.lower == program.upper
            self._centre = np.where(is_fixed, program.lower, self._centre)
            self._factors = scales.units * ~is_fixed
        program = self._with_new_terms(self._over_new_columns(program))
        program = self._with_new_objective(self._with_new_rows(program))
        self._scaled = program
        return Problem(program, tuple(map(self._limit, problem.limits)))

    def reduced_start(self, start: WarmStart) -> WarmStart:
        z = start.point
        return start if z is None else replace(start, point=self.reduced(z))

    def original_point(self, z: Vector) -> Vector:
        return self._centre + self._factors * z

    def invert(self, answer: Answer) -> Answer:
        unit, step = self._scaled.objective_unit, answer.step
        return replace(
            answer,
            point=None if answer.point is None else self.original_point(answer.point),
            objective=unit * answer.objective,
            bound=unit * answer.bound,
            duals=answer.duals and self._duals(answer.duals.scaled(unit)),
            refutation=answer.refutation and self._duals(answer.refutation),
            relaxation=None,
            step=step and step._replace(level=unit * step.level),
        )

    def objective_unit(self, later: Problem) -> float:
        """That of the objective, or of a ratio's numerator, after later reductions."""
        return self._unit * later.program.objective_unit / self._scaled.objective_unit

    # The way there.

    def reduced(self, z: Vector) -> Vector:
        return (z - self._centre) / self._scales.units

    def _columns(self, matrix: Sparse) -> Sparse:
        matrix = scaled_columns(matrix, self._factors)
        if self._drops_fixed:
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        return matrix

    def _form(self, form: LinearForm) -> LinearForm:
        return LinearForm(form.coefficients * self._factors, form.at(self._centre))

    def _limit(self, limit: Limit) -> Limit:
        z = self._scales.units if self._scales.point is None else self._scales.point
        steepness = limit.steepness_to_fill(z)
        steepness = steepness or limit.steepness_to_fill(self._scales.units)
        return replace(
            limit,
            steepness=steepness,
            mapping=self._columns(limit.mapping),
            base=limit.positions(self._centre),
            cap=self._form(limit.cap),
            shift=self._form(limit.shift),
            given_unit=None,
        )

    def _over_new_columns(self, program: Program) -> Program:
        centre, hessian, terms = self._centre, program.hessian, program.terms
        linear = LinearForm(program.cost, program.constant)
        divisor = program.denominator
        if hessian is not None:
            slopes = hessian @ centre
            linear = LinearForm(
                program.cost + slopes, linear.constant - slopes @ centre / 2
            )
            hessian = self._columns(scaled_rows(hessian, self._factors))
        if terms is not None:
            offsets = terms.matrix @ centre + terms.offsets
            terms = replace(terms, matrix=self._columns(terms.matrix), offsets=offsets)
        linear, used = self._form(linear), program.matrix @ centre
        return replace(
            program,
            cost=linear.coefficients,
            constant=linear.constant,
            hessian=hessian if hessian is not None and hessian.nnz else None,
            denominator=divisor and replace(divisor, form=self._form(divisor.form)),
            matrix=self._columns(program.matrix),
            row_lower=program.row_lower - used,
            row_upper=program.row_upper - used,
            lower=self.reduced(program.lower),
            upper=self.reduced(program.upper),
            start=self.reduced(program.start),
            terms=terms,
        )

    def _with_new_terms(self, program: Program) -> Program:
        """A term that has no column left is a constant, and may have no interior."""
        if (terms := program.terms) is None:
            return program
        z, height = self._scales.point, len(program.row_upper)
        shown = None if z is None else TermSizes.at(self._original.program, z)
        self._normalised = found = normalised(terms, height, shown)
        self._is_kept = (np.diff(terms.arguments.indptr) > 0) | terms.is_perspective
        terms, constants = found.terms, found.constants
        if self._is_kept.all():
            return replace(program, terms=terms).plus(found.slopes, constants)
        values = np.where(self._is_kept, 0.0, terms.values(np.zeros(program.width)))
        program = replace(program, terms=terms.only(self._is_kept))
        return program.plus(found.slopes, constants + terms.by_owner(values, height))

    def _with_new_rows(self, program: Program) -> Program:
        if self._drops_fixed:  # What is left of such a row is rounding.
            is_empty = (np.diff(program.matrix.indptr) == 0) & ~program.is_row_curved
            program = program.without_rows(is_empty)
        units, floors = units_of_rows(program)
        return replace(
            program,
            matrix=scaled_rows(program.matrix, 1 / units),
            row_lower=program.row_lower / units,
            row_upper=program.row_upper / units,
            row_floors=floors,
            row_units=program.row_units * units,
            terms=program.terms and program.terms.scaled(1 / units),
        )

    def _with_new_objective(self, program: Program) -> Program:
        scales, terms, hessian = self._scales, program.terms, program.hessian
        sizes = np.append(program.cost, [] if hessian is None else hessian.diagonal())
        if terms is not None:
            # A small weight may go with a steep term, so beside costs it says nothing.
            cost, weights = program.cost, terms.weights[terms.owners == OBJECTIVE]
            usual = np.median(abs(cost[cost != 0])) if cost.any() else 0.0
            sizes = np.append(sizes, np.maximum(weights, usual))
        if (nonlinear := program.nonlinear) is not None:
            near = None if scales.point is None else self.reduced(scales.point)
            z = typical_point(program.lower, program.upper, near)
            nonlinear = nonlinear.in_units(scales.units)
            factors = nonlinear_factors(nonlinear, z, program.integer)
            # After a failed check, the solver has to take them more seriously.
            nonlinear = nonlinear.scaled(factors * (1.0 if near is None else 64.0))
            sizes = np.append(sizes, nonlinear.objective_slopes(z))
        wanted = 0.0
        if scales.point is not None:
            wanted = objective_scale(self._original, scales.point, scales.is_centred)
            # The point may be a relaxation's, whose objective is often the smaller.
            wanted *= 16 if program.integer.any() else 1
        self._unit = unit = objective_unit(sizes, wanted)
        program = replace(program, nonlinear=nonlinear).with_objective_over(unit)
        if (divisor := program.denominator) is None:
            return program
        form, size = divisor.form, objective_unit(divisor.form.coefficients)
        form = LinearForm(form.coefficients / size, form.constant / size)
        unit = program.objective_unit / size
        return replace(
            program, denominator=replace(divisor, form=form), objective_unit=unit
        )

    # The way back.

    def _duals(self, duals: Duals) -> Duals:
        own, z = self._original.program, self.original_point(duals.point)
        ratios, nonlinear = own.ratios(z), duals.nonlinear
        if (found := self._normalised) is not None:
            kept = self._is_kept
            ratios[kept] = found.sizes[kept] * duals.ratios + found.shifts[kept]
        if self._scaled.nonlinear is not None and len(nonlinear):
            nonlinear = nonlinear * self._scaled.nonlinear.factors
        rows = duals.rows * own.row_units / self._scaled.row_units
        return replace(duals, point=z, rows=rows, ratios=ratios, nonlinear=nonlinear)
