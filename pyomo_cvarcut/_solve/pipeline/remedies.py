"""Decides whether to solve again, and how. Nothing else does."""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._solve.pipeline.attempt import Attempt, Plan, Remedy
from pyomo_cvarcut._solve.pipeline.large_integers import large_integers
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.reading.nonlinear import Nonlinear
from pyomo_cvarcut._solve.reading.translation import Translation

MOST_FAILURES = 12


def calls_for_rounding(plan: Plan, found: Verified) -> bool:
    """Whether the attempt has failed, perhaps because of large integers."""
    if not (plan.may_round and _has_failed(found)) or found.shown is None:
        return False
    return bool(large_integers(found.problem, found.shown).any())


def calls_for_default_solver(translation: Translation, found: Verified) -> bool:
    """Whether all attempts have failed on convex parts that were left as written.

    A solver holds ``x**2 <= y * z`` to an absolute tolerance, so at ``y = 0`` it lets
    ``x`` be that tolerance's root. No units help there, but a cone does.
    """
    as_written = translation.program.nonlinear
    if not isinstance(as_written, Nonlinear) or as_written.has_sos:
        return False
    return translation.suits_default_solver and _has_failed(found)


def next_plan(attempt: Attempt, plan: Plan, found: Verified) -> Plan | None:
    """For another attempt. None if the verdict on this one is final."""
    if attempt.needs_large_bounds:
        return replace(plan, keeps_large_bounds=True)
    if attempt.claim.easings:
        return replace(plan, easings=attempt.claim.easings)
    if not _has_failed(found):
        return None
    plan = replace(
        plan, failures=plan.failures + 1, keeps_large_bounds=False, easings={}
    )
    is_over = plan.failures >= MOST_FAILURES
    return None if is_over else _with_remedy(attempt, plan, found.shown)


def _has_failed(found: Verified) -> bool:
    """An exception in the solver does not count, since no remedy would cure it."""
    return found.status is Status.error and found.cause is None


def _with_remedy(attempt: Attempt, plan: Plan, z: Vector | None) -> Plan | None:
    """From the point that the attempt has shown, if any. None if no remedy is left.

    While each point shows other units than it was found in, the remedy stays the same.
    """
    problem, scales = attempt.problem, plan.scales
    remedies = [each for each in _remedies(attempt) if each > plan.remedy]
    if z is not None and (attempt.has_given_up or not attempt.fits(z)):
        remedies.insert(0, max(plan.remedy, Remedy.rescaled))
    if not remedies:
        return None
    if z is not None and problem.is_combinatorial:
        scales = scales.nearer(problem, z)
    elif z is not None:
        scales = Scales.at(problem, z, is_centred=remedies[0] is Remedy.centred)
    elif scales.point is None:  # The user's own units are another guess.
        scales = Scales(np.ones(problem.program.width))
    return replace(plan, scales=scales, remedy=remedies[0])


def _remedies(attempt: Attempt) -> list[Remedy]:
    """Those worth trying even in units that fit. A search is too dear for most."""
    problem, status = attempt.problem, attempt.claim.status
    is_convex = not (problem.is_combinatorial or problem.program.nonlinear)
    # Of the solvers that may fail outright, only Clarabel has a stand-in.
    is_clarabel = attempt.settings.is_highs and problem.program.is_curved
    may_be_inexact = is_convex and (is_clarabel or status is not Status.error)
    is_in_doubt = (
        may_be_inexact or status is not Status.error or attempt.last_point is None
    )
    applies = {
        Remedy.rescaled: is_in_doubt,
        Remedy.as_written: attempt.is_presolved,
        Remedy.centred: may_be_inexact and status is Status.optimal,
        Remedy.simplex: may_be_inexact,
    }
    return [remedy for remedy, is_wanted in applies.items() if is_wanted]
