"""Finds the conflict of an infeasible model, and puts it into words."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from pyomo_cvarcut._algorithms.monitor import Monitor
from pyomo_cvarcut._errors import InputError, some
from pyomo_cvarcut._expressions.trees import variables_by_id
from pyomo_cvarcut._solve.compiled import CompiledModel
from pyomo_cvarcut._solve.conflict.deletion_filter import DeletionFilter, TimeBudget
from pyomo_cvarcut._solve.conflict.members import (
    Member,
    Role,
    bounds_for_convexity,
    by_component,
    members_of,
)
from pyomo_cvarcut._solve.conflict.trials import Trials
from pyomo_cvarcut._solve.pipeline.pipeline import Pipeline
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.reading.translation import Translation

#: Before one name, and before several.
WORDS = {
    Role.limit: ("the limit of", "the limits of"),
    Role.body: ("the body of", "the bodies of"),
    Role.constraint: ("the constraint", "the constraints"),
    Role.bounds: ("the bounds of", "the bounds of"),
    Role.domain: ("the domain of", "the domains of"),
}
#: A message names so many members of one indexed component, and so many components.
MOST_NAMED = 4
MOST_COMPONENTS = 12
NOT_NARROWED = (
    "Narrowing down what clashes would take too long. So the conflict has all "
    "constraints, bounds and limits, and may not be a smallest such set."
)


class Components(tuple[Any, ...]):
    """They keep their model alive, since without it they have no names.

    A pickle holds their names alone. The model may be huge, or not fit for a pickle.
    """

    def __init__(self, components: Iterable[Any] = ()) -> None:
        self._model = self[0].model() if self else None

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ([component.name for component in self],)


def explain(compiled: CompiledModel, found: Verified) -> tuple[Components, list[str]]:
    """The components in conflict, and sentences that name them."""
    translation, settings, log = compiled.translation, compiled.settings, compiled.log
    arrays = translation.arrays
    if arrays.misfit is not None:  # The answer's message has named it.
        return Components([arrays.misfit]), []
    scales, is_exact = found.scales, not arrays.has_dropped_abs
    if not is_exact:  # A trial may leave out the bounds that showed an argument's sign.
        with suppress(InputError):
            translation = translation.read_again(keeps_abs=True)
            arrays, scales, is_exact = translation.arrays, translation.guess, True
    problem = translation.with_independent_rows()
    everyone, owners = members_of(arrays, problem.program)
    log.clock.activity = "looking for what is in conflict"
    monitor = Monitor(log.clock, compiled.options.max_iterations)
    budget = TimeBudget(monitor, settings.tuning)
    pipeline = Pipeline(translation, log, verify=False)
    trials = Trials(problem, scales, settings, pipeline, found.starts)
    conflict = DeletionFilter(problem, owners, trials, budget, found).run()
    members = [everyone[i] for i in conflict.members]
    added = bounds_for_convexity(arrays, members)
    members = sorted(members + added, key=lambda member: member.role)
    components = {id(member.component): member.component for member in members}
    if conflict.is_irreducible and is_exact and not added:
        sentences = [_smallest(members), *_fixed_variables(members)]
    elif len(members) == len(everyone) > MOST_COMPONENTS:
        sentences = [NOT_NARROWED]
    else:
        doubt = "These cannot all hold, but may not be a smallest such set"
        sentences = [f"{doubt}: {_listed(members)}."]
    return Components(components.values()), sentences


def least_risks(translation: Translation, found: Verified) -> dict[str, float]:
    """By the names of blocks. The answer has them by the names of limits and bodies."""
    pairs = zip(translation.states, translation.problem.limits, strict=True)
    return {
        state.name: float(found.least_risks[limit.name])
        for state, limit in pairs
        if limit.name in found.least_risks
    }


def _smallest(members: list[Member]) -> str:
    if len(members) > 1:
        return f"These cannot all hold, but any fewer of them can: {_listed(members)}."
    role, component = members[0]
    if role is not Role.bounds:
        return f"Even by itself, {_listed(members)} cannot hold."
    kind = "integer" if component.is_integer() else "number"
    return f"No {kind} is within the bounds of {component.name}, {component.bounds}."


def _listed(members: list[Member]) -> str:
    phrases = [
        f"{WORDS[role][len(group) > 1]} {some(group, MOST_NAMED, str)}"
        for role in Role
        for group in by_component(e.component for e in members if e.role is role)
    ]
    if (more := len(phrases) - MOST_COMPONENTS) > 0:
        phrases[MOST_COMPONENTS:] = [f"and {more:,} more"]
    return "; ".join(phrases)


def _fixed_variables(members: list[Member]) -> list[str]:
    """They count as numbers, so they are no members. Yet one may be the mistake."""
    rows = (member.component for member in members if member.role is Role.constraint)
    fixed = [variable for variable in variables_by_id(*rows).values() if variable.fixed]
    names = some(fixed, MOST_NAMED, str)
    return [f"That is with {names} fixed."] if fixed else []
