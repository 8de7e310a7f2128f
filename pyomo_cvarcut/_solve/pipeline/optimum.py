"""Holds a claim of an optimum to its proof."""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.monitor import Round
from pyomo_cvarcut._algorithms.settings import USUAL_GAP
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.restriction import Restriction
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._proof.bound import dual_bound, from_scenarios
from pyomo_cvarcut._proof.check import Check, Gap
from pyomo_cvarcut._sensitivity.held import with_integers_held
from pyomo_cvarcut._solve.pipeline.attempt import Plan
from pyomo_cvarcut._solve.pipeline.verifier import Verified, Verifier

NO_BOUND = Gap(-np.inf, is_closed=False)


def verified_optimum(verifier: Verifier, *, reads_scenarios: bool) -> Verified:
    """With ``reads_scenarios``, it does not take the cuts for granted either."""
    problem, duals = verifier.problem, verifier.claim.duals
    if problem.quantiles or problem.program.nonlinear:
        check = next(verifier.feasible_points(), None)
        return verifier.breaking() if check is None else _as_searched(verifier, check)
    if duals is not None and not problem.program.integer.any():
        duals = from_scenarios(problem, duals) if reads_scenarios else duals
        found = _by_duals(verifier, duals)
        if found.status is Status.optimal or verifier.attempt.settings.is_highs:
            return found
    return _by_solving_the_rest(verifier)


def _for_point(verifier: Verifier, duals: Duals, z: Vector) -> Duals:
    """A ratio's are divided by its denominator, which the check may have corrected."""
    divisor, claimed = verifier.problem.program.denominator, verifier.claim.point
    if divisor is None or claimed is None or not divisor.form.at(z):
        return duals
    return duals.scaled(divisor.form.at(claimed) / divisor.form.at(z))


def _by_duals(verifier: Verifier, duals: Duals) -> Verified:
    step, first = verifier.claim.step, None
    for check in verifier.feasible_points():
        gap = check.against_duals(_for_point(verifier, duals, check.point), step)
        found = replace(verifier.at(check, gap), dual_bound=gap.bound)
        if gap.is_closed:
            return found
        first = first or found
    if first is not None:
        return first
    bound = dual_bound(verifier.problem, duals, duals.point, step)
    return replace(verifier.breaking(), bound=bound, dual_bound=bound)


def _by_solving_the_rest(verifier: Verifier) -> Verified:
    """For a claim without exact duals: that of an integer search, or of a named solver.

    The claim keeps its integers whatever else is wrong with it, and so its search.
    """
    claim, check = verifier.claim, next(verifier.feasible_points(), None)
    assert claim.point is not None
    rest = _with_integers_fixed(verifier, claim.point)
    if rest.status is Status.unbounded:
        return verifier.without_point(rest.status, rest.message)
    # A point may keep everything to its tolerance where none does exactly.
    bound = np.inf if rest.status is Status.infeasible else rest.bound
    has_own_point = check is not None and check.against(bound).is_closed
    if not has_own_point:
        if rest.status is not Status.optimal or rest.point is None:
            return verifier.at(check, NO_BOUND) if check else verifier.breaking()
        if (check := verifier.check(rest.point, rest.checks)) is None:
            return verifier.breaking()
        # A callback has to see the point that it is going to get.
        latest = Round("fixed", check.point, check.objective, check.limits, 0, None)
        verifier.monitor.report(latest)
    assert check is not None
    if verifier.problem.program.integer.any():
        return _as_searched(verifier, check)
    bound = check.against(bound).bound
    found = replace(verifier.at(check, Gap(bound, is_closed=True)), dual_bound=bound)
    return found if has_own_point else replace(found, duals=claim.duals and rest.duals)


def _with_integers_fixed(verifier: Verifier, z: Vector) -> Verified:
    problem = verifier.problem
    z = np.where(problem.program.integer, np.round(z), z)
    rest = with_integers_held(problem, z)
    bounds = rest.program.lower, rest.program.upper
    pinned = Restriction.within(rest.program, *bounds)
    lower, upper = np.where(pinned.free, bounds, np.clip(pinned.held, *bounds))
    rest = rest.with_program(lower=lower, upper=upper)
    settings = verifier.attempt.settings.on_default_solver()
    plan = Plan(verifier.scales, is_rest=True)
    start = WarmStart(verifier.claim.starts, z)
    return verifier.solve_aside(rest, plan, settings, start)


def _as_searched(verifier: Verifier, check: Check) -> Verified:
    """No duals stand behind a search's bound. It counts if the answer bears it out.

    The search must have run in about the units that the answer shows, and the answer
    must not beat the bound.
    """
    attempt, claim = verifier.attempt, verifier.claim
    size = max(abs(check.objective), check.objective_size)
    is_beaten = claim.bound - check.objective > USUAL_GAP * size + attempt.resolution
    if is_beaten or not attempt.can_be_trusted(check.point):
        return verifier.at(check, NO_BOUND)
    # Where all terms are 0, the solver's noise is all that is left of the gap.
    bound = claim.bound + attempt.resolution * (size == 0)
    gap = check.against_search(bound, attempt.settings.widest_gap)
    claims_no_gap = claim.status is Status.optimal and claim.bound > -np.inf
    return verifier.at(check, gap if claims_no_gap else gap._replace(is_closed=True))
