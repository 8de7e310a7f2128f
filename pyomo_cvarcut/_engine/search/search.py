"""One search of one problem: the cut loop, and then the integers if there are any."""

from dataclasses import replace

from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cuts.integer_loop import IntegerLoop
from pyomo_cvarcut._engine.cuts.loop import Loop
from pyomo_cvarcut._engine.cuts.settings import Settings
from pyomo_cvarcut._engine.cuts.warm_start import WarmStart
from pyomo_cvarcut._engine.master.backend import MasterSolution
from pyomo_cvarcut._engine.monitor import Monitor
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.search.integers.strategy import solve_integers
from pyomo_cvarcut._engine.search.result import Duals, ScaledResult
from pyomo_cvarcut._engine.status import GRACE, Status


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
        return cost_model.NEW_LOOP + self._loop.work

    def run(self) -> ScaledResult:
        """The end is optimal, infeasible or unbounded. Any other raises ``Stop``."""
        loop, program = self._loop, self.problem.program
        has_integers = bool(program.integer.any())
        solution = loop.run("relaxation" if has_integers else None)
        status = solution.status
        if status is Status.optimal:
            z, duals = loop.point(solution), duals_of(loop, solution)
            if not has_integers:
                found = self.best_so_far(status, duals)
                objective, checks = program.objective(z), loop.check_completely(z)
                return replace(found, point=z, objective=objective, checks=checks)
            status = solve_integers(
                loop, solution, self._monitor, self._settings.needs_proof
            )
            if status is Status.optimal:
                return self.best_so_far(status, duals)
        # A direction of endless gain is worth nothing without a point to start from.
        if status is Status.unbounded and self.is_feasible(self.problem):
            return ScaledResult(self.problem, status)
        return ScaledResult(self.problem, Status.infeasible)

    def best_so_far(self, status: Status, duals: Duals | None = None) -> ScaledResult:
        best = self._loop.incumbent
        return ScaledResult(
            self.problem,
            status,
            point=best.point,
            objective=best.objective,
            bound=best.bound,
            checks=best.checks,
            duals=duals,
        )

    def last_look(self) -> None:
        """After an early end, try to find a better point among those at hand."""
        loop = self._loop
        with self._monitor.clock.extended(GRACE):
            loop.incumbent.last_look(loop.iterates, self.problem.program.known_start)

    def with_leftovers(self, result: ScaledResult) -> ScaledResult:
        """The result with its cuts, and with a start for the next solve."""
        loop, limits = self._loop, self.problem.limits
        multipliers = result.duals.cuts if result.duals else [[] for _ in limits]
        cuts = list(map(loop.cuts_to_show, limits, multipliers))
        solver = loop.give_up_solver() if result.status is Status.optimal else None
        starts = loop.warm_start(multipliers, solver)
        return replace(result, cuts=cuts, starts=starts, solver=solver)

    def continued_on(self, problem: Problem) -> "Search":
        """A search of the same points under other rows. It knows what this one does."""
        starts = self._loop.warm_start([[] for _ in problem.limits])
        search = Search(problem, self._settings, self._monitor, WarmStart(starts))
        if (best := self._loop.incumbent).point is not None:
            search._loop.incumbent.offer(best.point, best.checks)
        return search

    def solve_auxiliary(self, problem: Problem) -> ScaledResult:
        """Answer a side question. It obeys the limits, and reports no rounds."""
        return Search(problem, self._settings, self._monitor.aside()).run()

    def is_feasible(self, problem: Problem) -> bool:
        return self.solve_auxiliary(problem.feasibility()).status is Status.optimal


def duals_of(loop: Loop, solution: MasterSolution) -> Duals | None:
    if solution.duals is None:
        return None
    rows = solution.duals[: len(loop.problem.program.row_lower)]
    z = (
        loop.point(solution)
        if solution.point_of_duals is None
        else solution.point_of_duals
    )
    return Duals(
        z, rows, solution.nonlinear_duals, solution.roots, loop.multipliers(solution)
    )
