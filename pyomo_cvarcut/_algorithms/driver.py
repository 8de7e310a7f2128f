"""Takes a scaled problem to an answer, by the search that suits it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.answer import MESSAGES, Answer
from pyomo_cvarcut._algorithms.diagnosis import diagnose
from pyomo_cvarcut._algorithms.monitor import Monitor
from pyomo_cvarcut._algorithms.ratio.dinkelbach import RatioSearch
from pyomo_cvarcut._algorithms.search import Search
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.value_at_risk.var_search import VaRSearch
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import INTERRUPTED, Abandon, Status, Stop, Undecided
from pyomo_cvarcut._risk.function import Cut

#: No solver's tolerance breaks a row by this share, so it has ignored one that is.
IGNORED = 1e-3


def optimise(
    problem: Problem, settings: Settings, monitor: Monitor, start: WarmStart
) -> Answer:
    """Returns however the search ends, even by Ctrl-C. It never starts again."""
    if problem.program.denominator is not None:
        return RatioSearch(problem, optimise, settings, monitor, start).run()
    kind = VaRSearch if problem.quantiles else Search
    try:
        with monitor.clock.extended(np.inf):  # Until there is a search to end.
            search: Search | VaRSearch = kind(problem, settings, monitor, start)
    except Stop as stop:  # The solver has refused the program.
        none: list[list[Cut]] = [[] for _ in problem.limits]
        return Answer(
            problem, stop.status, stop.message, cuts=none, starts=start.limits
        )
    try:
        found = _with_reason(search, settings)
    except Stop as stop:
        found = _cut_short(search, stop)
    except KeyboardInterrupt:
        found = _cut_short(search, Stop(Status.interrupted, INTERRUPTED))
    found = replace(found, bound=min(found.bound, found.objective))
    return search.with_warm_start(found)


def _with_reason(search: Search | VaRSearch, settings: Settings) -> Answer:
    """The search's answer, with a message that says why it has that status."""
    if reason := search.problem.program.contradiction:
        return Answer(search.problem, Status.infeasible, reason)
    try:
        found = search.run()
    except Undecided as stop:
        found = Answer(search.problem, stop.status, stop.message)
    if found.point is not None:
        feasibility.require_feasible(search.problem.program, found.point, IGNORED)
    if found.status in MESSAGES:
        return replace(found, message=MESSAGES[found.status])
    if isinstance(search, VaRSearch) or not settings.diagnoses:
        return found
    diagnosis = diagnose(search.problem, search.solve_auxiliary)
    is_explained = diagnosis.least_risks or diagnosis.easings
    if found.status is Status.error and not is_explained:
        raise Stop(found.status, found.message)
    return diagnosis


def _cut_short(search: Search | VaRSearch, stop: Stop) -> Answer:
    """The result with the best feasible point. A second Ctrl-C skips the last look."""
    if isinstance(stop, Abandon):
        return Answer(search.problem, stop.status, stop.message)
    with suppress(KeyboardInterrupt, Stop):
        search.last_look()
    best = search.best_so_far(stop.status)
    return replace(best, message=stop.message, cause=stop.__cause__)
