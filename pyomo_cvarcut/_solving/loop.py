"""The cut loop: solve the master, check the limits, add what the point violates."""

from dataclasses import dataclass

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._risk import Cut
from pyomo_cvarcut._solving import effort
from pyomo_cvarcut._solving.box import Box
from pyomo_cvarcut._solving.finish.switch import Switch, explicit_finish
from pyomo_cvarcut._solving.incumbent import Incumbent, fractional
from pyomo_cvarcut._solving.master.backend import Solution
from pyomo_cvarcut._solving.master.master import IDLE_SOLVES, Master, Multipliers
from pyomo_cvarcut._solving.master.solvers import Solver
from pyomo_cvarcut._solving.monitor import Monitor
from pyomo_cvarcut._solving.problem import Limit, Problem
from pyomo_cvarcut._solving.separator import Check, Separator
from pyomo_cvarcut._solving.stabiliser import blend
from pyomo_cvarcut._solving.status import Status, Stop
from pyomo_cvarcut._solving.working_set import WorkingSet, read_afresh

#: The master may return the same violating point this often before the solve fails.
MOST_STALLS = 4
#: A direction must gain this much, in scaled units, to show that a model is unbounded.
LEAST_SLOPE = 1e-9
#: Objectives this close, relatively, are equal.
ROUNDING = 1e-9
DECIDED = (Status.optimal, Status.infeasible, Status.unbounded)


@dataclass(frozen=True)
class Method:
    """How to solve."""

    solver: Solver
    #: False for the published loop: no working set, stabiliser, pruning or finish.
    accelerate: bool
    working_memory: float


@dataclass(frozen=True, eq=False)
class Lessons:
    """What a solve learnt about one limit that holds whatever the rest of the model."""

    #: Each with the scale at which it was made.
    cuts: dict[Cut, float]
    working_set: WorkingSet
    #: Whether cuts were of so little use that the next solve should skip them.
    needed_finish: bool

    def agree_with(self, limit: Limit) -> bool:
        """Whether the scenarios still hold the numbers that these were made from.

        One random sum of all the rows concerned shows that, without a whole pass.
        """
        risk, random = limit.risk, np.random.default_rng(0)
        cuts = list(self.cuts)
        if (subset := self.working_set.subset) is not None:
            rows = np.arange(subset.source.shape[0])
            cuts.append(
                subset.combine(rows, random.uniform(1, 2, len(rows)) / len(rows))
            )
        if not cuts:
            return True
        shares = random.uniform(1, 2, len(cuts)) / len(cuts)
        gradients = np.array([cut.gradient for cut in cuts])
        fresh = read_afresh(risk, list(zip(shares, cuts, strict=True)))
        sizes = shares @ abs(gradients) + limit.survey.column_sizes
        return bool((abs(fresh.gradient - shares @ gradients) <= 1e-10 * sizes).all())


