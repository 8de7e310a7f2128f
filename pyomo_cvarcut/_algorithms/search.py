"""One search of one problem: the loop, and then the integers if there are any."""

from dataclasses import replace

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.phases import solve_integers
from pyomo_cvarcut._algorithms.monitor import Monitor
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import GRACE, Status


class Search:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        monitor: Monitor,
        warm_start: WarmStart | None = None,
    ) -> None:
        self.problem, self._settings, self._monitor = problem, settings, monitor
        self._loop = IntegerLoop(problem, settings, monitor, warm_start)

    @property
    def work(self) -> float:
        """What it has cost, by the cost model."""
        return self._settings.tuning.costs.per_loop + self._loop.workspace.work

    def run(self) -> Answer:
        """The end is optimal, infeasible or unbounded. Any other raises ``Stop``."""
        loop, program = self._loop, self.problem.program
        has_integers = bool(program.integer.any())
        status, optimum = loop.run("relaxation" if has_integers else None)
        if optimum is not None:
            z, duals = optimum.point, loop.master.duals(optimum.solution)
            if not has_integers:
                objective, checks = program.objective(z), [*optimum.checks.values()]
                found = z, objective, loop.incumbent.bound, checks, duals
                return Answer(self.problem, status, "", *found)
            self._monitor.note_relaxed_optimum(z)
            status = solve_integers(loop, z, duals, self._monitor)
            if status is Status.optimal:
                return replace(self.best_so_far(status), duals=duals)
        # A direction of endless gain is worth nothing without a point to start from.
        if status is Status.unbounded and self.is_feasible(self.problem):
            return Answer(self.problem, status)
        return Answer(self.problem, Status.infeasible)

    def best_so_far(self, status: Status) -> Answer:
        return Answer.of(self.problem, status, self._loop.incumbent)

    def last_look(self) -> None:
        """After an early end, try to find a better point among those at hand."""
        iterates = self._loop.workspace.iterates
        start = self.problem.program.known_start
        with self._monitor.clock.extended(GRACE):
            self._loop.incumbent.last_look(iterates or (), start)

    def with_leftovers(self, result: Answer) -> Answer:
        """The result with its cuts, and with a start for the next solve."""
        workspace, limits = self._loop.workspace, self.problem.limits
        multipliers = result.duals.cuts if result.duals else [[] for _ in limits]
        cuts = list(map(workspace.cuts_to_show, limits, multipliers))
        solver = workspace.kept_solver() if result.status is Status.optimal else None
        starts = workspace.starts(multipliers, solver)
        return replace(result, cuts=cuts, starts=starts, solver=solver)

    def continued_on(self, problem: Problem) -> "Search":
        """A search of the same points under other rows. It knows what this one does."""
        starts = self._loop.workspace.starts([[] for _ in problem.limits])
        search = Search(problem, self._settings, self._monitor, WarmStart(starts))
        if (best := self._loop.incumbent).point is not None:
            search._loop.incumbent.offer(best.point, best.checks)
        return search

    def solve_auxiliary(self, problem: Problem) -> Answer:
        """Answer a side question. It obeys the limits, and reports no rounds."""
        return Search(problem, self._settings, self._monitor.aside()).run()

    def is_feasible(self, problem: Problem) -> bool:
        return self.solve_auxiliary(problem.feasibility()).status is Status.optimal
