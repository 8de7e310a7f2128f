"""The loop as an integer search steers it, through ever other bounds."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.loop import Loop
from pyomo_cvarcut._algorithms.cutting_planes.strategies.bands import (
    can_have_band,
    cost_with_hinges,
)
from pyomo_cvarcut._algorithms.master.band import Band
from pyomo_cvarcut._algorithms.master.box import Box
from pyomo_cvarcut._algorithms.monitor import Round
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.feasibility import rounded
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: At a fractional point, a smaller violation would hardly move the bound.
NEGLIGIBLE_VIOLATION = 1e-3


class Relaxed(NamedTuple):
    """No point within some bounds is better than ``bound``."""

    bound: float
    #: None if nothing there is worth looking at.
    point: Vector | None


class IntegerLoop(Loop):
    """Once it has been restricted, the caller raises the incumbent's bound."""

    #: What other loops have cost on its behalf.
    work_aside = 0.0

    @property
    def work(self) -> float:
        return self.workspace.work + self.work_aside

    @property
    def can_search_for_points(self) -> bool:
        """Whether the master keeps its basis, and the solver cannot see all of it."""
        settings, is_curved = self.settings, self.problem.program.is_curved
        is_wanted = settings.accelerate and settings.most_nodes is None
        return is_wanted and self.master.backend.is_warm and (self.is_lazy or is_curved)

    @property
    def is_lazy(self) -> bool:
        """Whether the master still has cuts or hinges to gain."""
        return any(not limit.explicit for limit in self.problem.limits)

    @cached_property
    def cost_with_broad_bands(self) -> float:
        """Of one solve from cold, after :meth:`add_broad_bands`."""
        hinges = {
            e: float(n * e.risk.level_count) for e, n in self._broad_rows().items()
        }
        return cost_with_hinges(self.workspace, hinges)

    def offer(
        self, z: Vector, phase: str, checks: list[LimitCheck] | None = None
    ) -> bool:
        """A point from outside the rounds. If it is the best, it is reported as one."""
        best = self.incumbent
        if is_best := best.offer(z, checks):
            self.monitor.allow_round()
            point = rounded(self.problem.program, z)
            self.show(point, phase, best.checks, is_best=True)
        return is_best

    def show(
        self, z: Vector, phase: str, checks: list[LimitCheck], *, is_best: bool = False
    ) -> None:
        """Report a round whose point is not the master's."""
        objective, best = self.problem.program.objective(z), self.incumbent
        news = self.master.cut_count, best.bounds, best.bound, is_best
        self.monitor.report(Round(phase, z, objective, checks, *news))

    def restrict(self, lower: Vector, upper: Vector) -> None:
        program, self.workspace.is_bound_global = self.problem.program, False
        bounds = np.maximum(lower, program.lower), np.minimum(upper, program.upper)
        self.master.set_box(Box(*bounds, self.master.box.size))
        self.controller.restart()

    def relax(
        self, lower: Vector, upper: Vector, phase: str, max_rounds: float = np.inf
    ) -> Relaxed:
        """Solve within the bounds, exactly only if the point is integral.

        After ``max_rounds``, any fractional point will do.
        """
        best, master, rounds = self.incumbent, self.master, 0
        self.restrict(lower, upper)
        while True:
            solution, rounds = self.solve_master(cutoff=best.objective), rounds + 1
            if solution.status is not Status.optimal:
                return Relaxed(best.objective, None)
            is_boxed = master.is_boxed_in(solution)
            if solution.objective >= best.cutoff and not is_boxed:
                return Relaxed(solution.objective, None)
            checked = self.check(solution, phase)
            is_near = checked.violation <= NEGLIGIBLE_VIOLATION
            will_do = is_near or rounds >= max_rounds
            if not (
                checked.holds or (will_do and len(master.fractional(checked.point)))
            ):
                self.controller.refine(checked)
            elif is_boxed:
                master.set_box(master.box.lifted())
            elif solution.objective >= best.cutoff - 1e-12:
                return Relaxed(solution.objective, None)
            else:
                return Relaxed(solution.objective, checked.point)

    def add_broad_bands(self, z: Vector) -> None:
        """Make the master exact far around z, since an integer solve is dear.

        The bands have no base, since a long row weakens the solver's cutting planes.
        """
        bands = {}
        for limit, rows in self._broad_rows().items():
            risk = limit.risk
            if limit.explicit or 2 * rows >= risk.source.shape[0]:
                bands[limit] = Band.of_all_scenarios(risk)
            else:
                found, width = risk.evaluate(limit.positions(z)), rows - risk.tail_count
                bands[limit] = Band.around(risk, found, width, assume_sides=False)
        self.master.set_bands(bands, z, keep_cuts=False)
        self.controller.restart()
        if self.incumbent.point is not None and self.settings.tuning.favours_proof:
            self.master.backend.favour_proof()

    def enforce_integers(self, start: Vector) -> None:
        self.master.set_integer(True)
        if self.settings.most_nodes is not None:
            self.master.backend.limit_nodes(self.settings.most_nodes)
        self.master.suggest(start)

    def _broad_rows(self) -> dict[Limit, int]:
        """For each limit that can have a band, how many scenarios a broad one has."""
        tuning, rows = self.settings.tuning, {}
        for limit in self.problem.limits:
            if can_have_band(limit):
                wanted = (1 + tuning.broad_band_tails) * limit.risk.tail_count
                wanted += tuning.broad_band_margin
                rows[limit] = min(wanted, limit.risk.source.shape[0])
        return rows
