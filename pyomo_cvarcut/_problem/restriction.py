"""A problem with some of its columns held at fixed values."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._data.storage.dense import in_memory
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._risk.limit import Limit, LinearForm


@dataclass(frozen=True, eq=False)
class Restriction:
    """``held`` has the values of the columns that are not ``free``."""

    free: Mask
    held: Vector

    @staticmethod
    def within(program: Program, lower: Vector, upper: Vector) -> "Restriction":
        """Holds what the bounds fix, and what a row such as ``x <= on`` then pins."""
        is_fixed = lower == upper
        columns, ends = program.linear_rows.ends_of_last_columns(lower, is_fixed)
        least, most = lower.copy(), upper.copy()
        np.maximum.at(least, columns, ends.min(axis=0))
        np.minimum.at(most, columns, ends.max(axis=0))
        return Restriction(~is_fixed & ((least != most) | program.integer), least)

    def expanded(self, values: Vector | float) -> Vector:
        """A point of the program, from the values of the free columns."""
        point = self.held.copy()
        point[self.free] = values
        return point

    def with_fewer_columns(self, problem: Problem) -> Problem:
        """Over the free columns alone."""
        if self.free.all():
            return problem
        program, rest = problem.program, self.expanded(0.0)
        free, used = np.flatnonzero(self.free), program.matrix @ rest
        if (terms := program.terms) is not None:
            offsets = terms.matrix @ rest + terms.offsets
            terms = replace(terms, matrix=terms.matrix[:, free], offsets=offsets)

        def narrowed(form: LinearForm) -> LinearForm:
            return LinearForm(form.coefficients[free], form.at(rest))

        divisor = program.denominator
        quadratic = replace(program, terms=None, denominator=None, nonlinear=None)
        smaller = replace(
            program,
            cost=quadratic.gradient(rest)[free],
            constant=quadratic.objective(rest),
            denominator=divisor and replace(divisor, form=narrowed(divisor.form)),
            hessian=None if program.hessian is None else program.hessian[free][:, free],
            matrix=program.matrix[:, free],
            row_lower=program.row_lower - used,
            row_upper=program.row_upper - used,
            lower=program.lower[free],
            upper=program.upper[free],
            integer=program.integer[free],
            start=program.start[free],
            terms=terms,
        )
        limits = tuple(
            replace(
                limit,
                mapping=limit.mapping[:, free],
                base=limit.positions(rest),
                cap=narrowed(limit.cap),
                shift=narrowed(limit.shift),
            )
            for limit in problem.limits
        )
        return Problem(smaller, limits)

    def with_fewer_positions(self, limit: Limit, memory: float, share: float) -> Limit:
        """On a copy of the free positions' scenarios, if they are at most this share.

        With ten names of 400 left, each pass and hinge has ten numbers per scenario.
        """
        risk, survey = limit.risk, limit.survey
        (height, width) = limit.risk.source.shape
        source, is_open = risk.source, abs(limit.mapping) @ self.free > 0
        kept = np.flatnonzero(is_open)
        is_cheap = not source.lazy and height * source.row_cells <= 2 * source.cells
        fits = 8 * height * min(len(kept), source.row_cells) <= memory
        if not (is_cheap and fits and 0 < len(kept) <= share * width):
            return limit
        fixed = np.where(is_open, 0.0, limit.positions(self.expanded(0.0)))
        constants = (
            source.product(risk.sign * fixed) if fixed.any() else np.zeros(height)
        )
        offsets = constants if risk.offsets is None else constants + risk.offsets
        risk = replace(
            risk, source=in_memory(source.columns(kept)), origin=np.arange(height)
        )
        return replace(
            limit,
            risk=replace(risk, offsets=offsets if offsets.any() else None),
            survey=survey._replace(
                column_sizes=survey.column_sizes[kept],
                floored_sizes=survey.floored_sizes[kept],
                offset_size=survey.gross(fixed),
                column_means=survey.column_means[kept],
                offset_mean=survey.offset_mean + float(survey.column_means @ fixed),
                nonzeros_per_row=survey.nonzeros_per_row * len(kept) / width,
            ),
            mapping=limit.mapping[kept],
            base=limit.base[kept],
            given_unit=limit.unit,
        )
