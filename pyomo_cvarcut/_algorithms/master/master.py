"""The master problem: the user's program, and the rows that stand in for the limits.

Those are cuts and bands. Each holds at every feasible point, so the master is always a
relaxation.
"""

from collections.abc import Container, KeysView, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_cvarcut._algorithms.master.band import Band
from pyomo_cvarcut._algorithms.master.box import Box
from pyomo_cvarcut._algorithms.master.hinge_rows import HingeRows
from pyomo_cvarcut._algorithms.master.indicator_rows import IndicatorRows
from pyomo_cvarcut._algorithms.master.numbered_rows import NumberedRows
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import Indices, SparseRows, Vector
from pyomo_cvarcut._backends.base import Backend, Listener, MasterSolution, SolveRequest
from pyomo_cvarcut._data.storage.dense import to_csr
from pyomo_cvarcut._problem.duals import Duals, Multipliers
from pyomo_cvarcut._problem.feasibility import fractional
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._problem.status import Clock, Status, Stop
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: A row with more room than this, in its own unit, is slack.
SLACK = 1e-7
#: As shares of its largest coefficient: what a feasibility cut may be off by, and the
#: room that a strict one gets.
FEASIBILITY_SCALE, STRICT_MARGIN = 1e-10, 1e-8


@dataclass(eq=False)
class _HeldCut:
    """A cut in the master, whose row is divided by ``unit``."""

    limit: Limit
    cut: Cut
    scale: float
    unit: float
    upper: float
    row: int
    entries: int
    #: In how many solves in a row it has been slack.
    idle: int = 0
    pinned: bool = False


