"""The bands in a master: when limits get them, and how they grow."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cuts.box import Box
from pyomo_cvarcut._engine.cuts.kept_master import BandRecord, KeptMaster
from pyomo_cvarcut._engine.cuts.separator import Separator
from pyomo_cvarcut._engine.finish.band import Band
from pyomo_cvarcut._engine.finish.plan import BandPlan, whole_band
from pyomo_cvarcut._engine.finish.switch import FinishSwitch, can_finish
from pyomo_cvarcut._engine.master.backend import MasterSolution, Prices
from pyomo_cvarcut._engine.master.master import Master
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: A limit is in play while one of its cuts has been slack for fewer solves than this.
IN_PLAY = 4
#: A program this narrow needs no round of the master to choose its free columns.
NARROW = 60
#: Bands of an earlier solve may grow by these factors: in its first round, and in all.
FIRST_GROWTH = 2
TOTAL_GROWTH = 5

#: Makes a switch. With the optimum of an earlier solve, that is due at once.
NewSwitch = Callable[[Vector | None], FinishSwitch]


class Finisher:
    """Owns the bands, and is the only one to give the master hinges."""

    def __init__(self, problem: Problem, master: Master, new_switch: NewSwitch) -> None:
        self._problem, self._master, self._new_switch = problem, master, new_switch
        self.bands: dict[Limit, Band] = {}
        self.record = self._record_on_trial = BandRecord()
        #: Whether cuts were of so little use that the next solve should skip them.
        self.was_needed = False
        #: What planning has cost, by the cost model.
        self.work = 0.0
        self._switch: FinishSwitch | None = None
        #: While kept bands are on trial, the optimum that they were for.
        self._on_trial: Vector | None = None

    @property
    def finishable(self) -> list[Limit]:
        return [e for e in self._problem.limits if e in self.bands or can_finish(e)]

    @property
    def has_overgrown(self) -> bool:
        hinges = sum(band.size for band in self.bands.values())
        return hinges > TOTAL_GROWTH * self.record.planned_hinges

    def begin(self, earlier: Vector | None, box: Box) -> None:
        """On an empty master. ``earlier`` is an optimum that needed the finish."""
        problem = self._problem
        for limit in problem.limits:
            if limit.explicit:
                self.add(whole_band(limit))
        if (switch := self._watch_cuts(earlier)) is None:
            return
        is_plain = problem.program.squares is None and len(problem.limits) == 1
        if earlier is not None and is_plain and problem.program.width <= NARROW:
            self._plan(switch, self._waiting(), (earlier, earlier), None, box)

    def resume(self, kept: KeptMaster, earlier: Vector | None) -> None:
        """On a master that was kept, and now stands for this problem."""
        self.bands, self._record_on_trial = kept.bands, kept.record
        self.record = kept.record._replace(misses=0)
        self.was_needed = earlier is not None and bool(self.bands)
        self._on_trial = earlier if self.bands else None
        self._watch_cuts(None if self.bands else earlier)

    def note_miss(self, record: BandRecord) -> None:
        """Kept bands with this record were of no use."""
        self.record = self.record._replace(misses=record.misses + 1)

    def begin_anew(self) -> None:
        """Judge the cuts afresh, on a program with other bounds."""
        if self._switch is not None:
            self._switch.begin_anew()

    def stop_watching(self) -> None:
        self._switch = None

    def add(self, plan: BandPlan) -> None:
        limit, band, chosen, scale = plan
        self.bands[limit] = band
        self._master.add_base(limit, band.base(), scale)
        self._master.add_hinges(limit, band.admit(chosen))
        planned = self.record.planned_hinges + band.size
        self.record = self.record._replace(planned_hinges=planned)

    def widen(self, limit: Limit, solution: MasterSolution, check: LimitCheck) -> bool:
        """Add hinges for any scenarios that the solution misplaces, and say so."""
        band, thresholds = self.bands[limit], self._master.thresholds(limit, solution)
        chosen = band.worst_misplaced(check.evaluation, thresholds, len(limit.columns))
        if chosen.any():
            self._master.add_hinges(limit, band.admit(chosen))
        return bool(chosen.any())

    def start_if_due(
        self,
        solution: MasterSolution,
        checks: dict[Separator, LimitCheck],
        iterates: tuple[Vector, ...],
        box: Box,
    ) -> bool:
        """Note a round. Says if the limits in play have got new bands."""
        by_limit = {separator.limit: check for separator, check in checks.items()}
        earlier, self._on_trial = self._on_trial, None
        if earlier is not None and self._has_left_bands(solution, by_limit):
            self.note_miss(self._record_on_trial)
            limits = [limit for limit in by_limit if limit in self.bands]
            new = self._new_switch(earlier)
            return self._plan(new, limits, (iterates[0], earlier), solution, box)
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
        cost += cost_model.MASTER_CELL * master.cut_count * master.program.width
        for risk in (s.working_set.risk for s in checks if s.limit in waiting):
            cost += cost_model.LIMIT + cost_model.evaluation(risk)
        limits = [each for each in by_limit if each in self.bands or each in waiting]
        violation = max(by_limit[limit].violation for limit in waiting)
        is_due = switch.is_due(limits, iterates, violation, cost)
        return is_due and self._plan(switch, limits, iterates, solution, box)

    def _waiting(self) -> list[Limit]:
        """The limits that are on cuts, and need not stay so."""
        return [limit for limit in self.finishable if limit not in self.bands]

    def _watch_cuts(self, earlier: Vector | None) -> FinishSwitch | None:
        self._switch = self._new_switch(earlier) if self._waiting() else None
        return self._switch

    def _has_left_bands(
        self, solution: MasterSolution, checks: dict[Limit, LimitCheck]
    ) -> bool:
        """Whether new bands would be quicker than mending these."""
        misplaced = 0
        for limit, band in self.bands.items():
            thresholds = self._master.thresholds(limit, solution)
            lost = band.misplaced(checks[limit].evaluation, thresholds)
            misplaced += int(np.count_nonzero(lost))
        return misplaced > FIRST_GROWTH * self.record.planned_hinges

    def _plan(
        self,
        switch: FinishSwitch,
        limits: list[Limit],
        iterates: tuple[Vector, ...],
        solution: MasterSolution | None,
        box: Box,
    ) -> bool:
        """Give these limits new bands, unless cuts had better carry on."""
        self._switch, self.was_needed = None, not switch.were_cuts_nearly_done
        problem, prices = self._problem_to_finish(limits, solution, box)
        is_far_out = any(box.has_drawn_out(iterates[1], e.columns) for e in limits)
        plan = switch.plan(problem, iterates, prices, is_far_out)
        if plan is None:
            return False
        self.work += switch.expected_cost
        if solution is not None:
            self._master.restart()
        self.record = BandRecord(0, switch.expected_cost, self.record.misses)
        for band in plan.bands:
            self.add(band)
        if plan.start is not None:
            self._master.suggest(*plan.start)
        self._watch_cuts(None)
        return True

    def _problem_to_finish(
        self, limits: list[Limit], solution: MasterSolution | None, box: Box
    ) -> tuple[Problem, Prices | None]:
        """These limits under the real bounds, with the others as their cuts."""
        master, program = self._master, self._master.program
        if box.lower is not program.lower or box.upper is not program.upper:
            program = replace(program, lower=box.lower, upper=box.upper)
        prices = master.prices(solution) if solution else None
        if solution and prices and solution.values is not None:
            z = solution.values[: program.width]
            program = program.approximated(z, prices.rows)
        others = [limit for limit in self._problem.limits if limit not in limits]
        return Problem(master.with_cuts(program, others), tuple(limits)), prices
