"""The one check: what a point breaks, and how far it is from the bound of some duals.

Every allowance is a share of the terms at that point. None has a floor, so the verdict
is the same in all units.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.answer import Answer, RatioStep
from pyomo_cvarcut._engine.convex_terms import OBJECTIVE
from pyomo_cvarcut._engine.gate import FEASIBILITY
from pyomo_cvarcut._engine.master.duals import Duals
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._engine.settings import USUAL_GAP
from pyomo_cvarcut._proof.bound import Bound, DualBound, from_scenarios
from pyomo_cvarcut._proof.rounding import ROUNDING, Definitions, errors
from pyomo_cvarcut._proof.sizes import gross, row_sizes, term_sizes
from pyomo_cvarcut._risk.limit import LimitCheck

#: An optimum is within this share of its objective from its bound.
GAP = 1e-6
#: A constant in the objective counts towards that with only this share of its size.
CONSTANT_SHARE = 1e-3


class Violation(NamedTuple):
    """Relative to the terms of the part that is broken."""

    size: float
    name: str = ""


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
        if not self._worst_row.size <= FEASIBILITY:
            return self._worst_row.name
        return "" if np.isfinite(self.objective) else "the domain of the objective"

    @cached_property
    def allowances(self) -> Vector:
        """By how much each row may be broken."""
        return FEASIBILITY * self._row_sizes + self._errors[:OBJECTIVE]

    @cached_property
    def _movable(self) -> Vector:
        """The point without its exact columns, so that a big M excuses nothing."""
        program = self.problem.program
        return self.point * (~program.integer & (program.lower < program.upper))

    @cached_property
    @np.errstate(all="ignore")
    def _row_sizes(self) -> Vector:
        """With curved terms, the lesser of their sizes and those of their tangent."""
        program, z = self.problem.program, self.point
        sizes = gross(program.matrix, self._movable)
        if (terms := program.terms) is None or not program.is_row_curved.any():
            return sizes
        sizes += terms.by_owner(term_sizes(terms, z), len(sizes))[:OBJECTIVE]
        tangents = program.linearised(terms.ratios(z)).matrix
        return np.fmin(sizes, gross(tangents, self._movable))

    @cached_property
    @np.errstate(all="ignore")
    def _worst_row(self) -> Violation:
        program, z = self.problem.program, self.point
        values, labels = program.matrix @ z, program.row_labels
        if (terms := program.terms) is not None:
            values += terms.by_owner(terms.values(z), len(values))[:OBJECTIVE]
        excesses = np.maximum(program.row_lower - values, values - program.row_upper)
        excesses -= self._errors[:OBJECTIVE]
        found = [_worst(excesses, self._row_sizes, labels)]
        if (nonlinear := program.nonlinear) is not None:
            slopes = nonlinear.slopes(z)
            sizes = gross(slopes, self._movable)
            # Some functions have no slope at 0, and their sides are all that is known.
            sizes = np.where(np.diff(slopes.indptr) > 0, sizes, nonlinear.side_sizes)
            excesses = nonlinear.excesses(z) - gross(slopes, self._column_errors(True))
            found.append(_worst(excesses, sizes, nonlinear.constraints))
        return max(found)

    @cached_property
    def _errors(self) -> Vector:
        program, of_columns = self.problem.program, self._column_errors(True)
        return errors(program, self.point, self._definitions, of_columns)

    def _column_errors(self, with_tolerance: bool) -> Vector:
        """A body is the risk, which a solver may take too low by the limit's tolerance."""
        found = ROUNDING * abs(self.point)
        for limit, check in zip(self.problem.limits, self.limits, strict=True):
            if (column := self._definitions.bodies.get(limit.name)) is not None:
                found[column] += ROUNDING * limit.survey.gross(check.positions)
                found[column] += with_tolerance * self._tolerance * check.scale
        return found

    # Whether it is optimal.

    def against_duals(self, duals: Duals, step: RatioStep | None) -> Gap:
        """Integers count as continuous. For a ratio, the duals are those of ``step``."""
        problem, z = self.problem, self.point
        if step is None:
            enough = self.objective - self._widest()
            return self.against(*DualBound(problem, duals, z).reaching(enough))
        # The bound allows for the least denominator, which magnifies the step's gap.
        share = min(10 * GAP / step.least_share, USUAL_GAP)
        enough = self.objective - self._widest(share)
        return self.against(*_ratio_bound(problem, duals, step, z, enough), share)

    @cached_property
    def objective_size(self) -> float:
        """That of its value, or of its terms if that is more."""
        program = self.problem.program
        linear, divisor = _as_difference(program, self.point, self.objective)
        terms = row_sizes(linear, self.point)[OBJECTIVE] / divisor
        return max(abs(self.objective), float(terms))

    def against_search(self, bound: float, widest_gap: float) -> Gap:
        """Solvers differ on whether that gap is relative to the objective or the bound."""
        share = max(widest_gap, USUAL_GAP * bool(self.problem.quantiles))
        return self.against(bound, share=share / max(1 - share, GAP) + 10 * GAP)

    def against(self, bound: float, rounding: float = 0.0, share: float = GAP) -> Gap:
        """``share`` is the relative gap that is allowed."""
        distance = self.objective - bound
        if distance <= rounding or distance <= self._objective_error(False):
            return Gap(self.objective, True)
        return Gap(bound, distance <= self._widest(share) + rounding)

    def _widest(self, share: float = GAP) -> float:
        program, size = self.problem.program, abs(self.objective)
        if share == GAP and program.denominator is None:
            terms = row_sizes(program, self.point)[OBJECTIVE]
            size = min(size, terms + CONSTANT_SHARE * size)
        return share * size + self._objective_error(True)

    def _objective_error(self, with_tolerance: bool) -> float:
        program, z = self.problem.program, self.point
        if program.denominator is None and not self._definitions.bodies:
            return float(self._errors[OBJECTIVE])
        linear, divisor = _as_difference(program, z, self.objective)
        of_columns = self._column_errors(with_tolerance)
        return float(
            errors(linear, z, self._definitions, of_columns)[OBJECTIVE] / divisor
        )


