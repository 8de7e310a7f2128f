"""One search of a problem with limits on value-at-risk, which are not convex.

Every point comes from a convex problem within the true one, so it is feasible. Only a
relaxation can prove anything, and mostly none does.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.diagnosis import diagnose, least_excess
from pyomo_cvarcut._algorithms.incumbent import Incumbent
from pyomo_cvarcut._algorithms.monitor import Monitor, PrimalDualBounds, Round
from pyomo_cvarcut._algorithms.search import Search
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.value_at_risk.bound import bound_by_groups
from pyomo_cvarcut._algorithms.value_at_risk.exchange import is_better
from pyomo_cvarcut._algorithms.value_at_risk.local_search import (
    MARGIN,
    Found,
    LocalSearch,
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
        self._solves, self._tuning = Solves(settings, monitor), settings.tuning
        self._effort = settings.var_effort
        self._best = Incumbent(problem, lambda _: 0.0)
        self._near = warm_start.point if warm_start else None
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
        """The convex limits show the cuts that carry their duals. Nothing is kept."""
        limits, duals = self.problem.limits, result.duals
        cuts = [
            [cut for _, cut in duals.cuts[i] if cut]
            if duals and limit.risk.measure.is_convex
            else []
            for i, limit in enumerate(limits)
        ]
        return replace(
            result, problem=self.problem, cuts=cuts, starts=[None] * len(limits)
        )

    def _starts(self, unlimited: Vector | None) -> list[Vector]:
        """The likeliest first. They need not be feasible, nor integral."""
        problem, solves = self.problem.with_integers_relaxed(), self._solves
        others = [z for z in (self._near, unlimited) if z is not None]
        if unlimited is not None:
            self._note(unlimited, "relaxation")
            if self._is_proved():
                return others
        raised = with_raised_limits(problem, solves)
        first = [z for z in raised if self._note(z, "cvar")]
        starts, until = [], solves.work + max(HALVING_BUDGET, solves.work)
        for z in first[-1:] + first[:-1][:1]:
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
        if self._is_proved() or self._best.bound == np.inf:
            return
        if problem.program.integer.any():
            # Its relaxation says cheaply which scenarios to exempt.
            relaxed = problem.with_integers_relaxed()
            if (z := self._improved(relaxed, starts, until / 3)) is not None:
                starts = [z, *starts]
            until = solves.work + until
        if self._improved(problem, starts, until) is not None:
            return
        # No start leads to a point, so look for the least rise of the limits first.
        elastic = problem.least_rise(problem.quantiles)
        elastic.program.lower[-1] = -1e-6
        raised = [np.append(z, 0.0) for z in starts]
        nearest = self._improved(elastic, raised, solves.work + until, enough=0.0)
        if nearest is not None:
            self._improved(problem, [nearest[:-1]], solves.work + until)

    def _raise_bound(self, z: Vector) -> None:
        best, solves = self._best, self._solves
        gap, until = best.objective - best.bound, solves.work + BOUND_BUDGET
        useless = best.bound + LEAST_GAP_CLOSED * gap if gap < np.inf else -np.inf
        continuous = self.problem.with_integers_relaxed()
        best.raise_bound(bound_by_groups(continuous, solves, z, until, useless))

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

    def _note(self, z: Vector, phase: str) -> list[LimitCheck]:
        best, program = self._best, self.problem.program
        self._monitor.allow_round()
        checks = [limit.check(z) for limit in self.problem.limits]
        best.offer(z, checks)
        primal_dual = PrimalDualBounds(best.objective, min(best.bound, best.objective))
        self._monitor.report(
            Round(phase, z, program.objective(z), checks, 0, primal_dual)
        )
        return checks

    def _is_proved(self) -> bool:
        best = self._best
        is_closed = best.objective - best.bound <= PROVED * abs(best.objective) < np.inf
        return is_closed or self._has_proof

    def _conclusion(self, z: Vector) -> Answer:
        """The optimum around the best point, with its duals and no scenario tipped."""
        status = Status.optimal if self._is_proved() else Status.locally_optimal
        result, program = self.best_so_far(status), self.problem.program
        lower, upper = np.where(program.integer, z, [program.lower, program.upper])
        problem = self.problem.with_program(
            lower=lower, upper=upper
        ).with_integers_relaxed()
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
                pairs = zip(problem.limits, settled.checks, strict=True)
                if all(e.risk.measure.is_convex or c.risk <= c.cap for e, c in pairs):
                    break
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
