"""Decides what a problem is reduced to, and says what was found."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._solving.presolve.bound_rows import with_rows_as_bounds
from pyomo_cvarcut._solving.presolve.definitions import Definitions, substituted
from pyomo_cvarcut._solving.presolve.forms import Form
from pyomo_cvarcut._solving.presolve.hinges import Hinges, hinges_of
from pyomo_cvarcut._solving.presolve.recognition import forms_in
from pyomo_cvarcut._solving.presolve.reduction import Reduction
from pyomo_cvarcut._solving.presolve.row_limits import (
    RowLimit,
    rewritten_limit,
    worst_case_limit,
)
from pyomo_cvarcut._solving.presolve.table import Step, Table, removable_columns
from pyomo_cvarcut._solving.presolve.totals import with_totals

#: Of defined variables. Each takes a pass over the matrix.
MOST_LAYERS = 16
#: A threshold is in at least so many rows of the program.
FEWEST_HINGES = 4
#: A message describes at most so many forms.
MOST_NAMED = 3


def presolve(problem: Problem, units: Vector) -> tuple[Reduction | None, list[str]]:
    """A smaller problem, unless none would be quicker, and sentences on what was found.

    ``units`` are those of the user's variables, which are the first columns.
    """
    if not _may_gain(problem):
        return None, []
    table, hinges, steps = _without_definitions(Table.of(problem))
    if table.has_crossed_bounds:
        return None, []
    labels = problem.program.column_labels
    found = {
        form: form.limit(str(labels[form.threshold]), units[form.threshold])
        for form in forms_in(table, hinges)
    }
    findings = [_described(*pair, labels) for pair in islice(found.items(), MOST_NAMED)]
    if len(found) > MOST_NAMED:
        findings.append(f"In all, {len(found)} were found.")
    if forms := [form for form in found if not found[form].limit.has_recourse]:
        table, totals = with_totals(table, forms)
        steps.append(totals)
    limits = [*_written_limits(problem, table), *map(found.get, forms)]
    gains = any(each and not each.limit.has_recourse for each in limits)
    if not gains or table.is_removed.all():
        return None, findings
    if worst_case := worst_case_limit(table):
        table = table.without_rows(worst_case.rows)
        limits.append(worst_case)
    if defined := [step.columns for step in steps if isinstance(step, Definitions)]:
        findings.append(
            f"Substituted {sum(map(len, defined)):,} of the variables by their "
            f"defining equalities, starting with {labels[defined[0][0]]}."
        )
    return Reduction(problem, table, steps, forms, limits), findings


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


def _without_definitions(table: Table) -> tuple[Table, Hinges, list[Step]]:
    steps: list[Step] = []
    for layer in range(MOST_LAYERS + 1):
        if bounded := with_rows_as_bounds(table):
            table = bounded[0]
            steps.append(bounded[1])
        hinges = hinges_of(table)
        is_over = layer == MOST_LAYERS or table.has_crossed_bounds
        if is_over or not (found := substituted(table, hinges.columns)):
            break
        table = found[0]
        steps.append(found[1])
    return table, hinges, steps


def _written_limits(problem: Problem, table: Table) -> list[RowLimit | None]:
    """Those with recourse on their rows of the table, and None for the others."""
    limits: list[RowLimit | None] = []
    first = len(problem.program.row_upper) + 2
    for limit in problem.limits:
        rows = first + np.arange(limit.risk.source.shape[0] * limit.has_recourse)
        limits.append(rewritten_limit(limit, table, rows) if len(rows) else None)
        first += len(rows)
    return limits


def _described(form: Form, found: RowLimit, labels: Sequence[object]) -> str:
    fate = "It was solved as a limit."
    if found.limit.has_recourse:
        fate = "Its scenarios have variables of their own, so it was solved as written."
    return (
        f"Found a hand-written CVaR at confidence {1 - form.tail.tail_probability:.6g} "
        f"on {len(form.hinges):,} scenarios, whose threshold is {found.limit.name} and "
        f"whose first excess is {labels[form.excesses[0]]}. {fate}"
    )
