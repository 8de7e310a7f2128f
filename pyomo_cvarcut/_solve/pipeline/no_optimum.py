"""Holds a claim that a problem is infeasible or unbounded to its proof."""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.fading import fading_gain
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import SOLVED, Status
from pyomo_cvarcut._proof import no_optimum as proofs
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._risk.composition import domain_limits
from pyomo_cvarcut._solve.pipeline.attempt import Plan, Remedy
from pyomo_cvarcut._solve.pipeline.verifier import Verified, Verifier

#: In the units of its solve, a column below this share of the largest shows no size.
NOISE = 1e-9
ENDLESS = (
    "The objective keeps improving as the argument of a logarithm or a root grows, and "
    "nothing holds that back. Give its variables bounds, or a cost or a risk."
)
FADING = (
    "The objective keeps improving as some positions grow that lose in no scenario, "
    "and nothing holds them back. Give them bounds or a budget, or use more scenarios."
)


def verified_infeasible(verifier: Verifier) -> Verified:
    """By the claim's own weights, or else by the least violation of the convex parts.

    If those can hold, the claim rests on a search, and counts if its units fit.
    """
    claim, problem = verifier.claim, verifier.problem
    proved = verifier.without_point(claim.status, claim.message)
    if proofs.is_plainly_infeasible(problem):
        return proved
    weights, near, is_refuted = claim.refutation, None, False
    if weights is not None and proofs.refutes(problem, weights):
        # A block's risk may be least with no position, which a solver leaves as noise.
        sizes = abs(weights.point) / verifier.scales.units
        is_refuted, near = True, weights.point * (sizes > NOISE * sizes.max())
    convex = proofs.convex_relaxation(problem)
    domains = tuple(each for limit in convex.limits for each in domain_limits(limit))
    for limits in dict.fromkeys([(), domains, convex.limits]):
        if not is_refuted:
            is_refuted, near = least_violation(verifier, replace(convex, limits=limits))
    fits = near is not None and _fits(verifier, near)
    # In units that do not fit, its least risks may be wrong, or the clash mere dust.
    is_retry = verifier.attempt.plan.remedy > Remedy.none
    is_searched = problem.is_combinatorial or problem.program.nonlinear is not None
    if (is_refuted and (fits or is_retry)) or (is_searched and fits):
        return proved
    return verifier.unproved(near)


def least_violation(verifier: Verifier, convex: Problem) -> tuple[bool, Vector | None]:
    """Whether that is proved to be above 0, and a point that has about so much."""
    elastic = proofs.elastic(convex, verifier.scales.units)
    found = _solved(verifier, elastic, verifier.scales.widened(elastic.program.width))
    return found.dual_bound > 0, None if found.shown is None else found.shown[:-1]


def verified_unbounded(verifier: Verifier) -> Verified:
    """By a feasible point, and a direction along which the objective falls for ever."""
    claim, problem = verifier.claim, verifier.problem
    if (z := _any_point(verifier)) is None:
        return verifier.unproved(verifier.attempt.last_point)
    if (step := claim.step) is not None:  # The direction has to beat the best ratio.
        level = step.level if step.level < np.inf else 0.0
        problem = replace(problem, program=problem.program.less_denominator(level))
    if problem.program.nonlinear is not None:  # Arrays cannot hold its directions.
        is_proved = _fits(verifier, z)
    else:
        cone = proofs.directions(problem, verifier.scales.units)
        is_proved = _has_descent(verifier, cone)
    if not is_proved:
        return verifier.unproved(z)
    return verifier.without_point(claim.status, claim.message)


def unless_endless(verifier: Verifier, failed: Verified) -> Verified:
    """A solver fails on a logarithm that can grow for ever, or stops far out."""
    problem, units = verifier.problem, verifier.scales.units
    if problem.quantiles or problem.program.denominator is not None:
        return failed

    def can_grow(*, in_rows: bool) -> bool:
        terms = proofs.growing_terms(problem, in_rows=in_rows)
        cone = proofs.growth(problem, units, terms) if terms.any() else None
        return cone is not None and _has_descent(verifier, cone)

    if _has_fading_gain(verifier) and _any_point(verifier) is not None:
        return verifier.without_point(Status.unbounded, FADING)
    if not can_grow(in_rows=True):
        return failed
    is_feasible = failed.point is not None or _any_point(verifier) is not None
    if is_feasible and can_grow(in_rows=False):
        return verifier.without_point(Status.unbounded, ENDLESS)
    # Through a row, the gain may yet end at some other constraint.
    return replace(failed, message=f"{failed.message} {ENDLESS}")


def _has_fading_gain(verifier: Verifier) -> bool:
    """A first answer that only lacks its proof is not worth the solve."""
    problem, is_first = verifier.problem, verifier.attempt.plan.remedy is Remedy.none
    if is_first and verifier.claim.status in SOLVED:
        return False
    fading = fading_gain(problem, proofs.directions(problem, verifier.scales.units))
    return fading is not None and _has_descent(verifier, fading)


def _fits(verifier: Verifier, z: Vector) -> bool:
    return verifier.scales.columns_fit(verifier.problem, z)


def _any_point(verifier: Verifier) -> Vector | None:
    problem, settings = verifier.problem.feasibility(), verifier.attempt.settings
    cold = WarmStart.cold(problem)
    return verifier.solve_aside(problem, Plan(verifier.scales), settings, cold).point


def _has_descent(verifier: Verifier, cone: Problem) -> bool:
    scales = Scales(verifier.scales.units).widened(cone.program.width)
    found = _solved(verifier, cone, scales)
    return found.point is not None and proofs.is_descent(
        cone, found.point, found.violation
    )


def _solved(verifier: Verifier, problem: Problem, scales: Scales) -> Verified:
    settings = replace(verifier.attempt.settings.on_default_solver(), diagnoses=False)
    plan = Plan(scales, is_auxiliary=True)
    return verifier.solve_aside(problem, plan, settings, WarmStart.cold(problem))