class Master:
    """The only one to change the rows, columns and bounds of its backend."""

    def __init__(
        self, problem: Problem, backend: Backend, tuning: Tuning, clock: Clock
    ) -> None:
        self._problem, self.backend = problem, backend
        self._tuning, self._clock = tuning, clock
        program = problem.program
        self.box = Box(program.lower, program.upper)
        self.lower, self.upper = program.lower, program.upper
        self.is_integer, self._has_integers = False, bool(program.integer.any())
        self._indicators = IndicatorRows(program, backend.too_big_m)
        self._load()

    @property
    def program(self) -> Program:
        """Within the bounds that hold now, but without the temporary box."""
        program, box = self._problem.program, self.box
        if box.lower is program.lower and box.upper is program.upper:
            return program
        return replace(program, lower=box.lower, upper=box.upper)

    @property
    def cut_count(self) -> int:
        return len(self._cuts)

    @property
    def banded(self) -> KeysView[Limit]:
        """The limits that have a band."""
        return self._bands.keys()

    # Changes.

    def set_box(self, box: Box) -> None:
        self.box, (self.lower, self.upper) = box, box.bounds
        self.backend.set_bounds(self.lower, self.upper)
        if len(rows := self._indicators.rows):
            sides = self._indicators.sides(self.lower, self.upper)
            self.backend.set_row_bounds(rows, *sides)

    def set_integer(self, is_integer: bool) -> None:
        self.is_integer = is_integer
        self.backend.set_integer(self._problem.program.integer & is_integer)

    def add_cut(self, limit: Limit, cut: Cut, scale: float) -> None:
        """``scale`` is what the limit's tolerance is relative to."""
        excess = limit.excess(cut)
        largest = abs(excess.coefficients).max(initial=0.0)
        if cut.is_feasibility:  # It has to hold exactly, whatever the risk's scale.
            scale = FEASIBILITY_SCALE * largest / limit.tolerance
        unit = limit.row_unit(largest, excess.constant, scale)
        upper = -(excess.constant + STRICT_MARGIN * cut.is_strict * largest) / unit
        matrix = SparseRows.of(excess.coefficients[None] / unit)
        (row,) = self._rows.add(matrix, np.array([upper]))
        self._hold(_HeldCut(limit, cut, scale, unit, upper, row, len(matrix.data)))

    def keep_binding_cuts(self) -> None:
        """Keep for good the cuts that decided the last solve, and drop the others."""
        for held in self._cuts:
            held.pinned |= not held.idle
        if idle := [held for held in self._cuts if not held.pinned]:
            self._rows.drop(_numbers(idle))
            pinned = [held for held in self._cuts if held.pinned]
            self._forget_cuts()
            for held in pinned:
                self._hold(held)

    def set_bands(
        self, bands: dict[Limit, Band], near: Vector | None, *, keep_cuts: bool = True
    ) -> None:
        """Replace all bands by these, which were placed ``near`` a point or not at all.

        Idle cuts go too, and without ``keep_cuts`` all cuts of these limits.
        """
        if self._cuts or self._bands:
            self._reload(without=() if keep_cuts else bands)
        for limit, band in bands.items():
            scale = abs(limit.cap.constant) or np.inf
            if near is not None and not band.hinged.all():
                scale = limit.scale(near, limit.positions(near))
                # A cap that is a variable may be 0 there, and far from it later.
                scale = max(scale, 1e-3 * limit.unit * bool(len(limit.cap_columns)))
            self._bands[limit] = HingeRows(self._rows, limit, band, scale)

    def widen_band(
        self, limit: Limit, solution: MasterSolution, evaluation: Evaluation
    ) -> bool:
        """Add hinges for scenarios that the solution misplaces. False if none is."""
        at_least = self._tuning.min_admitted_hinges
        return limit in self._bands and self._bands[limit].widen(
            solution, evaluation, at_least
        )

    def suggest(
        self, z: Vector, per_limit: Sequence[tuple[Limit, Evaluation, Vector]] = ()
    ) -> None:
        """Offer a start. Limits with their losses and thresholds complete it."""
        if per_limit:
            z = np.append(z, np.zeros(self._rows.width - len(z)))
        for limit, evaluation, thresholds in per_limit:
            self._bands[limit].complete(z, evaluation, thresholds)
        self.backend.suggest(z)

    def solve(
        self,
        cutoff: float = np.inf,
        listener: Listener | None = None,
        work: float = np.inf,
        may_stall: bool = False,
    ) -> MasterSolution:
        """The status is never None. A solve that was cut short may have a point.

        Raises ``Overrun`` if the solver can tell that it needs more than ``work``.
        """
        seconds = self._clock.remaining("solving the master")
        solution = self.backend.solve(
            SolveRequest(seconds, False, cutoff, work, listener, may_stall)
        )
        if solution.status is None:
            solution = self._infeasible_or_unbounded(solution.message)
        if solution.values is not None and not np.isfinite(solution.values).all():
            solution.values = None
        if solution.status is Status.optimal:
            if solution.values is None:
                message = "The solver said optimal but gave no solution."
                raise Stop(Status.error, message)
            self._note_idle_cuts(solution)
        return solution

    # Questions.

    def point(self, solution: MasterSolution) -> Vector:
        """The solution's values of the program's own columns."""
        assert solution.values is not None
        return solution.values[: self._problem.program.width]

    def fractional(self, z: Vector) -> Indices:
        if not self._has_integers:
            return np.zeros(0, np.intp)
        return fractional(z, self._problem.program.integer, self.lower, self.upper)

    def is_boxed_in(self, solution: MasterSolution) -> bool:
        """Whether the optimum may be one only because of the temporary box."""
        if not self.box.is_on or solution.proof is not None:
            return False
        is_convex = self._problem.program.nonlinear is None and not self.is_integer
        return not is_convex or self.box.touches(self.point(solution))

    def cuts(self, limit: Limit, idle_below: float) -> dict[Cut, float]:
        """The limit's cuts that were slack in fewer solves, each with its scale."""
        own = self._by_limit.get(limit, ())
        return {held.cut: held.scale for held in own if held.idle < idle_below}

    def problem_of(self, limits: Sequence[Limit]) -> Problem:
        """These limits on the program, which gets the others' cuts as further rows."""
        program = self.program
        if held := [held for held in self._cuts if held.limit not in limits]:
            rows = [c.limit.excess(c.cut).coefficients / c.unit for c in held]
            upper = np.array([each.upper for each in held])
            lower = np.full(len(held), -np.inf)
            program = program.with_rows(to_csr(np.array(rows)), lower, upper)
        return Problem(program, tuple(limits))

    def duals(self, solution: MasterSolution) -> Duals | None:
        """Of the latest solution, before any row is added or dropped."""
        if solution.duals is None:
            return solution.proof
        cuts: dict[Limit, Multipliers] = {limit: [] for limit in self._problem.limits}
        of_cuts = solution.duals[self._rows.places(_numbers(self._cuts))]
        for held, dual in zip(self._cuts, of_cuts.tolist(), strict=True):
            if dual < 0:
                cuts[held.limit].append((-dual / held.unit, held.cut))
        for limit, rows in self._bands.items():
            cuts[limit] += rows.multipliers(solution)
        return Duals(
            point=self.point(solution),
            rows=solution.duals[: len(self._problem.program.row_upper)],
            cuts=list(cuts.values()),
            nonlinear=solution.nonlinear_duals,
            ratios=solution.ratios,
        )

    def _load(self) -> None:
        self._rows = NumberedRows(self.backend, self._indicators.program)
        self._bands: dict[Limit, HingeRows] = {}
        self._forget_cuts()

    def _forget_cuts(self) -> None:
        self._cuts: list[_HeldCut] = []
        self._by_limit: dict[Limit, list[_HeldCut]] = {}
        #: How many coefficients its cuts have in all.
        self.cut_entries = 0

    def _hold(self, held: _HeldCut) -> None:
        self._cuts.append(held)
        self._by_limit.setdefault(held.limit, []).append(held)
        self.cut_entries += held.entries

    def _reload(self, without: Container[Limit]) -> None:
        cuts, program = self._cuts, self._problem.program
        self._load()
        if self.lower is not program.lower or self.upper is not program.upper:
            self.set_box(self.box)
        for held in cuts:
            if (held.pinned or not held.idle) and held.limit not in without:
                self.add_cut(held.limit, held.cut, held.scale)
                self._cuts[-1].pinned = held.pinned

    def _infeasible_or_unbounded(self, message: str) -> MasterSolution:
        """Without an objective, a program can only be the first."""
        seconds = self._clock.remaining()
        status = self.backend.solve(SolveRequest(seconds, any_point=True)).status
        if status is Status.optimal:
            has_room = np.isinf(self.lower).any() or np.isinf(self.upper).any()
            status = Status.unbounded if has_room else Status.error
        return MasterSolution(status or Status.infeasible, message)

    def _note_idle_cuts(self, solution: MasterSolution) -> None:
        assert solution.activities is not None
        activities = solution.activities[self._rows.places(_numbers(self._cuts))]
        for held, activity in zip(self._cuts, activities.tolist(), strict=True):
            held.idle = held.idle + 1 if held.upper - activity > SLACK else 0


def _numbers(cuts: list[_HeldCut]) -> Indices:
    return np.array([held.row for held in cuts], np.intp)
