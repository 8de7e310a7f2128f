"""The cut loop as an integer search steers it, through ever other bounds."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cuts.box import Box
from pyomo_cvarcut._engine.cuts.loop import Loop
from pyomo_cvarcut._engine.finish.plan import broad_band
from pyomo_cvarcut._engine.gate import rounded
from pyomo_cvarcut._engine.master.backend import MasterSolution
from pyomo_cvarcut._engine.narrowing import narrowed
from pyomo_cvarcut._engine.status import Status

#: At a fractional point, a violation this small would hardly move the bound.
NEGLIGIBLE_VIOLATION = 1e-3
#: Bands that cost less than this are quicker to mend than to choose anew.
CHEAP_BANDS = 0.05


class Relaxed(NamedTuple):
    """No point within some bounds is better than ``bound``."""

    bound: float
    #: None if nothing there is worth looking at.
    point: Vector | None


class IntegerLoop(Loop):
    """Once it has been restricted, the caller raises the incumbent's bound."""

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        """Of the master's columns, as they stand."""
        return self._master.lower, self._master.upper

    @property
    def has_cheap_rounds(self) -> bool:
        """Whether the master keeps its basis, and still has rows to gain."""
        is_lazy = any(not limit.explicit for limit in self.problem.limits)
        is_lazy = is_lazy and self._settings.most_nodes is None
        return is_lazy and self._settings.accelerate and self._backend.is_warm

    @property
    def has_moved_to_finish(self) -> bool:
        return any(not limit.explicit for limit in self._finisher.bands)

    @cached_property
    def cost_with_broad_bands(self) -> float:
        """Of one solve from cold, after :meth:`add_broad_bands`."""
        return self._new_switch(None).broad_cost(self._finisher.finishable)

    def within(self, lower: Vector, upper: Vector) -> "IntegerLoop":
        """The loop that best suits these bounds. All share one incumbent.

        Far from where they were chosen, hinges would only slow this one down.
        """
        if not self.has_moved_to_finish or self.cost_with_broad_bands < CHEAP_BANDS:
            return self
        settings = self._settings
        problem = narrowed(self.problem, lower, upper, settings.working_memory / 4)
        loop = IntegerLoop(problem, settings, self._monitor, None, self.incumbent)
        loop.restrict(problem.program.lower, problem.program.upper)
        loop._work = cost_model.NEW_LOOP + sum(
            cost_model.FETCH_CELL / 10 * each.risk.source.cells
            for each in self.problem.limits
        )
        return loop

    def restrict(self, lower: Vector, upper: Vector) -> None:
        self._is_restricted = True
        program = self.problem.program
        lower, upper = (
            np.maximum(lower, program.lower),
            np.minimum(upper, program.upper),
        )
        self._set_box(Box(lower, upper, self._box.size))
        self._finisher.begin_anew()

    def relax(
        self, lower: Vector, upper: Vector, phase: str, patience: float = np.inf
    ) -> Relaxed:
        """Solve within the bounds, exactly only if the point is whole.

        After so many rounds of ``patience``, any fractional point will do.
        """
        best, rounds = self.incumbent, 0
        self.restrict(lower, upper)
        while True:
            solution, rounds = self.solve_master(cutoff=best.objective), rounds + 1
            if solution.status is not Status.optimal:
                return Relaxed(best.objective, None)
            z, is_boxed = self.point(solution), self.is_boxed_in(solution)
            if solution.objective >= best.cutoff and not is_boxed:
                return Relaxed(solution.objective, None)
            checks = self.check(solution, phase)
            violation = max(check.violation for check in checks)
            will_do = violation <= NEGLIGIBLE_VIOLATION or rounds >= patience
            holds = all(check.holds for check in checks)
            if not (holds or (will_do and len(self.fractional(z)))):
                self.tighten(solution, checks)
            elif is_boxed:
                self.lift_box()
            else:
                is_settled = solution.objective >= best.cutoff - 1e-12
                return Relaxed(solution.objective, None if is_settled else z)

    def fixing(self, z: Vector, kept: Indices | None = None) -> tuple[Vector, Vector]:
        """Bounds that fix the integers as z has them, but for those ``kept`` open."""
        program = self.problem.program
        is_fixed, whole = program.integer.copy(), rounded(program, z)
        if kept is not None:
            is_fixed[kept] = False
        whole = np.clip(whole, program.lower, program.upper)
        return (
            np.where(is_fixed, whole, program.lower),
            np.where(is_fixed, whole, program.upper),
        )

    def add_broad_bands(self, z: Vector) -> None:
        """Make the master exact far around z, since an integer solve is dear."""
        self._master.restart(without=self._finisher.finishable)
        self._finisher.stop_watching()
        for limit in self._finisher.finishable:
            self._finisher.add(broad_band(limit, z))
        if self.incumbent.point is not None:
            self._master.favour_proof()

    def enforce_integers(self, start: Vector) -> None:
        self._master.set_integer(True)
        if self._settings.most_nodes is not None:
            self._master.limit_nodes(self._settings.most_nodes)
        self._master.suggest(start)

    def relax_integers(self) -> None:
        self._master.set_integer(False)

    def keep_binding_cuts(self) -> None:
        self._master.keep_binding_cuts()

    @property
    def working_memory(self) -> float:
        return self._settings.working_memory

    def prices(self, solution: MasterSolution) -> list[float]:
        """Each limit's multiplier. Zero if the solver gave no duals."""
        if solution.duals is None:
            return [0.0] * len(self.problem.limits)
        totals = [
            sum(rate for rate, _ in pairs) for pairs in self.multipliers(solution)
        ]
        return [float(total) for total in np.nan_to_num(totals)]

    def reduced_costs(self, solution: MasterSolution) -> Vector:
        """Zero if the solver gave no duals."""
        program, duals = self.problem.program, solution.duals
        if duals is None:
            return np.zeros(program.width)
        rows = np.nan_to_num(duals[: len(program.row_upper)])
        costs = program.gradient(self.point(solution)) - rows @ program.matrix
        for limit, pairs in zip(
            self.problem.limits, self.multipliers(solution), strict=True
        ):
            for multiplier, cut in pairs:
                if cut is not None:
                    costs = costs + multiplier * limit.excess(cut).coefficients
        return np.asarray(costs)
