"""Finds out why a problem is infeasible."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.search import Search
from pyomo_cvarcut._engine.status import Stop
from pyomo_cvarcut._risk.limit import Limit, LimitCheck


class Diagnosis(NamedTuple):
    message: str
    #: The places of the limits that are out of reach.
    culprits: tuple[int, ...] = ()
    #: If all are within their tolerance of reach: the extra room that each needs.
    easings: tuple[float, ...] = ()


def diagnose(search: Search) -> Diagnosis:
    """Name the limits that are out of reach, and how low their risk can go."""
    limits = search.problem.limits
    names = ", ".join(limit.name for limit in limits)
    vague = f"No point satisfies the constraints together with the limits of {names}."
    with suppress(Stop, KeyboardInterrupt):  # The verdict stands without its reason.
        if not limits or not search.is_feasible(Problem(search.problem.program, ())):
            return Diagnosis(
                "The constraints and bounds are infeasible even without a CVaR limit."
            )
        alone = [_least_excess(search, limit, ()) for limit in limits]
        faults = {
            i: _out_of_reach(limits[i], check, ())
            for i, check in enumerate(alone)
            if check and not check.holds
        }
        if faults:
            return Diagnosis(" ".join(faults.values()), tuple(faults))
        eased: tuple[Limit, ...] = ()
        for limit, check in zip(limits, alone, strict=True):
            check = _least_excess(search, limit, eased) if eased else check
            if check and not check.holds:
                return Diagnosis(_out_of_reach(limit, check, eased), (len(eased),))
            room = (check.violation + limit.tolerance) / 2 * check.scale if check else 0
            eased += (replace(limit, easing=room),)
        is_new = not any(limit.easing for limit in limits)
        if is_new and any(limit.easing for limit in eased):
            return Diagnosis(vague, easings=tuple(limit.easing for limit in eased))
    return Diagnosis(vague)


def _least_excess(
    search: Search, limit: Limit, keep: tuple[Limit, ...]
) -> LimitCheck | None:
    """The limit where it is exceeded least, or None if there is no such point."""
    result = search.solve_auxiliary(search.problem.least_excess(limit, keep))
    if result.point is None:
        return None
    check = result.checks[0]
    return limit.judge(result.point[:-1], check.positions, check.evaluation)


def _out_of_reach(limit: Limit, check: LimitCheck, keep: tuple[Limit, ...]) -> str:
    others = ", ".join(other.name for other in keep)
    return (
        f"The limit of {limit.kind} {limit.name} is out of reach"
        + (f" together with {others}" if keep else "")
        + f": the least reachable risk is {check.risk:.8g}, and the limit is "
        f"{check.cap:.8g}."
    )
