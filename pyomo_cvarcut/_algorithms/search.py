"""One search of one problem: the loop, and then the integers if there are any."""

from dataclasses import replace

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.phases import IntegerSearch
from pyomo_cvarcut._algorithms.integers.root import solve_root
from pyomo_cvarcut._algorithms.monitor import Monitor
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._backends.cost_model import COSTS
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
        return COSTS.per_loop + self._loop.work

    def run(self) -> Answer:
        """The end is optimal, infeasible or unbounded. Any other raises ``Stop``."""
        loop, program = self._loop, self.problem.program
        if program.integer.any():
            status, root = solve_root(loop)
            if root is not None:
                self._monitor.note_relaxed_optimum(root.point)
                status = IntegerSearch(loop, root).run()
                if status is Status.optimal:
                    return replace(self.best_so_far(status), duals=root.duals)
        else:
            status, optimum = loop.run()
            if optimum is not None:
                z, duals = optimum.point, loop.master.duals(optimum.solution)
                objective, checks = program.objective(z), [*optimum.checks.values()]
                found = z, objective, loop.incumbent.bound, checks, duals
                return Answer(self.problem, status, "", *found)
        # A direction of endless gain is worth nothing without a point to start from.
        if status is Status.unbounded:
            anywhere = self.solve_auxiliary(self.problem.feasibility())
            if anywhere.status is Status.optimal:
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

    def with_warm_start(self, result: Answer) -> Answer:
        """The result with its cuts, and with a start for the next solve."""
        workspace, limits = self._loop.workspace, self.problem.limits
        multipliers = result.duals.cuts if result.duals else [[] for _ in limits]
        cuts = list(map(workspace.cuts_to_show, limits, multipliers))
        return replace(result, cuts=cuts, starts=workspace.starts(multipliers))

    def solve_auxiliary(self, problem: Problem) -> Answer:
        """Answer a side question. It obeys the limits, and reports no rounds."""
        return Search(problem, self._settings, self._monitor.aside()).run()
