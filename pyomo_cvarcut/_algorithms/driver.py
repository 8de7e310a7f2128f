"""Takes a scaled problem to an answer, by the search that suits it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.diagnosis import diagnose
from pyomo_cvarcut._algorithms.monitor import Monitor
from pyomo_cvarcut._algorithms.ratio import RatioSearch
from pyomo_cvarcut._algorithms.search import Search
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.value_at_risk.var_search import QuantileSearch
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import INTERRUPTED, Abandon, Status, Stop, Undecided
from pyomo_cvarcut._reductions.large_bounds import without_far_sides
from pyomo_cvarcut._risk.function import Cut

MESSAGES = {
    Status.optimal: "Every limit holds on all scenarios.",
    Status.locally_optimal: "Every limit holds on all scenarios. The search found no "
    "better point, but value-at-risk is not convex, so there may be one.",
    Status.unbounded: "The model is unbounded: its objective improves without end "
    "while every constraint and CVaR limit holds.",
}
#: How often a search starts again because the solver took a row too lightly.
MOST_EMPHASES = 3


def optimise(
    problem: Problem, settings: Settings, monitor: Monitor, warm_start: WarmStart
) -> Answer:
    """Returns however the search ends, even by Ctrl-C."""
    if problem.program.denominator is not None:

        def solve(step: Problem, watcher: Monitor, start: WarmStart) -> Answer:
            return optimise(step, settings, watcher, start)

        is_gap_known = problem.program.integer.any() and settings.widest_gap < np.inf
        search = RatioSearch(problem, solve, monitor, warm_start)
        return search.run(
            settings.widest_gap if is_gap_known else 0.0, settings.bounds_denominator
        )
    relaxed = without_far_sides(problem)
    result = _search(relaxed, settings, monitor, warm_start)
    if relaxed is not problem and _needs_far_sides(problem, relaxed, result):
        if result.status is Status.interrupted:
            return replace(result, point=None, objective=np.inf, checks=[])
        result = _search(problem, settings, monitor, warm_start)
    return _as_given(problem, result)


def _as_given(problem: Problem, result: Answer) -> Answer:
    """The search may have left rows out or scaled them anew, as its duals show."""
    own, solved = problem.program, result.problem.program
    if own is solved:
        return replace(result, problem=problem)

    def converted(duals: Duals | None) -> Duals | None:
        if duals is None:
            return None
        ratios = own.ratios(duals.point)
        if own.terms is not None:
            ratios[np.append(solved.is_row_curved, True)[own.terms.owners]] = (
                duals.ratios
            )
        rows, nonlinear = duals.rows * own.row_units / solved.row_units, duals.nonlinear
        if own.nonlinear and solved.nonlinear and len(nonlinear):
            nonlinear = nonlinear * solved.nonlinear.factors / own.nonlinear.factors
        return replace(duals, rows=rows, ratios=ratios, nonlinear=nonlinear)

    relaxation = result.relaxation
    return replace(
        result,
        problem=problem,
        duals=converted(result.duals),
        refutation=converted(result.refutation),
        relaxation=relaxation
        and replace(relaxation, duals=converted(relaxation.duals)),
    )


def _needs_far_sides(problem: Problem, relaxed: Problem, result: Answer) -> bool:
    if result.point is None:
        return result.status in (Status.unbounded, Status.error)
    with_far = feasibility.breaches(problem.program, result.point)
    without_far = feasibility.breaches(relaxed.program, result.point)
    # The solver never saw the far sides, so its tolerance excuses no breach of them.
    pairs = zip(with_far, without_far, strict=True)
    return any((breach > excused.clip(0)).any() for breach, excused in pairs)


def _search(
    problem: Problem, settings: Settings, monitor: Monitor, warm_start: WarmStart
) -> Answer:
    with monitor.clock.extended(np.inf):  # Until there is a search to end.
        kind = QuantileSearch if problem.quantiles else Search
        try:
            search: Search | QuantileSearch = kind(
                problem, settings, monitor, warm_start
            )
        except Stop as stop:  # The solver has refused the program.
            none: list[list[Cut]] = [[] for _ in problem.limits]
            return Answer(
                problem, stop.status, stop.message, cuts=none, starts=warm_start.limits
            )
    result: Answer | None = None
    emphases = 0
    if reason := problem.program.contradiction:
        result = Answer(problem, Status.infeasible, reason)
    while result is None:
        program = search.problem.program
        try:
            found = _run(search)
            if found.point is not None:
                feasibility.require_feasible(program, found.point)
            if found.status in MESSAGES:
                result = replace(found, message=MESSAGES[found.status])
            elif isinstance(search, QuantileSearch) or not settings.diagnoses:
                result = found
            elif (why := diagnose(search)).easings:
                eased = search.problem.eased(why.easings)
                search = Search(eased, settings, monitor, warm_start)
            elif found.status is Status.error and not why.least_risks:
                raise Stop(found.status, found.message)
            else:
                result = why.applied_to(found)
        except feasibility.Breach as breach:
            emphases += 1
            if emphases > MOST_EMPHASES or isinstance(search, QuantileSearch):
                result = _cut_short(search, breach)
            else:
                stricter = feasibility.emphasised(program, breach.found)
                search = search.continued_on(replace(search.problem, program=stricter))
        except Stop as stop:
            result = _cut_short(search, stop)
        except KeyboardInterrupt:
            result = _cut_short(search, Stop(Status.interrupted, INTERRUPTED))
    result = replace(result, bound=min(result.bound, result.objective))
    return search.with_leftovers(result)


def _run(search: Search | QuantileSearch) -> Answer:
    try:
        return search.run()
    except Undecided as stop:
        return Answer(search.problem, stop.status, stop.message)


def _cut_short(search: Search | QuantileSearch, stop: Stop) -> Answer:
    """The result with the best feasible point. A second Ctrl-C skips the last look."""
    if isinstance(stop, Abandon):
        return Answer(search.problem, stop.status, stop.message)
    with suppress(KeyboardInterrupt, Stop):
        search.last_look()
    best = search.best_so_far(stop.status)
    return replace(best, message=stop.message, cause=stop.__cause__)
