"""Puts the end of a search into a :class:`Result`. It writes nothing to the model."""

from functools import partial
from math import inf
from typing import Any

from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._solve.compiled import CompiledModel
from pyomo_cvarcut._solve.conflict.explanation import explain, least_risks
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.progress import Log, history_of
from pyomo_cvarcut._solve.reading.translation import Translation
from pyomo_cvarcut._solve.reports.hints import hints
from pyomo_cvarcut._solve.result import VARIABLES, Certificate, Result


def verdict(
    translation: Translation, found: Verified, log: Log, verify: bool
) -> Result:
    """After any end but infeasible."""
    objective, bound = map(translation.known_objective, (found.objective, found.bound))
    certificate = None
    if verify and found.point is not None:
        proved = min(found.dual_bound, found.objective)
        size = max(abs(found.objective), abs(proved))
        gap = size and ((found.objective - proved) / size if size < inf else inf)
        certificate = Certificate(translation.objective(proved), gap, found.violation)
    sentences = [found.message, *hints(translation, found)]
    numbers = {"objective": objective, "bound": bound, "certificate": certificate}
    return worded(found.status, sentences, log, **numbers)


def infeasible(compiled: CompiledModel, found: Verified) -> Result:
    """With what is in conflict, which takes a search of its own."""
    translation, log = compiled.translation, compiled.log
    conflict, reasons = explain(compiled, found)
    sentences = [found.message, *reasons, *hints(translation, found)]
    return worded(
        found.status,
        sentences,
        log,
        bound=translation.known_objective(found.bound),
        conflict=conflict,
        least_risks=least_risks(translation, found),
    )


def worded(status: Status, sentences: list[str], log: Log, **found: Any) -> Result:
    """With its message, the work that was done, and any fields that were found."""
    found = dict.fromkeys(["objective", "bound", "certificate"]) | found
    variables: Any = "optimal"
    if status is not Status.optimal:
        variables = "unchanged" if found["objective"] is None else "feasible"
        sentences = [*sentences, f"The variables {VARIABLES[variables]}."]
    return Result(
        status=status,
        message=" ".join(sentences),
        variables=variables,
        iterations=len(log.rounds),
        passes=log.passes,
        seconds=log.clock.elapsed,
        history=partial(history_of, log.rounds, log.has_integers),
        **found,
    )
