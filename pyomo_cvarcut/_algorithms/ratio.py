"""Minimises a ratio f / g by Dinkelbach's method (1967).

Where g > 0, the ratio is below a level exactly where ``f - level * g`` is below 0. So
each step minimises that, which is convex, and takes the ratio at its optimum as the
next level. This is Newton's method, and it ends in a few steps. Unlike a change of
variables, it leaves the constraints as they are, and so allows any of them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer, RatioStep
from pyomo_cvarcut._algorithms.monitor import Monitor, PrimalDualBounds, Relay, Round
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._problem.status import SOLVED, Status, Stop

#: The last step improves the ratio by at most this share.
ACCURACY = 1e-6
#: A number is as good as 0 up to this share of its terms, or of one unit.
ZERO = 1e-7
MOST_STEPS = 50
#: No tolerance takes a point further below a bound than this share.
REFUTED = 1e-3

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
        self._settings = settings
        #: A positive bound on the denominator, or on the numerator over a concave one.
        self._least_risk = 1.0
        self._best: Answer | None = None
        self._bound = -np.inf

    def run(self) -> Answer:
        # Without a ratio to go by, a step looks for the most gain.
        blind, earlier = np.inf if self._is_concave else 0.0, self._start.point
        level = np.inf if earlier is None else self._ratio(earlier)
        level, along_rays = level if level < np.inf else blind, np.inf
        is_known = level != blind and not self._settings.bounds_denominator
        if earlier is not None and is_known:
            divisor = self._denominator.form.at(earlier)
            self._least_risk = divisor * level if self._is_concave else divisor
        elif (failed := self._bound_the_risk()) is not None:
            return self._ended(failed)
        for _ in range(MOST_STEPS):
            found = self._solved(
                self._step(level), _InRatios(self, self._monitor, level)
            )
            self._bound = max(self._bound, self._bound_from(found.bound, level))
            self._check_least_risk(found.point)
            best = self.primal_dual().primal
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
            elif self._is_settled(level):
                return self._optimum(found, level)
            elif level == along_rays < best:
                endless = replace(found, status=Status.unbounded, message=NOT_REACHED)
                return self._ended(endless)
            else:
                level = min(best, along_rays)
        return self._ended(replace(found, status=Status.error, message=NO_END))

    def _is_settled(self, level: float) -> bool:
        """With integers, it may end within the solver's gap of its bound."""
        gap = self._settings.widest_gap
        gap = gap if self._numerator.integer.any() and gap < np.inf else 0.0
        best, bound = self.primal_dual()
        has_converged = abs(best - level) <= ACCURACY * abs(best)
        return has_converged or best - bound <= gap * abs(best)

    def primal_dual(
        self, bound: float = -np.inf, level: float = np.inf
    ) -> PrimalDualBounds:
        """Of the ratio, given a bound on the step at this level."""
        best = np.inf if self._best is None else self._best.objective
        bound = max(self._bound, self._bound_from(bound, level))
        return PrimalDualBounds(best, min(best, bound))

    def _bound_the_risk(self) -> Answer | None:
        """Show that it stays positive, or else give the result that ends the search."""
        program, form = self._numerator, self._denominator.form
        if not self._is_concave:
            program = program.with_cost(form.coefficients)
            program = replace(program, constant=form.constant)
        exact = replace(self.problem, program=program)
        relaxed = [exact.with_integers_relaxed()] if program.integer.any() else []
        for problem in (*relaxed, exact):
            watcher = _UntilPositive(self._monitor.aside(), problem.program)
            found = self._solved(problem, watcher)
            if found.status is Status.locally_optimal:
                watcher.note(found.objective, found.point)
            watcher.note(found.bound, found.point)
            if watcher.least is not None:
                self._least_risk = watcher.least
                return None
            # The least risk of a relaxation may be out of the integers' reach.
            is_early = found.status is Status.infeasible and problem is not exact
            if found.status not in (*SOLVED, Status.unbounded) and not is_early:
                return found
        self._best, message = None, NO_COST if self._is_concave else DENOMINATOR
        return replace(found, status=Status.error, message=message)

    def _check_least_risk(self, z: Vector | None) -> None:
        """A point below the least risk refutes it, and the bounds that rest on it."""
        if z is None or not self._settings.bounds_denominator:
            return
        form, numerator = self._denominator.form, self._numerator
        risk = numerator.objective(z) if self._is_concave else form.at(z)
        if 0 < risk < (1 - REFUTED) * self._least_risk:
            self._least_risk, self._bound = risk / 2, -np.inf

    def _floor(self, level: float) -> float:
        """No point that matters at this level has a smaller denominator."""
        return self._least_risk / level if self._is_concave else self._least_risk

    def _step(self, level: float) -> Problem:
        """Its objective is about the floor times the ratio, so gaps mean the same."""
        program, form = self.problem.program, self._denominator.form
        if self._best and self._best.point is not None and program.integer.any():
            program = replace(program, start=self._best.point)
        if level == np.inf:
            return replace(self.problem, program=program.with_cost(-form.coefficients))
        program = program.less_denominator(level)
        program = replace(
            program,
            constant=program.constant + level * self._floor(level),
            objective_unit=program.objective_unit / self._floor(level),
        )
        return replace(self.problem, program=program)

    def _bound_from(self, bound: float, level: float) -> float:
        """On the ratio, from one on the objective of the step at this level."""
        return -np.inf if level == np.inf else min(level, bound / self._floor(level))

    def _solved(self, problem: Problem, monitor: Monitor) -> Answer:
        """Keeps what the next solve can start from, and the point if it is the best."""
        start = self._start
        found = self._solve(problem, self._settings, monitor, start)
        point = start.point if found.point is None else found.point
        self._start = WarmStart(found.starts or start.limits, point)
        is_complete = (problem.program.integer == self._numerator.integer).all()
        if found.point is not None and is_complete:
            ratio = self._ratio(found.point)
            # Of two that are as good, the later goes with the duals.
            best = self.primal_dual().primal
            if ratio < np.inf and ratio - 1e-9 * abs(ratio) <= best:
                self._best = replace(found, objective=ratio)
        return found

    def _ratio(self, z: Vector) -> float:
        """Infinite unless a step at this level would be convex."""
        numerator = self._numerator
        has_gain = numerator.objective(z) < -ZERO * numerator.objective_size(z)
        is_usable = has_gain or not self._denominator.is_gain
        return self.problem.program.objective(z) if is_usable else np.inf

    def _level_along_ray(self, level: float) -> float:
        """Just past what the ratio tends to along a step's endless direction."""
        cone, aside = self._step(level).recession(ACCURACY / 10), self._monitor.aside()
        ray = self._solve(cone, self._settings, aside, WarmStart.cold(cone)).point
        slopes = self._denominator.form.coefficients
        growth = 0.0 if ray is None else float(slopes @ ray)
        if ray is None or growth <= ZERO:
            return -np.inf
        rise = replace(cone.program, cost=self._numerator.cost).objective(ray)
        return (rise - ACCURACY / 2 * abs(rise)) / growth

    def _ended(self, last: Answer) -> Answer:
        """With the status of the last solve, and with the best point of all."""
        best = self._best
        if best is None or last.status is Status.unbounded:
            best = Answer(self.problem, last.status)
        return replace(
            last,
            problem=self.problem,
            point=best.point,
            objective=best.objective,
            bound=min(self._bound, best.objective),
            checks=best.checks,
            duals=None,
            refutation=None,
            step=RatioStep(self.primal_dual().primal),
        )

    def _optimum(self, last: Answer, level: float) -> Answer:
        """With the duals of the last step, which was at this level."""
        result = self._ended(last)
        assert result.point is not None
        divisor = self._denominator.form.at(result.point)
        if (relaxation := last.relaxation) and relaxation.duals:
            relaxation = replace(relaxation, duals=relaxation.duals.scaled(1 / divisor))
        return replace(
            result,
            duals=last.duals and last.duals.scaled(1 / divisor),
            relaxation=relaxation,
            step=RatioStep(level, min(1.0, self._floor(level) / divisor)),
        )


class _UntilPositive(Monitor):
    """Ends a solve once its bound is positive, and not far below the optimum."""

    def __init__(self, aside: Monitor, program: Program) -> None:
        super().__init__(aside.clock, aside.most_rounds)
        self._program = program
        self.least: float | None = None

    def note(self, bound: float, z: Vector | None) -> None:
        size = 1.0 if z is None else max(1.0, self._program.objective_size(z))
        if ZERO * size < bound < np.inf:
            self.least = bound

    def report(self, latest: Round) -> None:
        if all(check.violation <= 1 for check in latest.checks):
            self.note(latest.bound, latest.point)
        if self.least is not None:
            raise Stop(Status.interrupted, "")


class _InRatios(Relay):
    """Shows the rounds of the step at a level to another monitor, as ratios."""

    def __init__(self, search: RatioSearch, shown: Monitor, level: float) -> None:
        super().__init__(shown)
        self._search, self._level = search, level

    def converted(self, bounds: PrimalDualBounds) -> PrimalDualBounds:
        return self._search.primal_dual(bounds.dual, self._level)

    def report(self, latest: Round) -> None:
        ratio = self._search.problem.program.objective(latest.point)
        super().report(latest._replace(objective=ratio))
