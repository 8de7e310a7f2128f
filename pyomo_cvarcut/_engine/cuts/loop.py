"""The cut loop: solve the master, check the limits, add what the point violates."""

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cuts.box import Box
from pyomo_cvarcut._engine.cuts.finisher import Finisher
from pyomo_cvarcut._engine.cuts.kept_master import KeptMaster, KeptSolver
from pyomo_cvarcut._engine.cuts.separator import Separator
from pyomo_cvarcut._engine.cuts.settings import Settings
from pyomo_cvarcut._engine.cuts.stabiliser import RecentPoints, blend
from pyomo_cvarcut._engine.cuts.stepper import Stepper
from pyomo_cvarcut._engine.cuts.warm_start import LimitStart, WarmStart
from pyomo_cvarcut._engine.cuts.working_set import WorkingSet
from pyomo_cvarcut._engine.finish.switch import FinishSwitch
from pyomo_cvarcut._engine.incumbent import Incumbent, fractional, with_cap_at
from pyomo_cvarcut._engine.master.backend import MasterSolution, Watch
from pyomo_cvarcut._engine.master.hinge_rows import Multipliers
from pyomo_cvarcut._engine.master.master import IDLE_SOLVES, Master
from pyomo_cvarcut._engine.monitor import Monitor, Round, Standing
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.status import Status, Stop, Undecided
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: The master may return the same violating point this often before the solve fails.
MOST_STALLS = 4
#: A direction must gain this much, in scaled units, to show that a model is unbounded.
LEAST_SLOPE = 1e-9
DECIDED = (Status.optimal, Status.infeasible, Status.unbounded)


