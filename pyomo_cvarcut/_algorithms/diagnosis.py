"""Finds out which limits make a problem infeasible."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.search import Search
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status, Stop
from pyomo_cvarcut._risk.limit import Limit, LimitCheck


class Excess(NamedTuple):
    """A limit where it is exceeded least, and the problem's duals there."""

    check: LimitCheck
    duals: Duals | None


class Diagnosis(NamedTuple):
    message: str
    #: The least risk of each limit that is out of reach, by the limit's name.
    least_risks: Mapping[str, float] = {}
    #: If all are within their tolerance of reach: the extra room that each needs.
    easings: tuple[float, ...] = ()
    refutation: Duals | None = None

    def applied_to(self, result: Answer) -> Answer:
        told = replace(result, message=self.message, least_risks=self.least_risks)
        return replace(told, status=Status.infeasible, refutation=self.refutation)


class AnySearch(Protocol):
    problem: Problem

    def solve_auxiliary(self, problem: Problem) -> Answer: ...


def diagnose(search: Search) -> Diagnosis:
    """Name the limits that are out of reach, and how low their risk can go."""
    problem = search.problem
    limits = [limit for limit in problem.limits if not limit.is_constraint]
    given = problem.limits[len(limits) :]  # Those that stand for constraints come last.
    names = ", ".join(limit.name for limit in limits)
    vague = f"No point satisfies the constraints together with the limits of {names}."
    with suppress(Stop, KeyboardInterrupt):  # The verdict stands without its reason.
        if not limits or not search.is_feasible(Problem(problem.program, given)):
            return Diagnosis(
                "The constraints and bounds are infeasible even without a CVaR limit."
            )
        alone = [least_excess(search, limit, given) for limit in limits]
        pairs = zip(limits, alone, strict=True)
        if faults := {limit: e for limit, e in pairs if e and not e.check.holds}:
            return _out_of_reach(faults, ())
        eased: tuple[Limit, ...] = ()
        for limit, excess in zip(limits, alone, strict=True):
            excess = least_excess(search, limit, eased + given) if eased else excess
            if excess and not excess.check.holds:
                return _out_of_reach({limit: excess}, eased)
            check = excess and excess.check
            room = (check.violation + limit.tolerance) / 2 * check.scale if check else 0
            eased += (replace(limit, easing=room),)
        is_new = not any(limit.easing for limit in limits)
        if is_new and any(limit.easing for limit in eased):
            easings = tuple(limit.easing for limit in eased + given)
            return Diagnosis(vague, easings=easings)
    return Diagnosis(vague)


def least_excess(
    search: AnySearch, limit: Limit, keep: tuple[Limit, ...]
) -> Excess | None:
    """None if there is no such point."""
    result = search.solve_auxiliary(search.problem.least_excess(limit, keep))
    if result.point is None:
        return None
    z, check, duals = result.point[:-1], result.checks[0], result.duals
    if duals is not None:
        names = (each.name for each in (limit, *keep))
        by_name = dict(zip(names, duals.cuts, strict=True))
        cuts = [by_name.get(each.name, []) for each in search.problem.limits]
        duals = replace(duals, point=duals.point[:-1], cuts=cuts)
        duals = duals.without_objective(search.problem.program)
    return Excess(limit.judge(z, check.positions, check.evaluation), duals)


def _out_of_reach(faults: dict[Limit, Excess], keep: tuple[Limit, ...]) -> Diagnosis:
    others = ", ".join(other.name for other in keep)
    sentences = (
        f"The limit of {limit.kind} {limit.name} is out of reach"
        + (f" together with {others}" if keep else "")
        + f": the least reachable risk is {check.risk:.8g}, and the limit is "
        f"{check.cap:.8g}."
        for limit, (check, _) in faults.items()
    )
    risks = {limit.name: excess.check.risk for limit, excess in faults.items()}
    first = next(iter(faults.values()))
    return Diagnosis(" ".join(sentences), risks, refutation=first.duals)