def relaxation_bound(answer: Answer) -> float:
    """From the scenarios, and the duals of the relaxation that its search started at."""
    relaxation = answer.relaxation or answer
    program, duals = answer.problem.program, relaxation.duals
    if duals is None or program.nonlinear is not None:
        return -np.inf
    problem = Problem(program, relaxation.problem.limits).with_integers_relaxed()
    duals, step = from_scenarios(problem, duals), answer.step
    if step is None or answer.point is None:
        return DualBound(problem, duals, duals.point).reaching(np.inf).value
    return _ratio_bound(problem, duals, step, answer.point, np.inf).value


def _ratio_bound(
    problem: Problem, duals: Duals, step: RatioStep, z: Vector, enough: float
) -> Bound:
    """Where ``f - level * g`` is at least b < 0, the ratio is at least ``level + b / g``."""
    program, level = problem.program, step.level
    assert program.denominator is not None
    divisor = program.denominator.form.at(z)
    least = step.least_share * divisor
    problem = replace(problem, program=program.less_denominator(level))
    found = DualBound(problem, duals.scaled(divisor), z).reaching(
        (enough - level) * least
    )
    return Bound(level + min(0.0, found.value) / least, found.rounding / least)


def _as_difference(program: Program, z: Vector, ratio: float) -> tuple[Program, float]:
    """A program whose objective changes as this one's does, and by what factor."""
    if program.denominator is None:
        return program, 1.0
    return program.less_denominator(ratio), program.denominator.form.at(z)


def _worst(excesses: Vector, sizes: Vector, labels: Sequence[object]) -> Violation:
    shares = np.where(excesses <= 0, 0.0, np.nan_to_num(excesses / sizes, nan=np.inf))
    if not shares.any():
        return Violation(0.0)
    place = int(np.argmax(shares))
    is_named = shares[place] > FEASIBILITY and place < len(labels)
    return Violation(float(shares[place]), str(labels[place]) if is_named else "a row")