class Loop:
    """Solves a problem with its integers relaxed, or fixed by their bounds."""

    def __init__(self, problem: Problem, method: Method, monitor: Monitor) -> None:
        self.problem, self.method, self.monitor = problem, method, monitor
        program, limits = problem.program, problem.limits
        self.master = Master(program, method.solver.backend(program), monitor.clock)
        self.box = Box(self.master, self._has_ray)
        self.incumbent = Incumbent(problem)
        #: No feasible point is better than this.
        self.bound = -np.inf
        self._is_restricted = False
        #: The master's latest point and the running average, which is often feasible.
        self.iterates: tuple[Vector, ...] = ()
        budget = method.accelerate * method.working_memory / max(1, len(limits))
        self.separators = [
            Separator(limit, WorkingSet(limit.risk, budget), method.accelerate)
            for limit in limits
        ]
        self._last_point, self._stalls = np.zeros(0), 0
        self._switch: Switch | None = None
        self._needed_finish = False
        if method.accelerate and Switch.is_possible(problem):
            self._switch = Switch(problem, self.master, method.working_memory)
        for separator in self.separators:
            if method.accelerate and separator.limit.explicit:
                separator.finish = explicit_finish(self.master, separator.limit)

    @property
    def cutoff(self) -> float:
        """A bound from here on leaves no more than the gap that the user allows."""
        if self.incumbent.point is None:
            return np.inf
        best = self.incumbent.objective
        return best - max(ROUNDING * abs(best), self.master.backend.allowed_gap(best))

    def restrict(self, lower: Vector, upper: Vector) -> None:
        """Search within these bounds. From now on the caller keeps the bound."""
        self._is_restricted = True
        self.box.replace_bounds(lower, upper)

    def run(self, phase: str | None = None) -> Solution:
        """If the solution is optimal, every limit holds there on all scenarios."""
        while True:
            solution = self.solve_master()
            if solution.status is not Status.optimal:
                return solution
            checks = self.check(solution, phase)
            if not all(check.holds for check in checks):
                self.tighten(solution, checks)
            elif self.box.matters(self.point(solution)):
                self.box.lift()
            else:
                return solution

    def solve_master(self) -> Solution:
        self.monitor.allow_round()
        solution = self.master.solve()
        while self.box.recover(solution.status):
            solution = self.master.solve()
        if solution.status in DECIDED or self.master.is_integer:
            return solution
        if solution.values is not None:
            self._note_iterate(self.point(solution))
        assert solution.status is not None
        raise Stop(solution.status, solution.message)

    def check(self, solution: Solution, phase: str | None) -> list[Check]:
        """Check on the working sets and, if all limits hold there, on all scenarios."""
        z = self.point(solution)
        checks = [separator.check(z) for separator in self.separators]
        if all(check.holds for check in checks):
            checks = [
                separator.check(z, complete=True) for separator in self.separators
            ]
        self._note_iterate(z)
        if all(check.holds for check in checks) and not len(self.fractional(z)):
            self.incumbent.offer(z, checks)
        if not (self._is_restricted or self.box.matters(z)):
            self.bound = max(self.bound, solution.bound)
        is_finishing = any(separator.finish for separator in self.separators)
        phase = phase or ("finish" if is_finishing else "cuts")
        self.monitor.report(phase, z, solution.objective, checks, len(self.master.cuts))
        return checks

    def tighten(self, solution: Solution, checks: list[Check]) -> None:
        """Make the master a closer relaxation, by cuts or by moving to the finish."""
        self._count_stalls(self.point(solution), checks)
        if self._move_to_finish(solution, checks):
            return
        if self.method.accelerate and not self.master.is_integer:
            self.master.prune(solution)
        must_move = [
            separator.tighten(self.master, solution, check, self._stalls)
            for separator, check in zip(self.separators, checks, strict=True)
        ]
        if any(must_move):
            self._last_point = self.point(solution)

    def point(self, solution: Solution) -> Vector:
        """The solution's values of the program's own columns."""
        assert solution.values is not None
        return solution.values[: self.problem.program.width]

    def fractional(self, z: Vector) -> Indices:
        """The integer columns that are not whole."""
        master = self.master
        return fractional(z, master.program.integer, master.lower, master.upper)

    def beside(self, problem: Problem) -> "Loop":
        """A loop for a side question. It shares the time limit and reports nothing."""
        return Loop(problem, self.method, Monitor(self.monitor.clock))

    def learn(self, lessons: list[Lessons | None], last_point: Vector | None) -> None:
        """Start from what an earlier solve learnt."""
        for separator, learnt in zip(self.separators, lessons, strict=True):
            if learnt is None or separator.finish or not self.method.accelerate:
                continue
            for cut, scale in learnt.cuts.items():
                self.master.add_cut(separator.limit, cut, scale)
            separator.working_set.take_over(learnt.working_set)
            if learnt.needed_finish and self._switch:
                self._switch.warm_start = last_point

    def lessons(self, limit: int, multipliers: Multipliers) -> Lessons:
        """What a later solve can start from, for one of the limits."""
        separator = self.separators[limit]
        held = [held for held in self.master.cuts if held.limit is separator.limit]
        # A pool that only grew would make each solve slower than the one before.
        cuts = {entry.cut: entry.scale for entry in held if entry.idle < IDLE_SOLVES}
        for _, cut in multipliers:
            if cut is not None:
                cuts.setdefault(cut, np.inf)
        return Lessons(cuts, separator.working_set, self._needed_finish)

    def _note_iterate(self, z: Vector) -> None:
        self.iterates = z, blend(self.iterates[1], z) if self.iterates else z

    def _count_stalls(self, z: Vector, checks: list[Check]) -> None:
        self._stalls = self._stalls + 1 if np.array_equal(z, self._last_point) else 0
        self._last_point = np.zeros(0)
        if self._stalls > MOST_STALLS:
            worst = int(np.argmax([check.violation for check in checks]))
            raise Stop(
                Status.error,
                f"The solver keeps returning a point that exceeds the limit of "
                f"{self.problem.limits[worst].name} by {checks[worst].violation:.1e} "
                "(relative). It cannot work to this tolerance; try a larger one.",
            )

    def _move_to_finish(self, solution: Solution, checks: list[Check]) -> bool:
        """Start the finish if it is due, and say so."""
        if self._switch is None or self.master.is_integer:
            return False
        z, average = self.iterates
        checking = sum(effort.evaluation(s.working_set.risk) for s in self.separators)
        violation = max(check.violation for check in checks)
        if not self._switch.is_due(z, average, violation, checking):
            return False
        self._needed_finish = not self._switch.were_cuts_nearly_done
        finishes, self._switch = self._switch.start(solution, z, average), None
        for separator, finish in zip(self.separators, finishes, strict=False):
            separator.finish = finish
        return bool(finishes)

    def _has_ray(self) -> bool:
        if self.problem.program.nonlinear is not None:
            return False
        cone = self.problem.recession(self.master.backend.ray_tolerance)
        return self.beside(cone).run().objective < -LEAST_SLOPE
