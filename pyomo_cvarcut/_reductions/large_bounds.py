"""Leaves out the bounds and sides of rows that lie far beyond all other numbers.

Users write them to mean "none". They cost any solver digits, and an interior-point
method its convergence. Without them the problem is a relaxation, so an optimum that
keeps them anyway is the answer.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._arrays import Vector, row_of_each_entry, sum_by
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, TINY
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._problem.status import SOLVED, Status
from pyomo_cvarcut._reductions.chain import Reduction
from pyomo_cvarcut._risk.limit import Limit

#: A side is large if it takes columns of this size, in their units, to reach it.
LARGE = 1e5
#: Integers keep the user's unit, so beside them large numbers are usual.
LARGE_WITH_INTEGERS = 1e9


class WithoutLargeBounds(Reduction):
    """For a scaled problem."""

    #: Whether the answer has shown that they cannot be left out.
    were_needed = False

    def accepts(self, problem: Problem) -> bool:
        self._original, self._relaxed = problem, _relaxed(problem)
        return self._relaxed is not problem

    def apply(self, problem: Problem) -> Problem:
        return self._relaxed

    def invert(self, answer: Answer) -> Answer:
        self.were_needed = answer.status in (Status.unbounded, Status.error)
        if answer.status in SOLVED and answer.point is not None:
            self.were_needed = self._are_broken(answer.point)
        relaxation = answer.relaxation
        return replace(
            answer,
            duals=self._duals(answer.duals),
            refutation=self._duals(answer.refutation),
            relaxation=relaxation
            and replace(relaxation, duals=self._duals(relaxation.duals)),
        )

    def _are_broken(self, z: Vector) -> bool:
        """The solver never saw them, so its tolerance excuses no breach."""
        breaches = feasibility.breaches(self._original.program, z)
        excused = feasibility.breaches(self._relaxed.program, z)
        pairs = zip(breaches, excused, strict=True)
        return any((breach > own.clip(0)).any() for breach, own in pairs)

    def _duals(self, duals: Duals | None) -> Duals | None:
        """With ratios for the terms of the rows that were left out."""
        program = self._original.program
        if duals is None or program.terms is None:
            return duals
        is_kept = np.append(self._relaxed.program.is_row_curved, True)
        ratios = program.ratios(duals.point)
        ratios[is_kept[program.terms.owners]] = duals.ratios
        return replace(duals, ratios=ratios)


def _relaxed(problem: Problem) -> Problem:
    """The problem itself if it has none. A large limit stays until it is broken."""
    program = problem.program
    slopes = _row_slopes(program)
    # A row or bound that keeps the point far out shows that the units are too small.
    floors = np.maximum(program.row_lower, -program.row_upper)
    needed = np.append(floors / slopes, np.maximum(program.lower, -program.upper))
    large = LARGE_WITH_INTEGERS if program.integer.any() else LARGE
    large = max(large, LARGE * needed.max())
    sides = {
        "lower": (program.lower, -large),
        "upper": (program.upper, large),
        "row_lower": (program.row_lower, -large * slopes),
        "row_upper": (program.row_upper, large * slopes),
    }
    changes: dict[str, Any] = {}
    for name, (side, furthest) in sides.items():
        if (is_large := np.isfinite(side) & (side / furthest > 1)).any():
            changes[name] = np.where(is_large, np.inf * furthest, side)
    if program.nonlinear is not None:
        near = program.nonlinear.without_large_sides(large)
        changes |= {} if near is program.nonlinear else {"nonlinear": near}
    limits = tuple(
        replace(limit, is_large=True, explicit=False)
        if _is_large(limit, large)
        else limit
        for limit in problem.limits
    )
    if not changes and limits == problem.limits:
        return problem
    program = replace(program, **changes)
    is_void = program.is_row_curved & (program.row_upper == np.inf)
    return Problem(program.without_rows(is_void), limits)


def _row_slopes(program: Program) -> Vector:
    """The most that each row changes with one unit of every column, or else 1."""
    matrix, count = program.matrix, len(program.row_upper)
    slopes = sum_by(row_of_each_entry(matrix), abs(matrix.data), count)
    if (terms := program.terms) is not None:
        inputs = abs(terms.matrix).sum(axis=1) + abs(terms.offsets)
        ratios = np.divide(*np.split(np.maximum(inputs, TINY), 2))
        sizes = terms.weights * np.maximum(1.0, abs(terms.apply("value", ratios)))
        slopes += terms.by_owner(sizes, count)[:OBJECTIVE]
    return np.where(slopes > 0, slopes, 1.0)


def _is_large(limit: Limit, large: float) -> bool:
    size = limit.column_sizes.sum() + limit.gross(limit.base)
    return bool(limit.room.constant > large * size)
