"""The cut loop: solve the master, check the limits, add what the point violates."""

from collections import deque
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cuts.box import Box
from pyomo_cvarcut._engine.cuts.kept_master import KeptMaster, KeptSolver
from pyomo_cvarcut._engine.cuts.separator import Separator
from pyomo_cvarcut._engine.cuts.settings import Settings
from pyomo_cvarcut._engine.cuts.stabiliser import blend
from pyomo_cvarcut._engine.cuts.warm_start import LimitStart, WarmStart
from pyomo_cvarcut._engine.cuts.working_set import WorkingSet
from pyomo_cvarcut._engine.finish.plan import BandPlan, whole_band
from pyomo_cvarcut._engine.finish.switch import FinishSwitch, can_finish
from pyomo_cvarcut._engine.incumbent import Incumbent, fractional
from pyomo_cvarcut._engine.master.backend import MasterSolution, Prices, Watch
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
#: A limit is in play while one of its cuts has been slack for fewer solves than this.
IN_PLAY = 4
#: The mean of so many points is tried once they are within so many tolerances.
AVERAGED = 8
NEARLY = 8
#: A program this narrow needs no prices to choose its free columns.
NARROW = 60
#: Kept bands may use this share of the cost of new ones, and grow by these factors: in
#: their first round, and in all.
SHARE_OF_PLAN = 0.5
FIRST_GROWTH = 2
TOTAL_GROWTH = 5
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
        backend, kept = warm_start.take_solver(settings, problem)
        self._backend = backend or settings.make_backend(program)
        self._bands = kept.hand_to(problem, monitor.clock) if kept else {}
        self._master = (
            kept.master if kept else Master(program, self._backend, monitor.clock)
        )
        self._box, self._is_restricted = Box(program.lower, program.upper), False
        self.incumbent = incumbent or Incumbent(problem, self._backend.allowed_gap)
        #: What the rounds so far have cost, by the cost model.
        self.work = 0.0
        #: The master's latest point and the running average, which is often feasible.
        self.iterates: tuple[Vector, ...] = ()
        self._cut_off_point, self._stalls = np.zeros(0), 0
        self._recent: deque[Vector] = deque(maxlen=AVERAGED)
        self._starts = _usable(warm_start, problem, settings)
        budget = settings.accelerate * settings.working_memory
        budget /= max(1, len(problem.limits))
        self._separators = [
            Separator(limit, WorkingSet(limit.risk, budget, start.scenarios))
            for limit, start in zip(problem.limits, self._starts, strict=True)
        ]
        self._switch: FinishSwitch | None = None
        self._needed_finish = False
        self._planned_hinges, self._cost_of_plan = 0, np.inf
        #: Until the first round has used them.
        self._earlier, self._kept = warm_start.point, kept
        self._has_begun, self._misses = False, 0

    def run(self, phase: str | None = None) -> MasterSolution:
        """If the solution is optimal, every limit holds there on all scenarios."""
        while True:
            solution = self.solve_master()
            if solution.status is not Status.optimal:
                return solution
            checks = self.check(solution, phase)
            if not all(check.holds for check in checks):
                if mean := self._mean_that_holds(solution, checks):
                    return mean
                self.tighten(solution, checks)
            elif self.is_boxed_in(solution):
                self.lift_box()
            else:
                return solution

    def solve_master(
        self, cutoff: float = np.inf, watch: Watch | None = None
    ) -> MasterSolution:
        """An integer solve may end undecided. A linear one then raises ``Stop``."""
        self._monitor.allow_round()
        if not self._has_begun:
            self._begin()
        # Within a box, the solver's bound is none for the problem.
        solution = self._master.solve(cutoff, None if self._box.is_on else watch)
        while (box := self._next_box(solution.status)) is not None:
            self._set_box(box)
            solution = self._master.solve(cutoff)
        self.work += solution.cost + cost_model.ROUND
        if solution.status in DECIDED or self._master.is_integer:
            return solution
        if solution.values is not None:
            self._note_iterate(self.point(solution))
        assert solution.status is not None
        end = Undecided if solution.status is Status.error else Stop
        raise self._monitor.clock.blame(end(solution.status, solution.message))

    def check(self, solution: MasterSolution, phase: str | None) -> list[LimitCheck]:
        """Check on the working sets and, if all limits hold there, on all scenarios."""
        z = self.point(solution)
        may_rest = self._settings.accelerate and len(self._separators) > 1
        checks = [
            s.check(z, complete=True)
            if s.limit in self._bands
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
            self.work += cost_model.LIMIT + cost_model.evaluation(risk)
        if all(check.holds for check in checks) and not len(self.fractional(z)):
            self.incumbent.offer(z, checks)
        if not (self._is_restricted or self.is_boxed_in(solution)):
            self.incumbent.raise_bound(solution.bound)
        phase = phase or ("finish" if self._bands else "cuts")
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
        if self._move_to_finish(solution, checks):
            return
        master = self._master
        may_tune = self._settings.accelerate and not master.is_integer
        if may_tune:
            master.prune(solution)
        # Curvature steadies the points by itself.
        stabilise = may_tune and not (self._stalls or self.problem.program.is_quadratic)
        for separator, check in zip(self._separators, checks, strict=True):
            limit = separator.limit
            if limit in self._bands and (
                check.holds or self._widen(limit, solution, check)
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
        starts: list[LimitStart | None] = []
        for i, separator in enumerate(self._separators):
            # A pool that only grew would make each solve slower than the one before.
            idle = 1 if self._needed_finish else IDLE_SOLVES
            cuts = self._master.cuts(separator.limit, idle)
            cuts = self._with_carriers(cuts, multipliers[i])
            band, held = self._bands.get(separator.limit), separator.working_set.held
            witnesses = tuple(band.witnesses) if band and solver else ()
            starts.append(
                LimitStart(cuts, held, self._needed_finish, solver, i, witnesses)
            )
        return starts

    def give_up_solver(self) -> KeptSolver | None:
        """For a later solve, if it can use one. That ends this loop."""
        problem, settings, master = self.problem, self._settings, self._master
        if not (
            self._backend.is_warm and KeptSolver.can_hold(settings, problem.program)
        ):
            return None
        if self._hinge_count() > TOTAL_GROWTH * self._planned_hinges:
            return KeptSolver(settings, self._backend, None)
        master.drop_cuts(1 if self._needed_finish else IDLE_SOLVES)
        plan = self._planned_hinges, self._cost_of_plan, self._misses
        kept = KeptMaster(problem, master, self._bands, *plan)
        return KeptSolver(settings, self._backend, kept)

    def _hinge_count(self) -> int:
        return sum(np.count_nonzero(band.hinged) for band in self._bands.values())

    @staticmethod
    def _with_carriers(
        cuts: dict[Cut, float], multipliers: Multipliers
    ) -> dict[Cut, float]:
        return cuts | {c: cuts.get(c, np.inf) for _, c in multipliers if c is not None}

    def _begin(self) -> None:
        """Fill the master with what is known, unless it was kept and is still of use."""
        self._has_begun, kept, master = True, self._kept, self._master
        needed_finish = any(start.needed_finish for start in self._starts)
        earlier = self._earlier if needed_finish else None
        if (
            kept
            and kept.is_worth_trying
            and (
                not self._bands
                or master.is_solved_within(SHARE_OF_PLAN * kept.cost_of_plan)
            )
        ):
            self._needed_finish = needed_finish
            self._planned_hinges = kept.planned_hinges
            self._cost_of_plan = kept.cost_of_plan
            self._switch = self._switch_if_needed(None if self._bands else earlier)
            return
        if kept:
            self._kept, self._bands, self._misses = None, {}, kept.misses + 1
            master.restart(without=self.problem.limits)
        for limit, start in zip(self.problem.limits, self._starts, strict=True):
            if self._settings.accelerate and limit.explicit:
                self._add_band(whole_band(limit))
            for cut, scale in start.cuts.items():
                master.add_cut(limit, cut, scale)
        self._switch = switch = self._switch_if_needed(earlier)
        if switch and switch.is_due_at_once(waiting := self._waiting()):
            self._switch = None
            for limit in waiting:
                self._add_band(whole_band(limit))
        elif switch and earlier is not None and self._is_narrow():
            self._start_finish(switch, self._finishable(), (earlier, earlier), None)
        self._add_first_cuts()

    def _is_narrow(self) -> bool:
        program = self.problem.program
        is_plain = program.squares is None and len(self.problem.limits) == 1
        return is_plain and program.width <= NARROW

    def _add_first_cuts(self) -> None:
        for separator, start in zip(self._separators, self._starts, strict=True):
            limit = separator.limit
            if start.cuts or limit in self._bands or not self._settings.accelerate:
                continue
            z = self._earlier if start.has_new_scenarios else None
            # A round of a quadratic master costs far more than a pass in memory.
            is_dear = self.problem.program.is_quadratic and not limit.risk.source.lazy
            if z is not None or is_dear:
                self._master.add_cut(limit, separator.first_cut(z), np.inf)

    def _mean_that_holds(
        self, solution: MasterSolution, checks: list[LimitCheck]
    ) -> MasterSolution | None:
        """The master's last points circle the optimum, and their mean lies nearer.

        Each was the optimum of a relaxation, so no feasible point beats the mean.
        """
        program, limits = self.problem.program, self.problem.limits
        is_convex = program.nonlinear is None and not program.integer.any()
        if not (self._settings.accelerate and is_convex) or self._box.is_on:
            return None
        self._recent.append(self.point(solution))
        pairs = zip(checks, limits, strict=True)
        is_near = all(c.violation <= NEARLY * limit.tolerance for c, limit in pairs)
        if self._bands or len(self._recent) < AVERAGED or not is_near:
            return None
        z = np.clip(np.mean(self._recent, axis=0), program.lower, program.upper)
        objective = program.objective(z)
        # Further apart, the duals would not go with it.
        if (
            abs(objective - solution.objective)
            > limits[0].tolerance * abs(objective) / 2
        ):
            return None
        if not all(separator.holds_at(z) for separator in self._separators):
            return None
        self._monitor.allow_round()
        mean = replace(solution, values=z, objective=objective)
        return mean if all(check.holds for check in self.check(mean, None)) else None

    def _waiting(self) -> list[Limit]:
        """The limits that are on cuts, and need not stay so."""
        return [limit for limit in self._finishable() if limit not in self._bands]

    def _finishable(self) -> list[Limit]:
        return [e for e in self.problem.limits if e in self._bands or can_finish(e)]

    def _switch_if_needed(self, earlier_optimum: Vector | None) -> FinishSwitch | None:
        is_needed = self._settings.accelerate and self._waiting()
        return self._new_switch(earlier_optimum) if is_needed else None

    def _new_switch(self, earlier_optimum: Vector | None) -> FinishSwitch:
        return FinishSwitch(
            self.problem,
            self._backend.cost_from_cold,
            self._settings.working_memory,
            self._monitor.clock,
            earlier_optimum,
        )

    def _note_iterate(self, z: Vector) -> None:
        self.iterates = z, blend(self.iterates[1], z) if self.iterates else z

    def _count_stalls(self, z: Vector, checks: list[LimitCheck]) -> None:
        last, noise = self._cut_off_point, self._backend.noise
        has_stalled = len(last) > 0 and abs(z - last).max() <= noise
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

    def _move_to_finish(
        self, solution: MasterSolution, checks: list[LimitCheck]
    ) -> bool:
        """Start the finish if it is due, and say so."""
        by_limit = dict(zip(self.problem.limits, checks, strict=True))
        if self._has_left_kept_bands(solution, by_limit):
            switch = self._new_switch(self._earlier)
            iterates = self.point(solution), self._earlier
            limits = [limit for limit in by_limit if limit in self._bands]
            return self._start_finish(switch, limits, iterates, solution)
        switch, master = self._switch, self._master
        if switch is None or master.is_integer:
            return False
        waiting = [
            limit
            for limit in self._waiting()
            if not by_limit[limit].holds or master.cuts(limit, IN_PLAY)
        ]
        if all(by_limit[limit].holds for limit in waiting):
            return False
        cost = solution.cost + cost_model.ROUND
        cost += cost_model.MASTER_CELL * master.cut_count * self.problem.program.width
        for separator in self._separators:
            if separator.limit in waiting:
                cost += cost_model.LIMIT + cost_model.evaluation(
                    separator.working_set.risk
                )
        limits = [each for each in by_limit if each in self._bands or each in waiting]
        violation = max(by_limit[limit].violation for limit in waiting)
        if not switch.is_due(limits, self.iterates, violation, cost):
            return False
        return self._start_finish(switch, limits, self.iterates, solution)

    def _has_left_kept_bands(
        self, solution: MasterSolution, checks: dict[Limit, LimitCheck]
    ) -> bool:
        """Whether new bands would be quicker than mending an earlier solve's."""
        kept, self._kept = self._kept, None
        if kept is None or self._earlier is None:
            return False
        misplaced = 0
        for limit, band in self._bands.items():
            thresholds = self._master.thresholds(limit, solution)
            lost = band.misplaced(checks[limit].evaluation, thresholds)
            misplaced += np.count_nonzero(lost)
        has_left = bool(misplaced > FIRST_GROWTH * kept.planned_hinges)
        self._misses = has_left * (kept.misses + 1)
        return has_left

    def _start_finish(
        self,
        switch: FinishSwitch,
        limits: list[Limit],
        iterates: tuple[Vector, ...],
        solution: MasterSolution | None,
    ) -> bool:
        """Give these limits new bands, unless cuts had better carry on."""
        self._switch, self._needed_finish = None, not switch.were_cuts_nearly_done
        problem, prices = self._problem_to_finish(limits, solution)
        is_far_out = any(
            self._box.has_drawn_out(iterates[1], each.columns) for each in limits
        )
        plan = switch.plan(problem, iterates, prices, is_far_out)
        if plan is None:
            return False
        self.work += switch.expected_cost
        self._master.restart()
        self._planned_hinges, self._cost_of_plan = 0, switch.expected_cost
        for band in plan.bands:
            self._add_band(band)
        if plan.start is not None:
            self._master.suggest(*plan.start)
        self._switch = self._switch_if_needed(None)
        return True

    def _problem_to_finish(
        self, limits: list[Limit], solution: MasterSolution | None
    ) -> tuple[Problem, Prices | None]:
        """These limits under the real bounds, with the others as their cuts."""
        master = self._master
        prices = None if solution is None else master.prices(solution)
        program = replace(master.program, lower=self._box.lower, upper=self._box.upper)
        if solution is not None and prices is not None:
            program = program.approximated(self.point(solution), prices.rows)
        if others := [limit for limit in self.problem.limits if limit not in limits]:
            matrix, upper = master.cut_rows(others)
            program = program.with_rows(matrix, np.full(len(upper), -np.inf), upper)
        return Problem(program, tuple(limits)), prices

    def _add_band(self, plan: BandPlan) -> None:
        limit, band, chosen, scale = plan
        self._bands[limit] = band
        self._master.add_base(limit, band.base(), scale)
        self._master.add_hinges(limit, band.admit(chosen))
        self._planned_hinges += np.count_nonzero(band.hinged)

    def _widen(self, limit: Limit, solution: MasterSolution, check: LimitCheck) -> bool:
        """Add hinges for any scenarios that the solution misplaces, and say so."""
        band, thresholds = self._bands[limit], self._master.thresholds(limit, solution)
        chosen = band.worst_misplaced(check.evaluation, thresholds, len(limit.columns))
        if chosen.any():
            self._master.add_hinges(limit, band.admit(chosen))
        return bool(chosen.any())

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
        quiet = Monitor(self._monitor.clock)
        return Loop(cone, self._settings, quiet).run().objective < -LEAST_SLOPE


def _usable(warm_start: WarmStart, problem: Problem, how: Settings) -> list[LimitStart]:
    cold = LimitStart({}, None, needed_finish=False)
    return [
        start if start and how.accelerate and not limit.explicit else cold
        for limit, start in zip(problem.limits, warm_start.limits, strict=True)
    ]