class Loop:
    """Owns the master, and offers the points and bounds it meets to ``incumbent``.

    :meth:`run` is the whole loop. An integer search also calls its three steps itself.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        monitor: Monitor,
        warm_start: WarmStart | None = None,
        incumbent: Incumbent | None = None,
    ) -> None:
        self.problem, self._settings, self._monitor = problem, settings, monitor
        program = problem.program
        warm_start = warm_start or WarmStart([None] * len(problem.limits))
        backend, self._kept = warm_start.take_solver(settings, problem)
        self._backend = backend or settings.make_backend(program)
        if self._kept and self._kept.is_worth_trying:
            self._master = self._kept.master
        else:
            self._master = Master(program, self._backend, monitor.clock)
        self._new_switch = partial(
            FinishSwitch,
            problem,
            self._backend.cost_from_cold,
            settings.working_memory,
            monitor.clock,
        )
        self._finisher = Finisher(problem, self._master, self._new_switch)
        self._box, self._is_restricted = Box(program.lower, program.upper), False
        self.incumbent = incumbent or Incumbent(problem, self._backend.allowed_gap)
        self._work = 0.0
        #: The master's latest point and the running average, which is often feasible.
        self.iterates: tuple[Vector, ...] = ()
        self._recent = RecentPoints(problem)
        self._stepper: Stepper | None = None
        self._cut_off_point, self._stalls = np.zeros(0), 0
        self._starts = warm_start.usable(problem, settings)
        self._earlier, self._has_begun = warm_start.point, False
        budget = settings.accelerate * settings.working_memory
        budget /= max(1, len(problem.limits))
        self._separators = [
            Separator(limit, WorkingSet(limit.risk, budget, start.scenarios))
            for limit, start in zip(problem.limits, self._starts, strict=True)
        ]

    @property
    def work(self) -> float:
        """What the rounds so far have cost, by the cost model."""
        return self._work + self._finisher.work

    def run(self, phase: str | None = None) -> MasterSolution:
        """If the solution is optimal, every limit holds there on all scenarios."""
        self._stepper = self._new_stepper()
        while True:
            solution = self.solve_master()
            if solution.status is not Status.optimal:
                return solution
            if answer := self._round(solution, phase):
                return answer

    def solve_master(
        self, cutoff: float = np.inf, watch: Watch | None = None
    ) -> MasterSolution:
        """An integer solve may end undecided. A linear one then raises ``Stop``."""
        self._monitor.allow_round()
        solution = None if self._has_begun else self._begin()
        # Within a box, the solver's bound is none for the problem.
        watch = None if self._box.is_on else watch
        solution = solution or self._master.solve(cutoff, watch)
        while (box := self._next_box(solution.status)) is not None:
            self._set_box(box)
            solution = self._master.solve(cutoff)
        self._work += solution.cost + cost_model.ROUND
        if solution.status in DECIDED or self._master.is_integer:
            return solution
        if solution.values is not None:
            self._note_iterate(self.point(solution))
        assert solution.status is not None
        end = Undecided if solution.status is Status.error else Stop
        raise self._monitor.clock.blame(end(solution.status, solution.message))

    def check(
        self, solution: MasterSolution, phase: str | None, complete: bool = False
    ) -> list[LimitCheck]:
        """Check on the working sets and, if all limits hold there, on all scenarios."""
        z = self.point(solution)
        may_rest = self._settings.accelerate and len(self._separators) > 1
        checks = [
            s.check(z, complete=True)
            if complete or s.limit in self._finisher.bands
            else (may_rest and s.rest()) or s.check(z)
            for s in self._separators
        ]
        if all(check.holds for check in checks):
            checks = self.check_completely(z)
        self._note_iterate(z)
        for separator, check in zip(self._separators, checks, strict=True):
            risk = (
                separator.limit if check.is_complete else separator.working_set
            ).risk
            self._work += cost_model.LIMIT + cost_model.evaluation(risk)
        if all(check.holds for check in checks) and not len(self.fractional(z)):
            self.incumbent.offer(z, checks)
        if not (self._is_restricted or self.is_boxed_in(solution)):
            self.incumbent.raise_bound(solution.bound)
        phase = phase or ("finish" if self._finisher.bands else "cuts")
        best, standing = self.incumbent, None
        if self.problem.program.integer.any():
            standing = Standing(best.objective, min(best.bound, best.objective))
        self._monitor.report(
            Round(
                phase, z, solution.objective, checks, self._master.cut_count, standing
            )
        )
        return checks

    def tighten(self, solution: MasterSolution, checks: list[LimitCheck]) -> None:
        """Make the master a closer relaxation: by cuts, by hinges or by the finish."""
        self._count_stalls(self.point(solution), checks)
        master, finisher = self._master, self._finisher
        found = dict(zip(self._separators, checks, strict=True))
        if finisher.start_if_due(solution, found, self.iterates, self._box):
            return
        may_tune = self._settings.accelerate and not master.is_integer
        if may_tune:
            master.prune(solution, self._stepper.cuts if self._stepper else ())
        # Curvature steadies the points by itself.
        stabilise = may_tune and not (self._stalls or self.problem.program.is_quadratic)
        for separator, check in found.items():
            limit = separator.limit
            if limit in self._finisher.bands and (
                check.holds or finisher.widen(limit, solution, check)
            ):
                continue
            if cut := separator.separate(check, stabilise=stabilise):
                # A solver takes a row more seriously when its numbers are larger.
                master.add_cut(limit, cut, check.scale / 100.0**self._stalls)
                # Hinges may move only a threshold, but a cut has to move the point.
                self._cut_off_point = self.point(solution)

    def lift_box(self) -> None:
        self._set_box(self._box.lifted())

    # Questions, which change nothing.

    def point(self, solution: MasterSolution) -> Vector:
        """The solution's values of the program's own columns."""
        assert solution.values is not None
        return solution.values[: self.problem.program.width]

    def check_completely(self, z: Vector) -> list[LimitCheck]:
        return [separator.check(z, complete=True) for separator in self._separators]

    def fractional(self, z: Vector) -> Indices:
        """The integer columns that are not whole."""
        master = self._master
        return fractional(z, master.program.integer, master.lower, master.upper)

    def is_boxed_in(self, solution: MasterSolution) -> bool:
        """Whether the master's optimum may be one only because of the box."""
        if not self._box.is_on:
            return False
        is_convex = (
            self.problem.program.nonlinear is None and not self._master.is_integer
        )
        return not is_convex or self._box.touches(self.point(solution))

    def multipliers(self, solution: MasterSolution) -> list[Multipliers]:
        return [
            self._master.multipliers(limit, solution) for limit in self.problem.limits
        ]

    def cuts_to_show(self, limit: Limit, multipliers: Multipliers) -> list[Cut]:
        """Pyomo rows are slow to make, so only the published loop shows idle cuts."""
        if not self._settings.accelerate:
            return list(self._master.cuts(limit, np.inf))
        return list(self._with_carriers(self._master.cuts(limit, 1), multipliers))

    def warm_start(
        self, multipliers: list[Multipliers], solver: KeptSolver | None = None
    ) -> list[LimitStart | None]:
        """What a later solve can start from."""
        if not self._has_begun:
            return [replace(start, solver=None) for start in self._starts]
        finisher = self._finisher
        starts: list[LimitStart | None] = []
        for i, separator in enumerate(self._separators):
            cuts = self._master.cuts(separator.limit, self._idle_to_keep)
            cuts = self._with_carriers(cuts, multipliers[i])
            band, held = finisher.bands.get(separator.limit), separator.working_set.held
            witnesses = tuple(band.witnesses) if band and solver else ()
            starts.append(
                LimitStart(cuts, held, finisher.was_needed, solver, i, witnesses)
            )
        return starts

    def give_up_solver(self) -> KeptSolver | None:
        """For a later solve, if one can use it. That ends this loop."""
        problem, settings, finisher = self.problem, self._settings, self._finisher
        if not (
            self._backend.is_warm and KeptSolver.can_hold(settings, problem.program)
        ):
            return None
        self._master.drop_cuts(self._idle_to_keep)
        kept = KeptMaster(problem, self._master, finisher.bands, finisher.record)
        return KeptSolver(
            settings, self._backend, None if finisher.has_overgrown else kept
        )

    @property
    def _idle_to_keep(self) -> int:
        """A pool of cuts that only grew would make each solve slower than the last."""
        return 1 if self._finisher.was_needed else IDLE_SOLVES

    @staticmethod
    def _with_carriers(
        cuts: dict[Cut, float], multipliers: Multipliers
    ) -> dict[Cut, float]:
        return cuts | {c: cuts.get(c, np.inf) for _, c in multipliers if c is not None}

    def _begin(self) -> MasterSolution | None:
        """Fill the master with what is known. A kept one gives its solution."""
        self._has_begun, master, finisher = True, self._master, self._finisher
        kept, self._kept = self._kept, None
        if not self._settings.accelerate:
            return None
        needed_finish = any(start.needed_finish for start in self._starts)
        earlier = self._earlier if needed_finish else None
        if kept and kept.master is master:
            if solution := kept.solve(self.problem, self._monitor.clock):
                finisher.resume(kept, earlier)
                return solution
            master.restart(without=self.problem.limits)
        if kept:
            finisher.note_miss(kept.record)
        finisher.begin(earlier, self._box)
        for separator, start in zip(self._separators, self._starts, strict=True):
            if not (separator.limit in finisher.bands or separator.limit.is_far):
                for cut, scale in (
                    start.cuts or self._first_cuts(separator, start)
                ).items():
                    master.add_cut(separator.limit, cut, scale)
        return None

    def _first_cuts(self, separator: Separator, start: LimitStart) -> dict[Cut, float]:
        """For a limit that has none, where one is worth a pass or comes without."""
        source = separator.limit.risk.source
        if start.has_new_scenarios and self._earlier is not None:
            return {separator.first_cut(self._earlier): np.inf}
        # A round of a curved master costs far more than a pass in memory.
        if not (self.problem.program.is_linear or source.lazy):
            return {separator.first_cut(): np.inf}
        separator.prime()
        return {}

    def _round(
        self, solution: MasterSolution, phase: str | None
    ) -> MasterSolution | None:
        """The answer, or None once the master has learnt what it lacks."""
        stepper, z = self._stepper, self.point(solution)
        if stepper and (best := stepper.best_below(solution.objective)) is not None:
            if self.is_boxed_in(solution):
                self.lift_box()
                return None
            if answer := self._if_it_holds(solution, best, phase):
                return answer
        if stepper and (step := stepper.next_point(z)) is not None:
            moved = self._moved(solution, step)
            stepper.learn(solution, step, self.check(moved, phase or "newton", True))
            return None
        checks = self.check(solution, phase)
        if answer := self._answer_near(solution, checks):
            if not self.is_boxed_in(solution):
                return answer
            self.lift_box()
        else:
            multipliers = (
                stepper.prices_if_due(solution, checks, self.iterates)
                if stepper
                else None
            )
            self.tighten(solution, checks)
            if stepper and multipliers is not None:
                stepper.begin(multipliers, self.iterates)
        return None

    def _answer_near(
        self, solution: MasterSolution, checks: list[LimitCheck]
    ) -> MasterSolution | None:
        """The solution if every limit holds, or else one as good at which they do."""
        if all(check.holds for check in checks):
            return solution
        mean = self._mean_that_holds(solution, checks)
        return mean or self._with_caps_raised(solution, checks)

    def _moved(self, solution: MasterSolution, z: Vector) -> MasterSolution:
        """Another point, with the master's bound and duals."""
        return replace(
            solution,
            values=z,
            objective=self.problem.program.objective(z),
            bound=-np.inf if self.is_boxed_in(solution) else solution.bound,
            point_of_duals=self.point(solution),
        )

    def _if_it_holds(
        self, solution: MasterSolution, z: Vector, phase: str | None
    ) -> MasterSolution | None:
        """For a point that is as good as the master's."""
        moved = self._moved(solution, z)
        holds = all(check.holds for check in self.check(moved, phase, complete=True))
        return moved if holds else None

    def _new_stepper(self) -> Stepper | None:
        problem, box = self.problem, self._box
        if not (self._settings.accelerate and Stepper.suits(problem)):
            return None
        program = replace(problem.program, lower=box.lower, upper=box.upper)
        problem = replace(problem, program=program)
        clock, memory = self._monitor.clock, self._settings.working_memory
        return Stepper(problem, self._master, self._separators, clock, memory)

    def _mean_that_holds(
        self, solution: MasterSolution, checks: list[LimitCheck]
    ) -> MasterSolution | None:
        """The solution moved to the mean of the last ones, if the limits hold there."""
        program = self.problem.program
        is_convex = program.nonlinear is None and not program.integer.any()
        is_on_cuts = self._settings.accelerate and not self._finisher.bands
        if not (is_convex and is_on_cuts) or self._box.is_on:
            return None
        z = self._recent.mean_after(self.point(solution), checks)
        if z is None or not all(each.holds_at(z) for each in self._separators):
            return None
        self._monitor.allow_round()
        return self._if_it_holds(solution, z, None)

    def _with_caps_raised(
        self, solution: MasterSolution, checks: list[LimitCheck]
    ) -> MasterSolution | None:
        """After a stall, if only noise or rounding keeps a variable below its risk."""
        if not self._stalls:
            return None
        raised = z = self.point(solution)
        for limit, check in zip(self.problem.limits, checks, strict=True):
            raised = raised if check.holds else with_cap_at(limit, raised, check.risk)
        noise = self._backend.noise + 1e-14 * abs(z).max()
        is_noise = 0 < abs(raised - z).max() <= noise
        return self._if_it_holds(solution, raised, None) if is_noise else None

    def _note_iterate(self, z: Vector) -> None:
        self.iterates = z, blend(self.iterates[1], z) if self.iterates else z

    def _count_stalls(self, z: Vector, checks: list[LimitCheck]) -> None:
        last, noise = self._cut_off_point, self._backend.noise
        # Columns that no limit depends on may wander for ever.
        has_stalled = len(last) > 0 and all(
            limit.distance(z, last) <= noise for limit in self.problem.limits
        )
        self._stalls = self._stalls + 1 if has_stalled else 0
        self._cut_off_point = np.zeros(0)
        if self._stalls > MOST_STALLS:
            worst = int(np.argmax([check.violation for check in checks]))
            raise Stop(
                Status.error,
                f"The solver keeps returning a point that exceeds the limit of "
                f"{self.problem.limits[worst].name} by {checks[worst].violation:.1e} "
                "(relative). It cannot work to this tolerance; try a larger one.",
            )

    def _set_box(self, box: Box) -> None:
        self._box = box
        self._master.set_bounds(*box.bounds)

    def _next_box(self, status: Status | None) -> Box | None:
        """After a solve with no optimum. None if its status stands."""
        box = self._box
        if status is Status.infeasible and box.is_on:
            return box.lifted()
        if status is not Status.unbounded or (box.was_tried_once and self._has_ray()):
            return None
        return box.grown()

    def _has_ray(self) -> bool:
        """Whether the whole problem has a direction of endless gain."""
        if self.problem.program.nonlinear is not None:
            return False
        cone = self.problem.recession(self._backend.ray_tolerance)
        quiet = self._monitor.aside()
        return Loop(cone, self._settings, quiet).run().objective < -LEAST_SLOPE
