"""Takes a problem in the user's units to a proved answer.

    reductions -> algorithm -> invert -> check

This is the one place that solves again after a failed check. So a bad guess at the
units costs time, and never the answer.
"""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.monitor import (
    MIN_ROUNDS_OF_A_SUBPROBLEM,
    Monitor,
    WithoutPoints,
)
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import EARLY_ENDS, GRACE, SOLVED, Status, Stop
from pyomo_cvarcut._proof.no_optimum import convex_relaxation
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._solve.pipeline import large_integers, no_optimum
from pyomo_cvarcut._solve.pipeline.attempt import MOST_GIVEN_UP, Attempt, Plan
from pyomo_cvarcut._solve.pipeline.large_integers import WithoutBounds
from pyomo_cvarcut._solve.pipeline.optimum import verified_optimum
from pyomo_cvarcut._solve.pipeline.remedies import calls_for_rounding, next_plan
from pyomo_cvarcut._solve.pipeline.verifier import Verified, Verifier
from pyomo_cvarcut._solve.progress import Log
from pyomo_cvarcut._solve.reading.translation import Translation

logger = logging.getLogger("pyomo_cvarcut")


class Pipeline:
    """For the translation's problem, and for any that is made from it."""

    def __init__(self, translation: Translation, log: Log, verify: bool) -> None:
        self._translation, self._log, self._verify = translation, log, verify

    def solve(
        self,
        problem: Problem,
        plan: Plan,
        settings: Settings,
        start: WarmStart,
        monitor: Monitor,
    ) -> Verified:
        """Without an optimum, it has the best point and bound of all attempts."""
        earlier: Verified | None = None
        while True:
            attempt = Attempt(problem, plan, settings)
            with self._log.timing_reads():
                attempt.run(monitor, start)
            found = _with_best(self._verified(attempt, monitor), earlier)
            if calls_for_rounding(plan, found):
                plan = replace(plan, may_round=False)
                found = _with_best(self._rounded(found, settings, monitor), found)
            if (following := next_plan(attempt, plan, found)) is None:
                return found
            plan, earlier = following, found
            logger.debug("Solving again, %s. %s", plan.remedy.name, found.message)
            start = replace(start, limits=found.starts)
            if found.point is not None:
                start = replace(start, point=found.point)
                problem = problem.with_program(start=found.point)

    def _verifier(
        self, attempt: Attempt, monitor: Monitor, claim: Answer | None = None
    ) -> Verifier:
        solve_aside = partial(self._solve_aside, monitor)
        return Verifier(attempt, self._translation, monitor, solve_aside, claim)

    def _solve_aside(
        self,
        monitor: Monitor,
        problem: Problem,
        plan: Plan,
        settings: Settings,
        start: WarmStart,
    ) -> Verified:
        aside = monitor.aside(MIN_ROUNDS_OF_A_SUBPROBLEM)
        with monitor.clock.extended(GRACE):
            found = self.solve(problem, plan, settings, start, aside)
        if found.status in EARLY_ENDS:
            raise Stop(found.status, found.message)
        return found

    def _verified(self, attempt: Attempt, monitor: Monitor) -> Verified:
        """An error unless its claim is proved, or is only that of an early end."""
        verifier = self._verifier(attempt, monitor)
        try:
            found = self._proof(verifier)
        except Stop as stop:
            found = verifier.cut_short(stop.status, stop.message)
        if self._verify and found.point is not None and found.problem.is_combinatorial:
            found = replace(found, dual_bound=attempt.relaxation_bound())
        remarks = attempt.remarks(found.status, found.point)
        return replace(found, message=" ".join([found.message, *remarks]))

    def _proof(self, verifier: Verifier) -> Verified:
        claim, is_auxiliary = verifier.claim, verifier.attempt.plan.is_auxiliary
        if verifier.attempt.needs_large_bounds or claim.easings:
            return verifier.without_point(Status.error, "A reduction was too bold.")
        if not verifier.attempt.plan.needs_proof:
            return Verified(**vars(claim), scales=verifier.scales)
        if claim.status in SOLVED:
            found = verified_optimum(verifier, reads_scenarios=self._verify)
        elif claim.status in (*EARLY_ENDS, Status.error):
            found = verifier.cut_short(claim.status, claim.message)
        elif is_auxiliary:  # It always has an optimum.
            found = verifier.unproved(verifier.attempt.last_point)
        elif claim.status is Status.infeasible:
            found = no_optimum.verified_infeasible(verifier)
        else:
            found = no_optimum.verified_unbounded(verifier)
        if found.status is not Status.error or found.cause is not None or is_auxiliary:
            return found
        with suppress(Stop):  # The failure stands without what these may add.
            if found.shown is None:
                convex = convex_relaxation(verifier.problem)
                near = no_optimum.least_violation(verifier, convex)[1]
                found = replace(found, shown=near)
            found = no_optimum.unless_endless(verifier, found)
        if found.shown is not None and found.point is None:
            found = replace(found, shown=verifier.with_exact_terms(found.shown))
        return found

    def _rounded(
        self, failed: Verified, settings: Settings, monitor: Monitor
    ) -> Verified:
        """As ``large_integers.py`` has it. The ``failed`` answer if that fails too."""
        problem, z = failed.problem, failed.shown
        assert z is not None
        is_large = large_integers.large_integers(problem, z)
        relaxed = large_integers.relaxed(problem, is_large)
        plan = Plan(Scales.at(relaxed, z), may_round=False)
        start, watcher = WarmStart(failed.starts, z), WithoutPoints(monitor)
        loose = self.solve(relaxed, plan, settings, start, watcher)
        if loose.status is Status.infeasible or loose.status in EARLY_ENDS:
            return replace(loose, problem=problem, point=None, objective=np.inf)
        if loose.status not in SOLVED or loose.point is None:
            return failed
        near, scales = large_integers.around(problem, is_large, loose.point)
        plan = Plan(
            scales, is_rest=True, failures=MOST_GIVEN_UP, keeps_large_bounds=True
        )
        attempt = Attempt(near, plan, settings)
        with self._log.timing_reads():
            attempt.run(WithoutBounds(monitor), WarmStart(loose.starts, loose.point))
        whole = replace(attempt.claim.problem, program=problem.program)
        claim = replace(attempt.claim, problem=whole, duals=None)
        if claim.status in SOLVED:
            claim = replace(claim, status=loose.status, message=loose.message)
        verifier = self._verifier(attempt, monitor, claim)
        found = replace(failed, shown=loose.point)
        if (check := next(verifier.feasible_points(), None)) is not None:
            gap = check.against_search(loose.bound, settings.widest_gap)
            claims_no_gap = claim.status is Status.optimal
            found = verifier.at(
                check, gap._replace(is_closed=gap.is_closed or not claims_no_gap)
            )
        elif claim.status in EARLY_ENDS:
            found = verifier.without_point(claim.status, claim.message)
        bound = min(loose.bound, found.objective)
        scales = Scales.at(problem, loose.point)
        return replace(found, bound=bound, dual_bound=loose.dual_bound, scales=scales)


def _with_best(found: Verified, earlier: Verified | None) -> Verified:
    """If it has no proved end, it gets the better of their points and bounds."""
    if earlier is None or found.status not in (*EARLY_ENDS, Status.error):
        return found
    best = earlier if earlier.objective < found.objective else found
    return replace(
        found,
        point=best.point,
        objective=best.objective,
        checks=best.checks,
        violation=best.violation,
        bound=min(best.objective, max(found.bound, earlier.bound)),
        dual_bound=max(found.dual_bound, earlier.dual_bound),
    )
