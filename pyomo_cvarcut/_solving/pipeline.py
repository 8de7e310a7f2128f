"""Takes a problem in the user's units to a proved answer, in as many attempts as needed.

    reductions -> engine -> invert -> check

This is the one place that decides to solve again after a failed check. So a bad guess
at the units costs time, and never the answer.
"""

import logging
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._engine.monitor import Monitor
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.settings import Settings
from pyomo_cvarcut._engine.status import SOLVED, Status
from pyomo_cvarcut._engine.warm_start import WarmStart
from pyomo_cvarcut._reductions.scales import Scales
from pyomo_cvarcut._solving import large_integers as large
from pyomo_cvarcut._solving.attempt import Attempt, Plan, Remedy
from pyomo_cvarcut._solving.progress import Log
from pyomo_cvarcut._solving.prover import EARLY_ENDS, Prover, Verified
from pyomo_cvarcut._solving.translate.translation import Translation

MOST_ATTEMPTS = 12
#: So many of them may end before their integer search, for better units.
MOST_EARLY_ENDS = 3

logger = logging.getLogger("pyomo_cvarcut")


class Pipeline:
    """For the translation's problem, and for any that is made from it."""

    def __init__(self, translation: Translation, log: Log, verify: bool) -> None:
        self.translation, self.log, self.verify = translation, log, verify

    def solve(
        self,
        problem: Problem,
        plan: Plan,
        settings: Settings,
        monitor: Monitor,
        start: WarmStart,
    ) -> Verified:
        """However it ends, it has the best feasible point of all attempts."""
        best: Verified | None = None
        for count in range(MOST_ATTEMPTS):
            attempt = self.attempt(problem, plan, settings, monitor, start, count)
            found = Prover(self, attempt, monitor).verified()
            if (
                found.status is Status.error
                and plan.may_round
                and found.shown is not None
            ):
                is_large = large.large_integers(problem, found.shown)
                if is_large.any():
                    plan = replace(plan, may_round=False)
                    best = _better(best, found)
                    found = self._by_rounding(found, is_large, settings, monitor)
            best = _better(best, found)
            if found.status is not Status.error or found.cause is not None:
                break
            if (following := _after_failure(attempt, plan, found.shown)) is None:
                break
            plan = following
            logger.debug("Solving again, %s. %s", plan.remedy.name, found.message)
            start = WarmStart(found.starts, best and best.point)
            if best is not None and best.point is not None:
                program = replace(problem.program, start=best.point)
                problem = replace(problem, program=program)
        if best is None or found.status in (*SOLVED, Status.unbounded):
            return found
        return best.ending_like(found)

    def _by_rounding(
        self, failed: Verified, is_large: Mask, settings: Settings, monitor: Monitor
    ) -> Verified:
        problem, z = failed.problem, failed.shown
        assert z is not None
        relaxed = large.relaxed(problem, is_large)
        plan, start = (
            Plan(Scales.at(relaxed, z), may_round=False),
            WarmStart(failed.starts, z),
        )
        loose = self.solve(relaxed, plan, settings, large.WithoutPoints(monitor), start)
        ended = replace(
            loose, problem=problem, point=None, objective=np.inf, checks=[], duals=None
        )
        if loose.status is Status.infeasible or loose.status in EARLY_ENDS:
            return ended
        if loose.status not in SOLVED or loose.point is None:
            return failed
        near, scales = large.around(problem, is_large, loose.point)
        start = WarmStart(loose.starts, loose.point)
        attempt = self.attempt(
            near, Plan(scales), settings, large.WithoutBounds(monitor), start
        )
        whole = replace(attempt.claim.problem, program=problem.program)
        claim = replace(attempt.claim, problem=whole, bound=loose.bound)
        if claim.status not in (*SOLVED, *EARLY_ENDS):
            return replace(failed, bound=loose.bound, shown=loose.point)
        if claim.status is Status.optimal:
            claim = replace(claim, status=loose.status, message=loose.message)
        attempt.claim, attempt.plan = claim, Plan(Scales.at(problem, loose.point))
        found = Prover(self, attempt, monitor, is_bound_proved=True).verified()
        return replace(found, dual_bound=loose.dual_bound)

    def attempt(
        self,
        problem: Problem,
        plan: Plan,
        settings: Settings,
        monitor: Monitor,
        start: WarmStart,
        count: int = MOST_ATTEMPTS,
    ) -> Attempt:
        """After so many others."""
        attempt = Attempt(problem, plan, settings)
        with self.log.timing_reads():
            attempt.run(start, monitor, may_give_up=count < MOST_EARLY_ENDS)
        return attempt


def _better(best: Verified | None, found: Verified) -> Verified | None:
    is_better = best is None or found.objective < best.objective
    return found if found.point is not None and is_better else best


def _after_failure(attempt: Attempt, plan: Plan, z: Vector | None) -> Plan | None:
    """The next plan, from the point that the attempt has shown. None if none is left.

    While each point shows other units, the remedy stays the same.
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
        is_centred = remedies[0] is Remedy.centred
        scales = Scales.at(problem, z, is_centred)
    elif scales.point is None:  # The user's own units are another guess.
        scales = Scales(np.ones(problem.program.width))
    return replace(plan, scales=scales, remedy=remedies[0])


def _remedies(attempt: Attempt) -> list[Remedy]:
    """Those worth trying even in units that fit. A search is too dear for most."""
    problem, claim = attempt.problem, attempt.claim
    is_convex = not (problem.is_combinatorial or problem.program.nonlinear)
    is_ours = attempt.settings.takes_curves and problem.program.is_curved
    may_be_inexact = is_convex and (is_ours or claim.status is not Status.error)
    applies = {
        Remedy.rescaled: may_be_inexact
        or claim.status in SOLVED
        or attempt.last_point is None,
        Remedy.as_written: attempt.is_presolved,
        Remedy.centred: may_be_inexact and claim.status is Status.optimal,
        Remedy.simplex: may_be_inexact,
    }
    return [remedy for remedy, is_wanted in applies.items() if is_wanted]
