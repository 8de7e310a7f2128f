"""What all strategies work on: the master, and a separator for each limit."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.incumbent import Incumbent
from pyomo_cvarcut._algorithms.interior.position_groups import PositionGroups
from pyomo_cvarcut._algorithms.master.master import Master
from pyomo_cvarcut._algorithms.separation.separator import Separator, blend
from pyomo_cvarcut._algorithms.separation.stalls import Stalls
from pyomo_cvarcut._algorithms.separation.working_set import WorkingSet
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import LimitStart, WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.base import MasterSolution
from pyomo_cvarcut._backends.cost_model import COSTS, Budget
from pyomo_cvarcut._problem.duals import Duals, Multipliers
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Clock
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: The next solve gets the cuts that were slack in fewer solves than this.
MAX_IDLE_SOLVES = 15
#: With so many, each round costs more in cuts than in the master.
MANY_LIMITS = 10


class CheckedPoint(NamedTuple):
    """The master's solution, the point that a round checked, and the limits there."""

    solution: MasterSolution
    point: Vector
    checks: dict[Limit, LimitCheck]
    #: Whether a strategy chose the point. If not, it is the master's.
    is_trial: bool = False

    @property
    def holds(self) -> bool:
        return all(check.holds for check in self.checks.values())

    @property
    def violation(self) -> float:
        return max((check.violation for check in self.checks.values()), default=0.0)


class Iterates(NamedTuple):
    """The latest point and the running average, which is often feasible."""

    latest: Vector
    average: Vector


class AsideOptimum(NamedTuple):
    """That of a problem which a strategy has made, from a loop of its own."""

    point: Vector
    duals: Duals
    starts: list[LimitStart | None]


#: None if there is no optimum. The work is charged to the budget.
SolveAside = Callable[[Problem, WarmStart, Budget], AsideOptimum | None]


