"""Finds out why a problem is infeasible."""

from contextlib import suppress

from pyomo_cvarcut._solving.loop import Loop
from pyomo_cvarcut._solving.outcome import is_feasible, optimise
from pyomo_cvarcut._solving.problem import Limit, Problem
from pyomo_cvarcut._solving.separator import Check, judge
from pyomo_cvarcut._solving.status import Stop


def why_infeasible(loop: Loop) -> str:
    """Name the limits that are out of reach, and how low their risk can go."""
    problem = loop.problem
    with suppress(Stop, KeyboardInterrupt):  # The verdict stands without its reason.
        if not problem.limits or not is_feasible(loop, Problem(problem.program, ())):
            return (
                "The constraints and bounds are infeasible even without a CVaR limit."
            )
        if alone := [
            text for limit in problem.limits if (text := _reach(loop, limit, ()))
        ]:
            return " ".join(alone)
        for count, limit in enumerate(problem.limits[1:], 1):
            if text := _reach(loop, limit, problem.limits[:count]):
                return text
    names = ", ".join(limit.name for limit in problem.limits)
    return f"No point satisfies the constraints together with the limits of {names}."


def least_excess(loop: Loop, limit: Limit, keep: tuple[Limit, ...]) -> Check | None:
    """The limit where it is exceeded least, or None if there is no such point."""
    outcome = optimise(loop.beside(loop.problem.least_excess(limit, keep)))
    if outcome.point is None:
        return None
    check = outcome.checks[0]
    return judge(limit, outcome.point[:-1], check.positions, check.evaluation)


def _reach(loop: Loop, limit: Limit, keep: tuple[Limit, ...]) -> str | None:
    check = least_excess(loop, limit, keep)
    if check is None or check.risk <= check.cap:
        return None
    others = ", ".join(other.name for other in keep)
    return (
        f"The limit of {limit.name} is out of reach"
        + (f" together with {others}" if keep else "")
        + f": the least reachable risk is {check.risk:.8g}, and the limit is "
        f"{check.cap:.8g}."
    )
