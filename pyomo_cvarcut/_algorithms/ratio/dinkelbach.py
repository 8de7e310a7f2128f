"""Minimises a ratio f / g by Dinkelbach's method (1967).

Where g > 0, the ratio is below a level exactly where ``f - level * g`` is below 0. So
each step minimises that, which is convex, and takes the ratio at its optimum as the
next level. This is Newton's method, and it ends in a few steps. Unlike a change of
variables, it leaves the constraints as they are, and so allows any of them.

With integers or value-at-risk, a step is a whole search. So the convex relaxation is
solved first. Its ratio is a bound, and a level that is close from the start. A step
then ends once its points have left its level behind, and only the last makes a proof.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cvarcut._algorithms.answer import MESSAGES, Answer, RatioStep
from pyomo_cvarcut._algorithms.monitor import (
    MIN_ROUNDS_OF_A_SUBPROBLEM,
    Monitor,
    WithoutPoints,
)
from pyomo_cvarcut._algorithms.ratio.bounds import ZERO, RatioBounds
from pyomo_cvarcut._algorithms.ratio.monitors import InRatios, UntilPositive
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import EARLY_ENDS, SOLVED, Status
from pyomo_cvarcut._risk.function import Cut

#: The last step improves the ratio by at most this share.
ACCURACY = 1e-6
#: At most so many steps, of which so many may end before their proof.
MOST_STEPS, MOST_BRIEF_STEPS = 50, 25
#: A step that proves a floor lies below the relaxation's ratio by twice the gap, but
#: within these shares of that ratio.
MIN_FLOOR_DEPTH, MAX_FLOOR_DEPTH = 0.02, 0.5
#: Within this share of the last level, a step makes no new dive and no exchanges.
NEAR_LEVEL = 0.02

DENOMINATOR = (
    "The denominator of the objective can reach 0, so the ratio has no optimum. Add a "
    "constraint that keeps it positive, such as a budget that must be fully invested, "
    "or take out what has no risk."
)
NO_GAIN = (
    "No portfolio that keeps the constraints has a positive numerator, so the best "
    "ratio would only reward a larger denominator. Maximise the numerator instead, or "
    "lower what it is measured against."
)
NO_COST = (
    "The numerator of the objective can reach 0, so the ratio is not convex there. Add "
    "a constraint that keeps it positive."
)
NO_DENOMINATOR = "No portfolio that keeps the constraints has a positive denominator."
NOT_REACHED = (
    "The ratio has no optimum: it keeps improving as the variables grow without end. "
    "Give them bounds or a budget."
)
NO_END = "The ratio does not converge. Narrow the range of the model's numbers."

Solve = Callable[[Problem, Settings, Monitor, WarmStart], Answer]


class RatioSearch:
    """``solve`` takes a problem without a denominator to its result."""

    def __init__(
        self,
        problem: Problem,
        solve: Solve,
        settings: Settings,
        monitor: Monitor,
        warm_start: WarmStart,
    ) -> None:
        assert problem.program.denominator is not None
        self.problem, self._denominator = problem, problem.program.denominator
        self._numerator = replace(problem.program, denominator=None)
        self._is_concave = self._denominator.is_concave
        self._solve, self._monitor, self._start = solve, monitor, warm_start
        self._settings, self._bounds = settings, RatioBounds(problem.program)
        self._relaxation: Answer | None = None
        #: Those of the steps so far.
        self._levels: list[float] = []

    def run(self) -> Answer:
        bounds, earlier = self._bounds, self._start.point
        level = np.inf if earlier is None else bounds.ratio(earlier)
        is_known = not self._settings.bounds_denominator
        relaxed = self._relaxed_optimum() if self.problem.is_combinatorial else None
        if relaxed is not None and relaxed.status in EARLY_ENDS:
            return self._ended(replace(relaxed, starts=self._start.limits))
        if relaxed is not None and relaxed.status is Status.optimal:
            level, self._relaxation = relaxed.objective, relaxed
        elif earlier is not None and level < np.inf and is_known:
            bounds.least_risk = bounds.risk(earlier)
        elif (failed := self._bound_the_risk()) is not None:
            return self._ended(failed)
        return self._steps(level)

    def _steps(self, level: float) -> Answer:
        # Without a ratio to go by, a step looks for the most gain.
        blind, along_rays = np.inf if self._is_concave else 0.0, np.inf
        level = level if level < np.inf else blind
        for _ in range(MOST_STEPS):
            found = self._step(level)
            best = self._bounds.objective
            if found.status is Status.unbounded:
                along_rays = self._level_along_ray(level)
                if along_rays == -np.inf:
                    return self._ended(found)
                # Next to that level, it is hard to tell whether a step is bounded.
                beyond = along_rays - abs(along_rays) / 2
                level = beyond if level == blind else min(best, along_rays)
            elif found.status is Status.error and best < level:
                # A level far from the optimum makes a badly scaled step. A better
                # point is still progress, since only the last step must be exact.
                level = min(best, along_rays)
            elif found.status not in SOLVED:
                return self._ended(found)
            elif best == np.inf and level == blind:
                message = NO_DENOMINATOR if self._is_concave else NO_GAIN
                return self._ended(replace(found, status=Status.error, message=message))
            elif best == np.inf:
                level = blind if along_rays == np.inf else along_rays
            elif self._has_converged(level) or self._is_within_gap():
                return self._optimum(found, level)
            elif level == along_rays < best:
                endless = replace(found, status=Status.unbounded, message=NOT_REACHED)
                return self._ended(endless)
            else:
                level = min(best, along_rays)
        return self._ended(replace(found, status=Status.error, message=NO_END))

    def _has_converged(self, level: float) -> bool:
        best = self._bounds.objective
        return abs(best - level) <= ACCURACY * abs(best)

    def _is_within_gap(self) -> bool:
        """With integers, it may end within the solver's gap of its bound."""
        gap, best = self._settings.wanted_gap, self._bounds.objective
        has_gap = self._numerator.integer.any() and gap < np.inf
        return bool(has_gap and best - self._bounds.bound <= gap * abs(best))

    def _step(self, level: float) -> Answer:
        """One that has ended before its proof counts as solved, with its bound."""
        bounds, is_first = self._bounds, not self._levels
        if len(self._levels) == 1 and (failed := self._prove_floor()) is not None:
            return failed
        program = bounds.step(level)
        if bounds.best and bounds.best.point is not None and program.integer.any():
            program = replace(program, start=bounds.best.point)

        is_in_vain, patience = partial(self._is_in_vain, level), float(not is_first)
        shown = InRatios(
            self._monitor, self.problem, bounds, level, is_in_vain, patience
        )
        settings = self._settings_at(level)
        self._levels.append(level)
        found = self._solved(replace(self.problem, program=program), settings, shown)
        bounds.offer(found)
        bounds.note_step(level, found.bound)
        if self._relaxation is None and self._settings.bounds_denominator:
            bounds.check_least_risk(found.point)
        if shown.has_ended_it:
            solved = Status.optimal
            return replace(found, status=solved, message=MESSAGES[solved])
        return found

    def _is_in_vain(self, level: float) -> bool:
        """Whether a proof at this level would have to be made again at another."""
        may_end = len(self._levels) <= MOST_BRIEF_STEPS
        has_point = self._bounds.best is not None
        return may_end and has_point and not self._has_converged(level)

    def _settings_at(self, level: float) -> Settings:
        """From a good point, a step need not search for one all over again."""
        settings = self._settings
        if self._relaxation is None or self._bounds.best is None:
            return settings
        if abs(level - self._levels[-1]) > NEAR_LEVEL * abs(level):
            return settings
        tuning = replace(settings.tuning, dives=False)
        return replace(settings, tuning=tuning, var_effort=0.0)

    def _relaxed_optimum(self) -> Answer:
        """It also gives the bound. Under value-at-risk, nobody is shown its rounds."""
        monitor = self._monitor
        if self.problem.quantiles:
            monitor = monitor.aside(MIN_ROUNDS_OF_A_SUBPROBLEM)
        relaxed = self.problem.without_quantiles().with_integers_relaxed()
        start = self._start.of(relaxed, self.problem)
        settings = replace(self._settings, diagnoses=False)
        shown = WithoutPoints(monitor)
        search = RatioSearch(relaxed, self._solve, settings, shown, start)
        found = search.run()
        if found.status in (Status.optimal, *EARLY_ENDS):
            self._bounds.bound = found.bound
        if found.status is Status.optimal:
            self._bounds.note_relaxation(search._bounds)
            # Under value-at-risk, a search makes more of an earlier, feasible point.
            is_kept = start.point is not None and self.problem.quantiles
            point = start.point if is_kept else found.point
            self._start = WarmStart(found.starts, point).of(self.problem, relaxed)
        return replace(found, cuts=[[] for _ in self.problem.limits])

    def _prove_floor(self) -> Answer | None:
        """By a step of the relaxation, below its optimum. Gives any early end."""
        if (relaxation := self._relaxation) is None:
            return None
        least, size = relaxation.objective, abs(relaxation.objective) or 1.0
        depth = 2 * (self._bounds.objective - least)
        level = least - np.clip(depth, MIN_FLOOR_DEPTH * size, MAX_FLOOR_DEPTH * size)
        problem = relaxation.problem
        problem = replace(problem, program=problem.program.less_denominator(level))
        start = WarmStart(relaxation.starts, relaxation.point)
        aside = self._monitor.aside(MIN_ROUNDS_OF_A_SUBPROBLEM)
        found = self._solve(problem, self._settings, aside, start)
        if found.status in EARLY_ENDS:
            none: list[list[Cut]] = [[] for _ in self.problem.limits]
            return replace(found, cuts=none, starts=self._start.limits)
        self._bounds.note_surplus(level, found.bound)
        return None

    def _bound_the_risk(self) -> Answer | None:
        """Show that it stays positive, or else give the result that ends the search."""
        program, form = self._numerator, self._denominator.form
        if not self._is_concave:
            program = program.with_cost(form.coefficients)
            program = replace(program, constant=form.constant)
        exact = replace(self.problem, program=program)
        relaxed = [exact.with_integers_relaxed()] if program.integer.any() else []
        for problem in (*relaxed, exact):
            watcher = UntilPositive(self._monitor.aside(), problem.program)
            found = self._solved(problem, self._settings, watcher)
            if problem is exact:
                self._bounds.offer(found)
            if found.status is Status.locally_optimal:
                watcher.note(found.objective, found.point)
            watcher.note(found.bound, found.point)
            if watcher.least is not None:
                self._bounds.least_risk = watcher.least
                return None
            # The least risk of a relaxation may be out of the integers' reach.
            is_early = found.status is Status.infeasible and problem is not exact
            if found.status not in (*SOLVED, Status.unbounded) and not is_early:
                return found
        self._bounds.best, message = None, NO_COST if self._is_concave else DENOMINATOR
        return replace(found, status=Status.error, message=message)

    def _solved(self, problem: Problem, settings: Settings, monitor: Monitor) -> Answer:
        """Keeps what the next solve can start from."""
        start = self._start
        found = self._solve(problem, settings, monitor, start)
        point = start.point if found.point is None else found.point
        self._start = WarmStart(found.starts or start.limits, point)
        return found

    def _level_along_ray(self, level: float) -> float:
        """Just past what the ratio tends to along a step's endless direction."""
        step = replace(self.problem, program=self._bounds.step(level))
        cone, aside = step.recession(ACCURACY / 10), self._monitor.aside()
        ray = self._solve(cone, self._settings, aside, WarmStart.cold(cone)).point
        slopes = self._denominator.form.coefficients
        growth = 0.0 if ray is None else float(slopes @ ray)
        if ray is None or growth <= ZERO:
            return -np.inf
        rise = replace(cone.program, cost=self._numerator.cost).objective(ray)
        return (rise - ACCURACY / 2 * abs(rise)) / growth

    def _ended(self, last: Answer) -> Answer:
        """With the status of the last solve, and with the best point of all."""
        best = self._bounds.best
        if best is None or last.status is Status.unbounded:
            best = Answer(self.problem, last.status)
        return replace(
            last,
            problem=self.problem,
            point=best.point,
            objective=best.objective,
            bound=min(self._bounds.bound, best.objective),
            checks=best.checks,
            duals=None,
            refutation=None,
            relaxation=self._relaxation,
            step=RatioStep(self._bounds.objective),
        )

    def _optimum(self, last: Answer, level: float) -> Answer:
        """With the duals of the last step, which was at this level."""
        result = self._ended(last)
        assert result.point is not None
        divisor = self._denominator.form.at(result.point)
        return replace(
            result,
            duals=last.duals and last.duals.scaled(1 / divisor),
            step=RatioStep(level, min(1.0, self._bounds.floor(level) / divisor)),
        )
