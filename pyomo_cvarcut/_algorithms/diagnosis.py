"""Finds out which limits make a problem infeasible."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status, Stop
from pyomo_cvarcut._risk.composition import domain_limits
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

WITHOUT_LIMITS = "The constraints and bounds are infeasible even without a CVaR limit."
NO_DOMAIN = "No point keeps every scenario of {} within the domain of its function."
#: Answers a side question.
Solve = Callable[[Problem], Answer]


class Excess(NamedTuple):
    """A limit where it is exceeded least, and the problem's duals there."""

    check: LimitCheck
    duals: Duals | None


def diagnose(problem: Problem, solve: Solve) -> Answer:
    """Name the limits that are out of reach, and how low their risk can go."""
    limits = [limit for limit in problem.limits if not limit.is_constraint]
    given = problem.limits[len(limits) :]  # Those that stand for constraints come last.
    names = ", ".join(limit.name for limit in limits)
    vague = f"No point satisfies the constraints together with the limits of {names}."
    answer = Answer(problem, Status.infeasible, vague)
    with suppress(Stop, KeyboardInterrupt):  # The verdict stands without its reason.
        rest = Problem(problem.program, given).feasibility()
        if not limits or solve(rest).status is not Status.optimal:
            return replace(answer, message=WITHOUT_LIMITS)
        alone = [least_excess(problem, solve, limit, given) for limit in limits]
        for limit, excess in zip(limits, alone, strict=True):
            domain = Problem(rest.program, (*domain_limits(limit), *given))
            if not excess and limit.risk.curve and solve(domain).point is None:
                return replace(answer, message=NO_DOMAIN.format(limit.name))
        pairs = zip(limits, alone, strict=True)
        if faults := {limit: e for limit, e in pairs if e and not e.check.holds}:
            return _out_of_reach(problem, faults, ())
        eased: tuple[Limit, ...] = ()
        for limit, excess in zip(limits, alone, strict=True):
            if eased:
                excess = least_excess(problem, solve, limit, eased + given)
            if excess and not excess.check.holds:
                return _out_of_reach(problem, {limit: excess}, eased)
            check = excess and excess.check
            room = (check.violation + limit.tolerance) / 2 * check.scale if check else 0
            eased += (replace(limit, easing=room),)
        if not any(limit.easing for limit in limits):
            easings = {limit.name: limit.easing for limit in eased if limit.easing}
            return replace(answer, easings=easings)
    return answer


def least_excess(
    problem: Problem, solve: Solve, limit: Limit, keep: tuple[Limit, ...]
) -> Excess | None:
    """None if there is no such point."""
    result = solve(problem.least_excess(limit, keep))
    if result.point is None:
        return None
    z, check, duals = result.point[:-1], result.checks[0], result.duals
    if duals is not None:
        names = (each.name for each in (limit, *keep))
        by_name = dict(zip(names, duals.cuts, strict=True))
        cuts = [by_name.get(each.name, []) for each in problem.limits]
        duals = replace(duals, point=duals.point[:-1], cuts=cuts)
        duals = duals.without_objective(problem.program)
    return Excess(limit.judge(z, check.positions, check.evaluation), duals)


def _out_of_reach(
    problem: Problem, faults: dict[Limit, Excess], keep: tuple[Limit, ...]
) -> Answer:
    others = ", ".join(other.name for other in keep)
    sentences = (
        f"The limit of {limit.kind} {limit.name} is out of reach"
        + (f" together with {others}" if keep else "")
        + f": the least reachable risk is {check.risk:.8g}, and the limit is "
        f"{check.cap:.8g}."
        for limit, (check, _) in faults.items()
    )
    risks = {limit.name: excess.check.risk for limit, excess in faults.items()}
    found = Answer(problem, Status.infeasible, " ".join(sentences), least_risks=risks)
    return replace(found, refutation=next(iter(faults.values())).duals)
