"""One search of a problem with limits on value-at-risk, which are not convex.

Every point comes from a convex problem within the true one, so it is feasible. Only a
relaxation can prove anything, and mostly none does.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.diagnosis import diagnose, least_excess
from pyomo_cvarcut._algorithms.incumbent import Incumbent
from pyomo_cvarcut._algorithms.monitor import Monitor, Round
from pyomo_cvarcut._algorithms.search import Search
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.value_at_risk.bound import bound_by_groups
from pyomo_cvarcut._algorithms.value_at_risk.exchange import is_better
from pyomo_cvarcut._algorithms.value_at_risk.integer_points import IntegerPoints
from pyomo_cvarcut._algorithms.value_at_risk.local_search import (
    MARGIN,
    Found,
    LocalSearch,
)
from pyomo_cvarcut._algorithms.value_at_risk.slack_limits import (
    search_without_quantiles,
    with_slack_quantiles,
)
from pyomo_cvarcut._algorithms.value_at_risk.solves import Solves
from pyomo_cvarcut._algorithms.value_at_risk.starts import (
    Unbounded,
    away_from_ties,
    halved,
    with_raised_limits,
)
from pyomo_cvarcut._algorithms.value_at_risk.window import can_take_all
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.feasibility import rounded
from pyomo_cvarcut._problem.narrowing import fixing, relaxed_within
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status, Stop
from pyomo_cvarcut._risk.limit import LimitCheck

#: Wider margins, for a solver whose points tip over the first.
WIDER_MARGINS = (1e-7, 1e-5)
#: A point this close to the bound, relatively, is the optimum.
PROVED = 1e-7
#: The search may cost its budget, or this multiple of what its starts did.
VAR_BUDGET_IN_STARTS = 2.0
#: Halving may cost this much, or as much as the starts before it. A bound, this much.
HALVING_BUDGET = 0.25
BOUND_BUDGET = 0.3
#: A bound is not worth that unless it can close this share of the gap.
LEAST_GAP_CLOSED = 1 / 3
#: With integers, these shares of the budget go to the relaxation, and to the rest once
#: they are fixed. The first is capped, since no better point comes meanwhile.
RELAXED_SHARE, FIXED_SHARE, MAX_RELAXED_WORK = 0.5, 0.2, 30.0


class NoPoint(Stop):
    def __init__(self) -> None:
        super().__init__(
            Status.error,
            "No point was found that keeps the limits on value-at-risk. They are not "
            "convex, so there may yet be one.",
        )


class VaRSearch:
    """Stands where a ``Search`` does. A round is a point that it has settled on."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        monitor: Monitor,
        warm_start: WarmStart | None = None,
    ) -> None:
        self.problem, self._monitor = problem, monitor
        self._solves = Solves(settings, monitor, self._offer)
        self._integers, self._continuous = None, problem
        if problem.program.integer.any():
            note = partial(self._note, phase="dive")
            self._integers = IntegerPoints(problem, self._solves, note)
            self._continuous = self._integers.relaxation
        self._tuning, self._effort = settings.tuning, settings.var_effort
        self._best = Incumbent(problem, lambda _: 0.0)
        self._near = warm_start.point if warm_start else None
        if warm_start is not None:
            self._solves.keep_starts(problem, warm_start.limits)
        self._relaxation: Answer | None = None
        #: By the solver, within the gap that an integer search may leave.
        self._has_proof = False
        self._is_aside = False

    def run(self) -> Answer:
        """Any end but a point or a proof raises ``Stop``."""
        problem = self.problem
        self._monitor.allow_round()
        if self._near is not None:
            self._best.offer(self._near)
        relaxed = problem.without_quantiles().with_integers_relaxed()
        self._relaxation = relaxation = self._solves.solve(relaxed, self._near)
        if relaxation.status is Status.infeasible:
            return self._infeasible()
        self._best.raise_bound(relaxation.bound)
        if (z := relaxation.point) is not None:
            checks = self._note(z, "relaxation")
            are_slack = all(check.holds for check in checks)
            if are_slack and (found := self._if_slack(checks)):
                return found
        try:
            starts = self._starts(relaxation.point)
            if not self._is_proved():
                self._search(starts)
            if not (self._is_proved() or self._is_aside or self._best.point is None):
                self._leave_ties(self._best.point)
        except Unbounded:
            return self._unbounded()
        z = next(iter(starts), None) if self._best.point is None else self._best.point
        if z is not None and not self._is_proved() and self._best.bound < np.inf:
            self._raise_bound(z)
        if self._best.point is not None:
            return self._conclusion(self._best.point)
        if self._best.bound < np.inf:
            raise NoPoint
        return self._infeasible()

    def solve_auxiliary(self, problem: Problem) -> Answer:
        """Answer a side question."""
        solves = self._solves
        search = VaRSearch(problem, solves.settings, solves.new_monitor())
        search._is_aside = True
        return search.run()

    def best_so_far(self, status: Status) -> Answer:
        result = Answer.of(self.problem, status, self._best)
        return replace(result, relaxation=self._relaxation)

    def last_look(self) -> None:
        """Every point has been offered as it came."""

    def with_warm_start(self, result: Answer) -> Answer:
        """The convex limits show the cuts that carry their duals, and keep a start."""
        limits, duals = self.problem.limits, result.duals
        cuts = [
            [cut for _, cut in duals.cuts[i] if cut]
            if duals and limit.risk.measure.is_convex
            else []
            for i, limit in enumerate(limits)
        ]
        convex = self.problem.without_quantiles()
        starts = self._solves.warm_start(convex, None).of(self.problem, convex).limits
        return replace(result, problem=self.problem, cuts=cuts, starts=starts)

    def _if_slack(self, checks: list[LimitCheck]) -> Answer | None:
        """The answer without these limits, which hold at the relaxation's optimum."""
        problem, relaxation, solves = self.problem, self._relaxation, self._solves
        assert relaxation is not None
        if not problem.program.integer.any():
            if relaxation.status is not Status.optimal or _is_tipped(problem, checks):
                return None
            duals = relaxation.duals and with_slack_quantiles(relaxation.duals, problem)
            found = replace(relaxation, problem=problem, checks=checks, duals=duals)
            return replace(found, relaxation=relaxation)
        start = solves.warm_start(relaxation.problem, relaxation.point)
        status = search_without_quantiles(
            problem, solves.settings, self._monitor, start, self._best
        )
        if status is Status.infeasible:
            self._relaxation = Answer(problem.without_quantiles(), status)
            return self._infeasible()
        self._has_proof = status is Status.optimal
        is_final = self._has_proof and not _is_tipped(problem, self._best.checks)
        return self.best_so_far(Status.optimal) if is_final else None

    def _starts(self, unlimited: Vector | None) -> list[Vector]:
        """The likeliest first. They need not be feasible, nor integral."""
        problem, solves = self._continuous, self._solves
        others = [z for z in (self._near, unlimited) if z is not None]
        if self._is_proved() or self._only_settles:
            return others
        raised = with_raised_limits(problem, solves)
        first: list[Vector] = []
        integers = self._integers
        for z in raised:
            self._note(z, "cvar")
            if integers and not first:
                integers.search(z)  # For an early point.
            first.append(z)
        starts, until = [], solves.work + max(HALVING_BUDGET, solves.work)
        is_dear = integers is not None and integers.is_dear
        for z in first[-1:] + ([] if is_dear else first[:-1][:1]):
            steps = halved(problem, solves, z, until)
            starts += [z for z in steps if self._note(z, "cvar")][-1:]
        return [*starts, *first[::-1], *others]

    def _search(self, starts: list[Vector]) -> None:
        problem, solves = self.problem, self._solves
        until = VAR_BUDGET_IN_STARTS * solves.work
        until = self._effort * max(self._tuning.var_budget, until)
        if not starts:
            return
        starts = [*self._by_binaries(starts), *starts]
        if self._is_proved() or self._best.bound == np.inf or self._only_settles:
            return
        if (integers := self._integers) is not None:
            starts = [*self._by_rounding(integers, starts, until), *starts]
            if integers.is_dear and self._best.point is not None:
                return
            until += solves.work
        if self._improved(problem, starts, until) is not None:
            return
        # No start leads to a point, so look for the least rise of the limits first.
        elastic = problem.least_rise(problem.quantiles)
        elastic.program.lower[-1] = -1e-6
        raised = [np.append(z, 0.0) for z in starts]
        nearest = self._improved(elastic, raised, solves.work + until, enough=0.0)
        if nearest is not None:
            self._improved(problem, [nearest[:-1]], solves.work + until)

    def _by_rounding(
        self, integers: IntegerPoints, starts: list[Vector], until: float
    ) -> list[Vector]:
        """Relax, round, and go on with the integers fixed. Gives further starts."""
        problem, best, solves = self.problem, self._best, self._solves
        starts = starts[:1] if integers.is_dear else starts
        end = solves.work + min(RELAXED_SHARE * until, MAX_RELAXED_WORK)
        if (relaxed := self._improved(integers.relaxation, starts, end)) is None:
            return []
        before = best.objective
        integers.dive(relaxed)
        if not is_better(best.objective, before):
            integers.search(relaxed)
        if (z := best.point) is None:
            return [relaxed]
        fixed = relaxed_within(problem, fixing(problem.program, z))
        better = self._improved(fixed, [z], solves.work + FIXED_SHARE * until)
        return [z if better is None else better, relaxed]

    def _raise_bound(self, z: Vector) -> None:
        best, solves = self._best, self._solves
        gap, until = best.objective - best.bound, solves.work + BOUND_BUDGET
        useless = best.bound + LEAST_GAP_CLOSED * gap if gap < np.inf else -np.inf
        best.raise_bound(bound_by_groups(self._continuous, solves, z, until, useless))

    def _leave_ties(self, z: Vector) -> None:
        """If all losses tie at z, search where they do not, and go on from there."""
        solves = self._solves
        if (away := away_from_ties(self.problem, z, solves)) is None:
            return
        with suppress(NoPoint):
            found = self.solve_auxiliary(away)
            if found.status is Status.unbounded:
                raise Unbounded
            if found.point is not None:
                self._note(found.point, "exchange")
                until = solves.work + self._effort * self._tuning.var_budget / 3
                self._improved(self.problem, [found.point], until)

    def _by_binaries(self, starts: list[Vector]) -> list[Vector]:
        """On a small model the solver can choose, and often prove its choice."""
        problem, best, solves = self.problem, self._best, self._solves
        search = LocalSearch(problem, solves, lambda z: self._note(z, "exchange"))
        exempt = sum(limit.risk.tail_count for limit in problem.quantiles)
        if exempt > self._tuning.max_exempt_for_binaries:
            return []
        if not problem.program.integer.any():
            if not can_take_all(problem):  # Without a proof, exchanges do better.
                return []
            search.descend(starts[0])
        before = solves.work
        centre = starts[0] if best.point is None else best.point
        result, has_all_scenarios = search.by_binaries(centre)
        solves.work = before  # It has a limit of its own.
        if result is None:
            return []
        if has_all_scenarios:
            is_infeasible = result.status is Status.infeasible
            best.raise_bound(np.inf if is_infeasible else result.bound)
        if result.point is None:
            return []
        self._note(z := result.point[: problem.program.width], "integer")
        is_as_good = not is_better(result.objective, best.objective)
        is_proved = has_all_scenarios and result.status is Status.optimal
        self._has_proof = is_proved and is_as_good
        return [z]

    def _improved(
        self,
        problem: Problem,
        starts: list[Vector],
        until: float,
        enough: float = -np.inf,
    ) -> Vector | None:
        """The best point that local search reaches from the starts."""
        width, solves = self.problem.program.width, self._solves
        search = LocalSearch(
            problem, solves, lambda z: self._note(z[:width], "exchange")
        )
        found: dict[float, Found] = {}
        share = (2 * solves.work + until) / 3
        for z in starts:
            if (solves.work < share or not found) and (each := search.descend(z)):
                found.setdefault(float(f"{each.choice.objective:.7g}"), each)
        if not found:
            return None
        return search.improve(found[min(found)], until, enough).point

    def _offer(self, z: Vector, phase: str = "dive") -> None:
        """It may have further columns. It gets a round only if it is the best."""
        if self._best.offer(z := z[: self.problem.program.width]):
            self._monitor.allow_round()
            self._report(z, phase, self._best.checks, is_best=True)

    def _note(self, z: Vector, phase: str) -> list[LimitCheck]:
        self._monitor.allow_round()
        checks = [limit.check(z) for limit in self.problem.limits]
        self._report(z, phase, checks, is_best=self._best.offer(z, checks))
        return checks

    def _report(
        self, z: Vector, phase: str, checks: list[LimitCheck], *, is_best: bool
    ) -> None:
        best = self._best
        if is_best:
            z = rounded(self.problem.program, z)
        objective = self.problem.program.objective(z)
        news = best.bounds, best.bound, is_best
        self._monitor.report(Round(phase, z, objective, checks, 0, *news))

    @property
    def _only_settles(self) -> bool:
        """Without any effort, it keeps the exempt scenarios of a feasible start."""
        return not self._effort and self._best.point is not None

    def _is_proved(self) -> bool:
        best = self._best
        is_closed = best.objective - best.bound <= PROVED * abs(best.objective) < np.inf
        return is_closed or self._has_proof

    def _conclusion(self, z: Vector) -> Answer:
        """The optimum around the best point, with its duals and no scenario tipped."""
        status = Status.optimal if self._is_proved() else Status.locally_optimal
        result, problem = self.best_so_far(status), self.problem
        if self._integers is not None:  # Rows that become bounds lose their duals.
            problem = relaxed_within(problem, fixing(problem.program, z))
        search = LocalSearch(problem, self._solves, lambda _: [])
        for margin in (MARGIN, *WIDER_MARGINS):
            with suppress(Unbounded):
                if (found := search.settle(z, margin)) is None:
                    break
                settled = Incumbent(self.problem, lambda _: 0.0)
                settled.offer(found.choice.point)
                if settled.point is None:
                    continue
                result = replace(
                    result,
                    point=settled.point,
                    objective=settled.objective,
                    checks=settled.checks,
                    duals=found.window.duals_of_problem(found.choice),
                )
                if not _is_tipped(problem, settled.checks):
                    break
        has_gained = is_better(result.objective, self._best.objective)
        if has_gained and result.point is not None:
            self._offer(result.point, "exchange")
        return result

    def _unbounded(self) -> Answer:
        """With integers, that of a relaxation counts only once there is a point."""
        if self.problem.program.integer.any() and self._best.point is None:
            found = self.solve_auxiliary(self.problem.feasibility())
            if found.point is None:
                return found
        return Answer(self.problem, Status.unbounded)

    def _infeasible(self) -> Answer:
        settings, convex = self._solves.settings, self.problem.without_quantiles()
        if not settings.diagnoses:
            return Answer(self.problem, Status.infeasible)
        if self._relaxation and self._relaxation.status is Status.infeasible:
            search = Search(convex, settings, self._monitor)
            found = diagnose(convex, search.solve_auxiliary)
            return replace(found, refutation=None, easings={})
        quantiles, risks = self.problem.quantiles, dict[str, float]()
        for limit in () if self._is_aside else quantiles:
            with suppress(Stop, KeyboardInterrupt):  # The verdict stands without it.
                excess = least_excess(
                    self.problem, self.solve_auxiliary, limit, convex.limits
                )
                if excess and not excess.check.holds:
                    risks[limit.name] = excess.check.risk
        names = ", ".join(limit.name for limit in quantiles)
        sentences = [
            f"The limit on value-at-risk of {names} is out of reach: at every point, "
            "too many scenarios exceed it.",
            *(f"The least risk found for {n} is {r:.8g}." for n, r in risks.items()),
        ]
        message = " ".join(sentences)
        return Answer(self.problem, Status.infeasible, message, least_risks=risks)


def _is_tipped(problem: Problem, checks: list[LimitCheck]) -> bool:
    """Whether a value-at-risk exceeds its limit, if only within the tolerance."""
    pairs = zip(problem.limits, checks, strict=True)
    return any(c.risk > c.cap for e, c in pairs if not e.risk.measure.is_convex)
