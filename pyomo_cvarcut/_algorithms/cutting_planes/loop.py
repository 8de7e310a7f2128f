"""The loop: solve the master, check the limits, refine the master.

This is Kelley's cutting-plane method (1960), with a controller in charge of refining.
"""

from functools import partial

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.controller import Controller
from pyomo_cvarcut._algorithms.cutting_planes.workspace import (
    AsideOptimum,
    CheckedPoint,
    Workspace,
)
from pyomo_cvarcut._algorithms.incumbent import Incumbent, with_more_room
from pyomo_cvarcut._algorithms.monitor import MIN_ROUNDS_OF_A_SUBPROBLEM, Monitor, Round
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.base import Listener, MasterSolution, Stalled
from pyomo_cvarcut._backends.cost_model import COSTS, Budget, Overrun
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.fading import fading_gain
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status, Stop, Undecided, attempting

#: A direction must gain this much, in scaled units, to show that a model is unbounded.
LEAST_SLOPE = 1e-9


class Loop:
    """Offers the points and bounds that it meets to ``incumbent``."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        monitor: Monitor,
        warm_start: WarmStart | None = None,
        incumbent: Incumbent | None = None,
    ) -> None:
        self.problem, self.settings, self.monitor = problem, settings, monitor
        start = warm_start or WarmStart.cold(problem)
        # A method here would make a cycle, which keeps the working sets in memory.
        solve_aside = partial(_solve_aside, settings, monitor)
        self.workspace = Workspace(
            problem, settings, monitor.clock, start, solve_aside, incumbent
        )
        self.master, self.controller = self.workspace.master, Controller(self.workspace)
        self.incumbent = self.workspace.incumbent

    def run(
        self, phase: str | None = None, cutoff: float = np.inf
    ) -> tuple[Status, CheckedPoint | None]:
        """The status and any optimum, at which every limit holds on all scenarios.

        It counts as infeasible once no point can be below the ``cutoff``.
        """
        with self.controller.running():
            while (solution := self.solve_master(cutoff)).status is Status.optimal:
                if solution.bound >= cutoff and not self.master.is_boxed_in(solution):
                    return Status.infeasible, None
                checked = self.check(solution, phase, self.controller.trial(solution))
                if (answer := self._answer_near(checked, phase)) is None:
                    self.controller.refine(checked)
                elif self.master.is_boxed_in(solution):
                    self.master.set_box(self.master.box.lifted())
                else:
                    self.controller.note_answer(answer)
                    return Status.optimal, answer
        assert solution.status is not None
        return solution.status, None

    def solve_master(
        self, cutoff: float = np.inf, listener: Listener | None = None
    ) -> MasterSolution:
        """An integer solve may end undecided. A linear one then raises ``Stop``."""
        self.monitor.allow_round()
        self.controller.begin()
        # Within a box, the solver's bound is none for the problem.
        solution = self._solve(cutoff, None if self.master.box.is_on else listener)
        while self._changes_box(solution.status):
            solution = self._solve(cutoff, None)
        decided = Status.optimal, Status.infeasible, Status.unbounded
        if solution.status in decided or self.master.is_integer:
            return solution
        if solution.values is not None:
            self.workspace.note_iterate(self.master.point(solution))
        assert solution.status is not None
        end = Undecided if solution.status is Status.error else Stop
        raise self.monitor.clock.blame(end(solution.status, solution.message))

    def check(
        self, solution: MasterSolution, phase: str | None, trial: Vector | None = None
    ) -> CheckedPoint:
        """Check and report the master's point, or a ``trial`` point in its place."""
        program, best = self.problem.program, self.incumbent
        is_trial = trial is not None
        z = self.master.point(solution) if trial is None else trial
        by_limit = self.workspace.check(z, complete=is_trial)
        checked = CheckedPoint(solution, z, by_limit, is_trial)
        checks = list(by_limit.values())
        self.workspace.note_round(checked)
        is_candidate = checked.holds and not len(self.master.fractional(z))
        is_best = is_candidate and best.offer(z, checks)
        if self.workspace.is_bound_global and not self.master.is_boxed_in(solution):
            best.raise_bound(solution.bound)
        bounds = best.bounds if program.integer.any() else None
        objective = program.objective(z) if is_trial else solution.objective
        phase, cuts = phase or self.controller.phase, self.master.cut_count
        self.monitor.report(
            Round(phase, z, objective, checks, cuts, bounds, best.bound, is_best)
        )
        return checked

    def _answer_near(
        self, checked: CheckedPoint, phase: str | None
    ) -> CheckedPoint | None:
        """A point that keeps every limit, and that no point of the master beats."""
        solution, z, checks, is_trial = checked
        if is_trial:
            is_as_good = self.problem.program.objective(z) <= solution.objective
            return checked if checked.holds and is_as_good else None
        if checked.holds:
            return checked
        broken = [limit for limit, check in checks.items() if not check.holds]
        if not all(len(limit.room_columns) for limit in broken):
            return None
        raised = z
        for limit in broken:
            lacking = checks[limit].risk - checks[limit].cap
            lacking -= limit.room.at(raised) - limit.room.at(z)  # They may share a cap.
            raised = with_more_room(limit, raised, lacking, limit.room_columns)
        are_caps = all(len(limit.cap_columns) for limit in broken)
        is_noise = are_caps and self.workspace.stalls.is_noise(z, raised)
        if not (is_noise or self._is_free(z, raised)):
            return None
        checked = self.check(solution, phase, raised)
        return checked if checked.holds else None

    def _is_free(self, z: Vector, moved: Vector) -> bool:
        """Whether the move costs nothing, and no row or bound stands in its way."""
        program = self.master.program
        if program.cost[moved != z].any() or not self.settings.accelerate:
            return False
        if program.objective(moved) > program.objective(z):
            return False
        now, before = (feasibility.breaches(program, each) for each in (moved, z))
        pairs = zip(now, before, strict=True)
        return all((new <= np.maximum(old, 1e-9)).all() for new, old in pairs)

    def _solve(self, cutoff: float, listener: Listener | None) -> MasterSolution:
        controller = self.controller
        while self.workspace.answer is None:
            try:
                solution = self.master.solve(
                    cutoff, listener, controller.allowance, controller.can_take_over
                )
            except Stalled as stall:
                controller.note_stall(stall.values[: self.problem.program.width])
            except Overrun:
                controller.note_overrun()
            else:
                self.workspace.work += solution.cost + COSTS.per_round
                return solution
        solution, self.workspace.answer = self.workspace.answer, None
        return solution

    def _changes_box(self, status: Status | None) -> bool:
        """Lift or grow the temporary box if that may be why there is no optimum."""
        box = self.master.box
        # Within the box, cuts on a curve could go on for very long.
        has_curve = any(limit.risk.curve for limit in self.problem.limits)
        is_in_doubt = not box.size if has_curve else box.is_first
        if status is Status.infeasible and box.is_on:
            self.master.set_box(box.lifted())
        elif status is Status.unbounded and not (is_in_doubt and self._has_ray()):
            self.master.set_box(box.grown())
        return self.master.box is not box

    def _has_ray(self) -> bool:
        """Whether the problem itself has a direction of endless gain."""
        if self.problem.program.nonlinear is not None:
            return False
        cone = self.problem.recession(self.master.backend.ray_tolerance)
        if self._has_descent(cone):
            return True
        if (fading := fading_gain(self.problem, cone)) and self._has_descent(fading):
            raise Stop(Status.error, "The solver found no optimum.")
        return False

    def _has_descent(self, cone: Problem) -> bool:
        _, steepest = Loop(cone, self.settings, self.monitor.aside()).run()
        # A true one reaches the side of the unit box. A shorter one is rounding.
        if steepest is None or abs(steepest.point).max() < 0.5:
            return False
        return cone.program.objective(steepest.point) < -LEAST_SLOPE


def _solve_aside(
    settings: Settings,
    monitor: Monitor,
    problem: Problem,
    start: WarmStart,
    budget: Budget,
) -> AsideOptimum | None:
    aside = monitor.aside(MIN_ROUNDS_OF_A_SUBPROBLEM)
    loop = Loop(problem, settings.on_default_solver(), aside, start)
    optimum = None
    with attempting():
        optimum = loop.run()[1]
    budget.spend(COSTS.per_cold_solve + loop.workspace.work)
    duals = loop.master.duals(optimum.solution) if optimum else None
    if optimum is None or duals is None or not duals.are_complete:
        return None
    return AsideOptimum(optimum.point, duals, loop.workspace.starts(duals.cuts))
