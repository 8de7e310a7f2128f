"""Decides what a problem is reduced to."""

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._reductions.chain import Reduction
from pyomo_cvarcut._reductions.presolve import remarks
from pyomo_cvarcut._reductions.presolve.bound_rows import with_rows_as_bounds
from pyomo_cvarcut._reductions.presolve.definitions import Substitution, substituted
from pyomo_cvarcut._reductions.presolve.forms import with_totals
from pyomo_cvarcut._reductions.presolve.recognition import (
    ExcessRows,
    forms_in,
    hinges_of,
)
from pyomo_cvarcut._reductions.presolve.row_limits import (
    RowLimit,
    rewritten_limit,
    worst_case_limit,
)
from pyomo_cvarcut._reductions.presolve.smaller import SmallerProblem
from pyomo_cvarcut._reductions.presolve.tableau import Step, Tableau, removable_columns

#: Of defined variables. Each takes a pass over the matrix.
MOST_LAYERS = 16
#: A threshold is in at least so many rows of the program.
FEWEST_HINGES = 4


class Presolve(Reduction):
    """For a scaled problem. ``units`` are those of its columns."""

    def __init__(self, units: Vector) -> None:
        self._units = units
        self._found: list[remarks.FoundForm] = []
        self._findings: list[str] = []
        self._objective_row = 0

    def accepts(self, problem: Problem) -> bool:
        """Whether a smaller problem would be quicker."""
        if not _may_gain(problem):
            return False
        tableau, hinges, steps = _without_definitions(Tableau.of(problem))
        if tableau.has_crossed_bounds:
            return False
        labels, found = problem.program.column_labels, {}
        for form in forms_in(tableau, hinges):
            unit = self._units[form.threshold]
            found[form] = form.limit(str(labels[form.threshold]), unit)
            self._found.append(remarks.FoundForm(form, found[form].limit, unit))
        self._findings = remarks.descriptions(self._found, labels)
        self._objective_row = len(problem.program.row_upper)
        if forms := [form for form in found if not found[form].limit.has_recourse]:
            tableau, totals = with_totals(tableau, forms)
            steps.append(totals)
        limits = [*_written_limits(problem, tableau), *map(found.get, forms)]
        gains = any(each and not each.limit.has_recourse for each in limits)
        if not gains or tableau.is_removed.all():
            return False
        if worst_case := worst_case_limit(tableau):
            tableau = tableau.without_rows(worst_case.rows)
            limits.append(worst_case)
        if defined := [
            step.columns for step in steps if isinstance(step, Substitution)
        ]:
            self._findings.append(
                f"Substituted {sum(map(len, defined)):,} of the variables by their "
                f"defining equalities, starting with {labels[defined[0][0]]}."
            )
        self._smaller = SmallerProblem(problem, tableau, steps, forms, limits)
        return True

    def apply(self, problem: Problem) -> Problem:
        return self._smaller.problem

    def reduced_start(self, start: WarmStart) -> WarmStart:
        return self._smaller.warm_start(start)

    def original_point(self, z: Vector) -> Vector:
        return self._smaller.point(z)

    def invert(self, answer: Answer) -> Answer:
        return self._smaller.restored(answer)

    def remarks(self, status: Status, z: Vector | None) -> list[str]:
        """Sentences on what it found, after a solve that ended so and there."""
        mistakes = remarks.likely_mistakes(self._found, self._objective_row, status, z)
        return self._findings + mistakes


def _may_gain(problem: Problem) -> bool:
    """At a glance, which most models with blocks do not pass."""
    program = problem.program
    if program.nonlinear is not None or program.contradiction:
        return False
    if (program.row_lower > program.row_upper).any():
        return False
    if any(limit.has_recourse for limit in problem.limits):
        return True
    is_busy = np.bincount(program.matrix.indices, None, program.width) >= FEWEST_HINGES
    return bool(is_busy.any() and (is_busy & removable_columns(problem)).any())


def _without_definitions(tableau: Tableau) -> tuple[Tableau, ExcessRows, list[Step]]:
    steps: list[Step] = []
    for layer in range(MOST_LAYERS + 1):
        if bounded := with_rows_as_bounds(tableau):
            tableau = bounded[0]
            steps.append(bounded[1])
        hinges = hinges_of(tableau)
        is_over = layer == MOST_LAYERS or tableau.has_crossed_bounds
        if is_over or not (found := substituted(tableau, hinges.columns)):
            break
        tableau = found[0]
        steps.append(found[1])
    return tableau, hinges, steps


def _written_limits(problem: Problem, tableau: Tableau) -> list[RowLimit | None]:
    """Those with recourse on their rows of the tableau, and None for the others."""
    limits: list[RowLimit | None] = []
    first = len(problem.program.row_upper) + 2
    for limit in problem.limits:
        rows = first + np.arange(limit.risk.source.shape[0] * limit.has_recourse)
        limits.append(rewritten_limit(limit, tableau, rows) if len(rows) else None)
        first += len(rows)
    return limits