class Workspace:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        clock: Clock,
        start: WarmStart,
        solve_aside: SolveAside,
        incumbent: Incumbent | None = None,
    ) -> None:
        self.solve_aside = solve_aside
        self.problem, self.settings, self.clock = problem, settings, clock
        self.tuning = tuning = settings.tuning
        backend = settings.make_backend(problem.program)
        self.master = Master(problem, backend, tuning, clock)
        self.incumbent = incumbent or Incumbent(problem, backend.allowed_gap)
        #: Whether a bound on the master holds for the problem, and not for a part only.
        self.is_bound_global = True
        #: An optimum that a strategy has proved, for the next round to take.
        self.answer: MasterSolution | None = None
        #: The limits that such an answer was for.
        self.answered: set[Limit] = set()
        #: Whether the rounds go on to the optimum, and so may check other points than
        #: the master's.
        self.allows_trials = False
        self.stalls = Stalls(problem.limits, backend.noise)
        self.iterates: Iterates | None = None
        #: The losses at the centre from which the first strategy after cuts started.
        self.at_handover: dict[Limit, Evaluation] = {}
        #: All so far, by the cost model.
        self.work = 0.0
        self.start_from(start)
        memory = settings.accelerate * settings.working_memory
        memory /= max(1, len(problem.limits))
        self.separators = {
            e: Separator(e, WorkingSet(e.risk, memory, tuning, start.scenarios), tuning)
            for e, start in self.known.items()
        }

    @cached_property
    def groups(self) -> PositionGroups:
        return PositionGroups(self.problem, self.tuning)

    @property
    def finished(self) -> set[Limit]:
        """The limits that have left cuts for good: for a band, or for an answer."""
        return self.master.banded | self.answered

    def note_round(self, checked: CheckedPoint) -> None:
        self.note_iterate(checked.point)
        for limit, check in checked.checks.items():
            self.work += self.separators[limit].cost(check.is_complete)

    def note_iterate(self, z: Vector) -> None:
        before = self.iterates
        self.iterates = Iterates(z, blend(before.average, z) if before else z)

    def check(self, z: Vector, *, complete: bool = False) -> dict[Limit, LimitCheck]:
        """On the working sets and, if all limits hold there, on all scenarios."""
        checks = {
            limit: separator.check(z, complete=complete or limit in self.master.banded)
            for limit, separator in self.separators.items()
        }
        if complete or not all(check.holds for check in checks.values()):
            return checks
        return self.check(z, complete=True)

    def add_cuts(self, limits: Sequence[Limit], checked: CheckedPoint) -> None:
        """For those of the limits that the master's point violates."""
        master, stalls = self.master, self.stalls
        # Curves or many cuts keep the points from jumping. A stall needs its own cut.
        is_jumpy = not (master.is_integer or self.problem.program.is_curved)
        is_jumpy &= len(self.problem.limits) < MANY_LIMITS
        is_wanted = self.settings.accelerate and self.tuning.cuts_at_average
        at_average = is_wanted and is_jumpy and not stalls.count
        for limit in limits:
            check = checked.checks[limit]
            if cut := self.separators[limit].separate(check, at_average=at_average):
                master.add_cut(limit, cut, check.scale / stalls.emphasis)
                stalls.note_cut(checked.point)

    def round_cost(self, checked: CheckedPoint) -> float:
        """Of a round like this one. Passes that renew a working set do not recur."""
        master = self.master
        cost = checked.solution.cost + COSTS.per_round
        cost += COSTS.per_cut_cell * master.cut_entries
        for limit, check in checked.checks.items():
            is_complete = checked.is_trial or limit in master.banded
            if is_complete or not check.holds:
                cost += self.separators[limit].cost(is_complete)
        return cost

    def distance(self, checked: CheckedPoint) -> float:
        """From an answer: the violation, or a trial point's gap to the bound."""
        if not checked.is_trial:
            return checked.violation
        objective = self.problem.program.objective(checked.point)
        gap = (objective - checked.solution.objective) / max(abs(objective), 1e-2)
        return max(checked.violation, gap)

    # From one solve to the next.

    def start_from(self, start: WarmStart) -> None:
        """Only before the first round."""
        #: The optimum of an earlier solve, and what that knew of each limit.
        self.earlier: Vector | None = start.point
        self.known: dict[Limit, LimitStart] = start.usable(self.problem, self.settings)

    def add_known_cuts(self) -> None:
        """Give each limit without a band its earlier cuts, or a first one."""
        for limit, start in self.known.items():
            if limit in self.master.banded or limit.is_large:
                continue
            separator, cuts = self.separators[limit], start.cuts
            if start.has_new_scenarios and self.earlier is not None:
                cuts = {separator.cut_at(self.earlier): np.inf}
            has_cuts = cuts or self.master.cuts(limit, np.inf)
            if not has_cuts and self._needs_first_cut(limit):
                cuts = {separator.cut_at(None): np.inf}
            if not (cuts and self.tuning.keeps_cuts):
                separator.prime()
                continue
            for cut, scale in cuts.items():
                self.master.add_cut(limit, cut, scale)

    def _needs_first_cut(self, limit: Limit) -> bool:
        """Without one, the columns of its cap and offset may have no bounds.

        A global solver may then never end, and a conic one takes several solves or
        stalls. The simplex method loses a few rounds, which matters among many limits.
        A curved risk needs a point that is not far out on its curve.
        """
        program = self.problem.program
        are_many = len(self.problem.limits) >= MANY_LIMITS and self.settings.accelerate
        is_at_risk = program.is_curved or are_many
        has_columns = bool(limit.room.coefficients.any())
        is_general = program.nonlinear is not None or limit.risk.curve is not None
        return is_general or (is_at_risk and has_columns)

    def cuts_to_show(self, limit: Limit, multipliers: Multipliers) -> list[Cut]:
        """Pyomo rows are slow to make, so only the published loop shows idle cuts."""
        if not self.settings.accelerate:
            return list(self.master.cuts(limit, np.inf))
        return list(self._cuts(limit, 1, multipliers))

    def starts(self, multipliers: list[Multipliers]) -> list[LimitStart | None]:
        """What a later solve can start from."""
        if self.iterates is None:  # No round has added to what this one was given.
            return list(self.known.values())
        # A pool of cuts that only grew would make each solve slower than the last.
        finished = self.finished
        idle = 1 if finished else MAX_IDLE_SOLVES
        starts: list[LimitStart | None] = []
        for limit, pairs in zip(self.problem.limits, multipliers, strict=True):
            separator, cuts = self.separators[limit], self._cuts(limit, idle, pairs)
            before, last = self.at_handover.get(limit), separator.last_evaluation
            swaps = before.swaps(last) if before and last else None
            needed_band = limit in finished and not limit.explicit
            starts.append(
                LimitStart(cuts, separator.working_set.held, needed_band, swaps)
            )
        return starts

    def _cuts(
        self, limit: Limit, idle_below: float, multipliers: Multipliers
    ) -> dict[Cut, float]:
        """Those of the master, and any that the duals made of a band."""
        of_duals = {cut: np.inf for _, cut in multipliers if cut is not None}
        return of_duals | self.master.cuts(limit, idle_below)
