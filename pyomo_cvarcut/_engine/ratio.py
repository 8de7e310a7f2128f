"""Minimises a ratio f / g by Dinkelbach's method (1967).

Where g > 0, the ratio is below a level exactly where ``f - level * g`` is below 0. So
each step minimises that, which is convex, and takes the ratio at its optimum as the
next level. This is Newton's method, and it ends in a few steps. Unlike a change of
variables, it leaves the constraints as they are, and so allows any of them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.monitor import Monitor, Round, Standing
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.result import ScaledResult
from pyomo_cvarcut._engine.status import SOLVED, Status
from pyomo_cvarcut._engine.warm_start import WarmStart

#: The last step improves the ratio by at most this share.
ACCURACY = 1e-6
#: A number is as good as 0 up to this share of its terms, or of one unit.
ZERO = 1e-7
MOST_STEPS = 50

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

Solve = Callable[[Problem, Monitor, WarmStart], ScaledResult]


class RatioSearch:
    """``solve`` takes a problem without a denominator to its result."""

    def __init__(
        self, problem: Problem, solve: Solve, monitor: Monitor, warm_start: WarmStart
    ) -> None:
        assert problem.program.denominator is not None
        self._problem, self._denominator = problem, problem.program.denominator
        self._numerator = replace(problem.program, denominator=None)
        self._solve, self._monitor, self._start = solve, monitor, warm_start
        #: No point that could be the optimum has a smaller denominator.
        self._floor = 1.0
        self._best: ScaledResult | None = None
        self._bound = -np.inf

    def run(self, gap: float) -> ScaledResult:
        """With integers, it may end within this relative ``gap`` of its bound."""
        earlier, is_concave = self._start.point, self._denominator.curvature < 0
        first = self._least_risk()
        if first.status not in SOLVED:
            return self._ended(first)
        assert first.point is not None
        # Without a ratio to go by, a step looks for the most gain.
        blind = np.inf if is_concave else 0.0
        known = [self._ratio(z) for z in (earlier, first.point) if z is not None]
        level = next((ratio for ratio in known if ratio < np.inf), blind)
        along_rays = np.inf
        for _ in range(MOST_STEPS):
            if is_concave and level < np.inf:
                self._floor = first.objective / level
            found = self._step(level)
            if found.status is Status.unbounded:
                level = along_rays = self._level_along_ray(level)
                if level == -np.inf:
                    return self._ended(found)
                continue
            if found.status not in SOLVED:
                return self._ended(found)
            if self._best is None and level == blind:
                message = NO_DENOMINATOR if is_concave else NO_GAIN
                return self._ended(found, Status.error, message)
            if self._best is None:
                level = blind
                continue
            best = self._best.objective
            is_settled = abs(best - level) <= ACCURACY * abs(best)
            if is_settled or best - self._bound <= gap * abs(best):
                return self._ended(found, level=level)
            if level == along_rays < best:
                return self._ended(found, Status.unbounded, NOT_REACHED)
            level = min(best, along_rays)
        return self._ended(found, Status.error, "The ratio does not converge.")

    def _least_risk(self) -> ScaledResult:
        """The least denominator, or the least numerator over a concave one.

        That must be positive. It also turns the bound of a step into one on the ratio.
        """
        program, form = self._numerator, self._denominator.form
        if not (is_concave := self._denominator.curvature < 0):
            program = replace(
                program.with_cost(form.coefficients), constant=form.constant
            )
        exact = replace(self._problem, program=program)
        for problem in [exact.with_integers_relaxed()] * bool(program.integer.any()) + [
            exact
        ]:
            found = self._solved(problem, self._monitor.aside())
            if found.point is not None:
                size = max(1.0, program.objective_size(found.point))
                if found.status in SOLVED and found.objective > ZERO * size:
                    self._floor = found.bound if found.bound > 0 else found.objective
                    return found
            if found.status not in (*SOLVED, Status.unbounded):
                return found
        message = NO_COST if is_concave else DENOMINATOR
        return replace(found, status=Status.error, message=message, point=None)

    def _step(self, level: float) -> ScaledResult:
        problem = self._at(level)
        found = self._solved(problem, _InRatios(self, level))
        if level < np.inf:
            self._bound = max(self._bound, self.bound_from(found.bound, level))
        return found

    def _at(self, level: float) -> Problem:
        """Its objective is about the floor times the ratio, so gaps mean the same."""
        program, form = self._numerator, self._denominator.form
        if self._best is not None and program.integer.any():
            program = replace(program, start=self._best.point)
        if level == np.inf:
            return replace(self._problem, program=program.with_cost(-form.coefficients))
        program = replace(
            program,
            cost=program.cost - level * form.coefficients,
            constant=program.constant + level * (self._floor - form.constant),
            objective_unit=program.objective_unit / self._floor,
        )
        return replace(self._problem, program=program)

    def bound_from(self, bound: float, level: float) -> float:
        """On the ratio, from one on the objective of the step at this level."""
        return min(level, bound / self._floor)

    def _solved(self, problem: Problem, monitor: Monitor) -> ScaledResult:
        found = self._solve(problem, monitor, self._start)
        starts = found.starts or self._start.limits
        point = self._start.point if found.point is None else found.point
        self._start = WarmStart(starts, point, found.solver)
        is_complete = np.array_equal(problem.program.integer, self._numerator.integer)
        if found.point is not None and is_complete:
            ratio = self._ratio(found.point)
            # Of two that are as good, the later goes with the duals.
            if ratio < np.inf and ratio <= self.best + 1e-9 * abs(ratio):
                self._best = replace(found, objective=ratio)
        return found

    @property
    def best(self) -> float:
        return np.inf if self._best is None else self._best.objective

    def _ratio(self, z: Vector) -> float:
        """Infinite unless the next step would be convex at this level."""
        ratio = self._problem.program.objective(z)
        if self._denominator.is_gain:
            size = self._numerator.objective_size(z)
            return ratio if self._numerator.objective(z) < -ZERO * size else np.inf
        return ratio

    def _level_along_ray(self, level: float) -> float:
        """Just past what the ratio tends to along a step's endless direction."""
        cone = self._at(level).recession(ACCURACY)
        ray = self._solve(
            cone, self._monitor.aside(), WarmStart([None] * len(cone.limits))
        ).point
        if ray is None or (growth := self._denominator.form.coefficients @ ray) <= ZERO:
            return -np.inf
        rise = replace(cone.program, cost=self._numerator.cost).objective(ray)
        return float(rise - ACCURACY / 2 * abs(rise)) / growth

    def _ended(
        self,
        last: ScaledResult,
        status: Status | None = None,
        message: str | None = None,
        level: float | None = None,
    ) -> ScaledResult:
        """As a result of the ratio's own problem. ``level`` is that of a last step."""
        own, solved = self._problem.program, last.problem.program
        rows = ("matrix", "row_lower", "row_upper", "row_floors", "row_units", "terms")
        program = (
            own
            if level is None
            else replace(own, **{n: getattr(solved, n) for n in rows})
        )
        status, best = status or last.status, self._best
        result = replace(
            last,
            problem=Problem(program, last.problem.limits),
            status=status,
            message=message or last.message,
            point=None,
            objective=np.inf,
            bound=-np.inf,
            checks=[],
            duals=None,
            proof=None,
        )
        if best is None or status is Status.unbounded:
            return result
        assert best.point is not None
        bound = min(self._bound, best.objective)
        found = {"point": best.point, "checks": best.checks, "bound": bound}
        result = replace(result, objective=best.objective, **found)
        if level is None:
            return result
        if (proof := last.proof) is not None:
            bound = self.bound_from(proof.bound, level)
            gap = abs(best.objective - bound) / (abs(best.objective) or 1.0)
            proof = proof._replace(bound=bound, gap=gap)
        duals = last.duals and last.duals.scaled(
            1 / self._denominator.form.at(best.point)
        )
        return replace(result, duals=duals, proof=proof)


class _InRatios(Monitor):
    """Shows the rounds of one step to the search's own monitor, with their ratios."""

    def __init__(self, search: RatioSearch, level: float) -> None:
        outer = search._monitor
        super().__init__(outer.clock, outer._most_rounds)
        self._search, self._level, self._outer = search, level, outer

    def allow_round(self) -> None:
        self._outer.allow_round()

    def count_afresh(self) -> None:
        self._outer.count_afresh()

    def report(self, latest: Round) -> None:
        ratio = self._search._problem.program.objective(latest.point)
        standing = latest.standing and self._standing(latest.standing)
        self._outer.report(latest._replace(objective=ratio, standing=standing))

    def note_standing(self, standing: Standing) -> None:
        self._outer.note_standing(self._standing(standing))

    def _standing(self, standing: Standing) -> Standing:
        search, level = self._search, self._level
        bound = search.bound_from(standing.bound, level) if level < np.inf else -np.inf
        return Standing(search.best, min(search.best, max(search._bound, bound)))
