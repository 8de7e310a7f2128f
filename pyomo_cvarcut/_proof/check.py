"""The one check: what a point breaks, and how far it is from the bound of some duals.

Every allowance is a share of the terms at that point. None has a floor, so the verdict
is the same in all units.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.answer import RatioStep
from pyomo_cvarcut._algorithms.settings import USUAL_GAP
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.feasibility import FEASIBILITY
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._proof.bound import dual_bound
from pyomo_cvarcut._proof.rounding import Definitions, Rounding
from pyomo_cvarcut._proof.sizes import (
    LARGEST,
    column_sizes,
    gross,
    row_sizes,
    term_sizes,
)
from pyomo_cvarcut._risk.limit import LimitCheck

#: An optimum is within this share of its objective from its bound.
GAP = 1e-5
#: A constant in the objective counts towards that with only this share of its size.
CONSTANT_SHARE = 1e-4
#: A row and a bound may contradict each other by this share of the column's size, as
#: they do where a capacity that is used up has been rounded to just below 0.
CONTRADICTION = 1e-9


class Violation(NamedTuple):
    """Relative to the terms of the part that is broken."""

    size: float
    part: object = "a row"


class Gap(NamedTuple):
    #: It equals the objective if only rounding parts them.
    bound: float
    is_closed: bool


class Check:
    """Of a point within its bounds, with whole integers and exact ``definitions``.

    ``limits`` has each limit there, on all scenarios.
    """

    def __init__(
        self,
        problem: Problem,
        z: Vector,
        limits: Sequence[LimitCheck],
        tolerance: float,
        definitions: Definitions,
    ) -> None:
        self.problem, self.point, self.limits = problem, z, list(limits)
        self._tolerance, self._definitions = tolerance, definitions
        with np.errstate(all="ignore"):
            self.objective = problem.program.objective(z)
        self._rounding = Rounding(problem, z, self.limits, definitions, tolerance)

    # Whether it is feasible.

    @property
    def violation(self) -> float:
        """The worst of any row or limit."""
        return max([self._worst_row.size, *(each.violation for each in self.limits)])

    @cached_property
    def broken(self) -> str:
        """The name of a part that does not hold, or an empty one."""
        for limit, check in zip(self.problem.limits, self.limits, strict=True):
            if not check.violation <= self._tolerance:
                return f"the limit of {limit.name}"
        if self._worst_row.size > FEASIBILITY:
            return str(self._worst_row.part)
        return "" if np.isfinite(self.objective) else "the domain of the objective"

    @cached_property
    def allowances(self) -> Vector:
        """By how much each row may be broken."""
        return FEASIBILITY * self._row_sizes + self._row_errors

    @cached_property
    @np.errstate(all="ignore")
    def _row_sizes(self) -> Vector:
        """With curved terms, the lesser of their sizes and those of their tangent."""
        program, z = self.problem.program, self.point
        movable = self._rounding.movable
        sizes = gross(program.matrix, movable)
        if (terms := program.terms) is not None and program.is_row_curved.any():
            sizes += terms.by_owner(term_sizes(terms, z), len(sizes))[:OBJECTIVE]
            tangents = program.linearised(terms.ratios(z)).matrix
            sizes = np.fmin(sizes, gross(tangents, movable))
        sizes[: len(self._definitions.fixed_sizes)] += self._definitions.fixed_sizes
        return sizes

    @cached_property
    @np.errstate(all="ignore")
    def _excesses(self) -> Vector:
        program, z = self.problem.program, self.point
        if (is_exact := z != self._rounding.movable).any():
            program = program.with_terms_in_sides(z, is_exact)
        values = program.matrix @ z
        if (terms := program.terms) is not None:
            values += terms.by_owner(terms.values(z), len(values))[:OBJECTIVE]
        return np.maximum(program.row_lower - values, values - program.row_upper)

    @cached_property
    def _row_errors(self) -> Vector:
        program, z, errors = self.problem.program, self.point, self._rounding.of_rows
        if (self._excesses <= errors + FEASIBILITY * self._row_sizes).all():
            return errors
        is_at_bound = ((z == program.lower) | (z == program.upper)) & ~program.integer
        sizes = column_sizes(self.problem, z).shown
        is_stuck = gross(program.matrix, 1.0 * ~(is_at_bound | program.integer)) == 0
        return errors + is_stuck * CONTRADICTION * gross(
            program.matrix, sizes * is_at_bound
        )

    @cached_property
    @np.errstate(all="ignore")
    def _worst_row(self) -> Violation:
        program, z = self.problem.program, self.point
        excesses = self._excesses - self._row_errors
        worst = _worst(excesses, self._row_sizes, program.row_labels)
        if (nonlinear := program.nonlinear) is None:
            return worst
        slopes = nonlinear.slopes(z)
        sizes = gross(slopes, self._rounding.movable)
        # Some functions have no slope at 0, and their sides are all that is known.
        sizes = np.where(np.diff(slopes.indptr) > 0, sizes, nonlinear.side_sizes)
        excesses = nonlinear.excesses(z) - gross(slopes, self._rounding.of_columns)
        other = _worst(excesses, sizes, nonlinear.constraints)
        return other if other.size > worst.size else worst

    # Whether it is optimal.

    @cached_property
    def objective_size(self) -> float:
        """That of its terms."""
        linear, divisor = self.problem.program.as_difference(self.point)
        return float(row_sizes(linear, self.point)[OBJECTIVE] / divisor)

    def against_duals(self, duals: Duals, step: RatioStep | None) -> Gap:
        """Integers count as continuous. For a ratio, the duals are the ``step``'s."""
        # A ratio's bound allows for the least denominator, which magnifies the gap.
        share = GAP if step is None else min(GAP / step.least_share, USUAL_GAP)
        enough = self.objective - self._widest(share) / 10
        problem, z, definitions = self.problem, self.point, self._definitions
        bound = dual_bound(problem, duals, z, step, enough, definitions)
        return self.against(bound, share)

    def against_search(self, bound: float, widest_gap: float) -> Gap:
        """That gap may be relative to the bound, and not to the objective."""
        share = max(widest_gap, USUAL_GAP * bool(self.problem.quantiles))
        return self.against(bound, share / max(1 - share, GAP) + GAP)

    def against(self, bound: float, share: float = GAP) -> Gap:
        """``share`` is the relative gap that is allowed."""
        distance, rounding = self.objective - bound, self._rounding
        if distance <= rounding.of_objective + 1 / LARGEST:
            return Gap(self.objective, True)
        if distance <= self._widest(share):
            return Gap(bound, True)
        if distance <= rounding.of_objective_by_rows:
            return Gap(self.objective, True)
        return Gap(bound, False)

    def _widest(self, share: float) -> float:
        size = abs(self.objective)
        if share == GAP and self.problem.program.denominator is None:
            size = min(size, self.objective_size + CONSTANT_SHARE * size)
        return share * size + self._rounding.of_objective_with_tolerance


def _worst(excesses: Vector, sizes: Vector, labels: Sequence[object]) -> Violation:
    if (excesses <= 0).all():
        return Violation(0.0)
    shares = np.where(excesses <= 0, 0.0, np.nan_to_num(excesses / sizes, nan=np.inf))
    place = int(np.argmax(shares))
    return Violation(float(shares[place]), *labels[place : place + 1])
