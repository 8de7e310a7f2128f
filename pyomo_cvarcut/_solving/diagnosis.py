"""Finds out why a problem is infeasible."""

from contextlib import suppress
from dataclasses import replace

from pyomo_cvarcut._solving.loop import Loop
from pyomo_cvarcut._solving.outcome import is_feasible, optimise
from pyomo_cvarcut._solving.problem import Limit, Problem
from pyomo_cvarcut._solving.separator import Check, judge
from pyomo_cvarcut._solving.status import Stop


def diagnose(loop: Loop) -> str | Problem:
    """Name the limits that are out of reach, and how low their risk can go.

    If all are within the tolerance of reach, return the problem eased by that much.
    """
    problem, limits = loop.problem, loop.problem.limits
    with suppress(Stop, KeyboardInterrupt):  # The verdict stands without its reason.
        if not limits or not is_feasible(loop, Problem(problem.program, ())):
            return (
                "The constraints and bounds are infeasible even without a CVaR limit."
            )
        alone = [_least_excess(loop, limit, ()) for limit in limits]
        faults = [
            _out_of_reach(limit, check, ())
            for limit, check in zip(limits, alone, strict=True)
            if check and not check.holds
        ]
        if faults:
            return " ".join(faults)
        eased: tuple[Limit, ...] = ()
        for limit, check in zip(limits, alone, strict=True):
            check = _least_excess(loop, limit, eased) if eased else check
            if check and not check.holds:
                return _out_of_reach(limit, check, eased)
            give = (
                (check.violation + limit.tolerance) / 2 * check.scale if check else 0.0
            )
            eased += (replace(limit, give=give),)
        if not any(limit.give for limit in limits):
            return replace(problem, limits=eased)
    names = ", ".join(limit.name for limit in limits)
    return f"No point satisfies the constraints together with the limits of {names}."


def _least_excess(loop: Loop, limit: Limit, keep: tuple[Limit, ...]) -> Check | None:
    """The limit where it is exceeded least, or None if there is no such point."""
    outcome = optimise(loop.beside(loop.problem.least_excess(limit, keep)))
    if outcome.point is None:
        return None
    check = outcome.checks[0]
    return judge(limit, outcome.point[:-1], check.positions, check.evaluation)


def _out_of_reach(limit: Limit, check: Check, keep: tuple[Limit, ...]) -> str:
    others = ", ".join(other.name for other in keep)
    return (
        f"The limit of CVaRConstraint {limit.name} is out of reach"
        + (f" together with {others}" if keep else "")
        + f": the least reachable risk is {check.risk:.8g}, and the limit is "
        f"{check.cap:.8g}."
    )
