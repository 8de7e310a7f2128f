"""Finds out why a problem has no optimum."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pyomo_cvarcut._engine.convex_terms import OBJECTIVE
from pyomo_cvarcut._engine.curves import LOG, ROOT
from pyomo_cvarcut._engine.master.duals import ROUNDING
from pyomo_cvarcut._engine.monitor import Monitor
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.result import ScaledResult
from pyomo_cvarcut._engine.search import Search
from pyomo_cvarcut._engine.settings import Settings
from pyomo_cvarcut._engine.status import Status, Stop
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: From this argument on, a logarithm may be so flat that a solver sees an optimum.
FLAT_FROM = 1e4
#: Along a direction of length 1, less growth may be the solver's noise.
LEAST_GROWTH = 1e-4
ENDLESS = (
    "The objective keeps improving as the argument of a logarithm or a root grows, and "
    "nothing holds that back. Give its variables bounds, or a cost or a risk."
)


class Diagnosis(NamedTuple):
    message: str
    #: The least risk of each limit that is out of reach, by the limit's name.
    least_risks: Mapping[str, float] = {}
    #: If all are within their tolerance of reach: the extra room that each needs.
    easings: tuple[float, ...] = ()

    def applied_to(self, result: ScaledResult) -> ScaledResult:
        told = replace(result, message=self.message, least_risks=self.least_risks)
        return replace(told, status=Status.infeasible)


class AnySearch(Protocol):
    problem: Problem

    def solve_auxiliary(self, problem: Problem) -> ScaledResult: ...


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
        if faults := {limit: c for limit, c in pairs if c and not c.holds}:
            return _out_of_reach(faults, ())
        eased: tuple[Limit, ...] = ()
        for limit, check in zip(limits, alone, strict=True):
            check = least_excess(search, limit, eased + given) if eased else check
            if check and not check.holds:
                return _out_of_reach({limit: check}, eased)
            room = (check.violation + limit.tolerance) / 2 * check.scale if check else 0
            eased += (replace(limit, easing=room),)
        is_new = not any(limit.easing for limit in limits)
        if is_new and any(limit.easing for limit in eased):
            easings = tuple(limit.easing for limit in eased + given)
            return Diagnosis(vague, easings=easings)
    return Diagnosis(vague)


def unless_endless(
    result: ScaledResult, settings: Settings, monitor: Monitor
) -> ScaledResult:
    """No optimum, if a logarithm or a root that pays can grow for ever at no cost.

    It gains ever more slowly, so a solver fails, or stops somewhere far out.
    """
    problem, z, terms = result.problem, result.point, result.problem.program.terms
    if terms is None or problem.quantiles:
        return result
    duals = result.duals.rows if result.duals else 0 * problem.program.row_units
    pays = np.append(abs(duals) > ROUNDING, True)[terms.owners]
    pays &= terms.has_curve(LOG, ROOT) & ~terms.is_perspective
    is_far = z is not None and (terms.ratios(z) * pays).max() > FLAT_FROM
    if not (is_far or (result.status is Status.error and pays.any())):
        return result
    cone = problem.recession(1e-9)
    if not cone.program.has_linear_objective:
        return result
    free = sparse.csr_array(cone.program.cost[None]), np.full(1, -np.inf), np.zeros(1)
    growth = cone.program.with_rows(*free).with_cost(-1.0 * pays @ terms.arguments)
    with suppress(Stop):
        search = Search(replace(cone, program=growth), settings, monitor.aside())
        has_ray = search.run().objective < -LEAST_GROWTH
        if has_ray and (z is not None or search.is_feasible(problem)):
            # Through a row, the gain may yet end at some other constraint.
            is_sure = (terms.owners[pays] == OBJECTIVE).all()
            status = Status.unbounded if is_sure else Status.error
            ended = ScaledResult(problem, status, ENDLESS)
            return replace(ended, cuts=result.cuts, starts=result.starts)
    return result


def least_excess(
    search: AnySearch, limit: Limit, keep: tuple[Limit, ...]
) -> LimitCheck | None:
    """The limit where it is exceeded least, or None if there is no such point."""
    result = search.solve_auxiliary(search.problem.least_excess(limit, keep))
    if result.point is None:
        return None
    check = result.checks[0]
    return limit.judge(result.point[:-1], check.positions, check.evaluation)


def _out_of_reach(
    faults: dict[Limit, LimitCheck], keep: tuple[Limit, ...]
) -> Diagnosis:
    others = ", ".join(other.name for other in keep)
    sentences = (
        f"The limit of {limit.kind} {limit.name} is out of reach"
        + (f" together with {others}" if keep else "")
        + f": the least reachable risk is {check.risk:.8g}, and the limit is "
        f"{check.cap:.8g}."
        for limit, check in faults.items()
    )
    risks = {limit.name: check.risk for limit, check in faults.items()}
    return Diagnosis(" ".join(sentences), risks)
