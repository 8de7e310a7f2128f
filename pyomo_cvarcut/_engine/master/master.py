"""The master problem: the user's program, and the rows that stand in for the limits."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_cvarcut._arrays import Indices, SparseRows, Vector
from pyomo_cvarcut._engine.master.backend import Backend, MasterSolution, Prices, Watch
from pyomo_cvarcut._engine.master.hinge_rows import Base, HingeRows, Hinges, Multipliers
from pyomo_cvarcut._engine.master.indicator_rows import IndicatorRows
from pyomo_cvarcut._engine.master.numbered_rows import NumberedRows
from pyomo_cvarcut._engine.problem import Program
from pyomo_cvarcut._engine.status import Clock, Status, Stop
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._scenarios.dense import to_csr

#: A row with more room than this, in its own unit, is slack.
SLACK = 1e-7
#: Cuts are dropped once they have been slack for this many solves, a batch at a time.
IDLE_SOLVES = 15
BATCH = 4


@dataclass(eq=False)
class _HeldCut:
    """A cut in the master, whose row is divided by ``unit``."""

    limit: Limit
    cut: Cut
    scale: float
    unit: float
    upper: float
    row: int
    idle: int = 0
    pinned: bool = False


class Master:
    """The only one to change its backend. Only `cuts` changes a master."""

    def __init__(self, program: Program, backend: Backend, clock: Clock) -> None:
        self.program, self._backend, self._clock = program, backend, clock
        self.lower, self.upper = program.lower, program.upper
        self.is_integer = False
        self._indicators = IndicatorRows(program, backend.too_big_m)
        self._hinge_rows: dict[Limit, HingeRows]
        self._load()

    @property
    def width(self) -> int:
        return self._rows.width

    @property
    def cut_count(self) -> int:
        return len(self._cuts)

    def restart(self, without: Sequence[Limit] = ()) -> None:
        """Drop all that was added, but for other limits' binding or pinned cuts."""
        kept = [held for held in self._cuts if held.pinned or not held.idle]
        kept = [held for held in kept if held.limit not in without]
        self._load()
        if self.lower is not self.program.lower or self.upper is not self.program.upper:
            self.set_bounds(self.lower, self.upper)
        for held in kept:
            self.add_cut(held.limit, held.cut, held.scale)
            self._cuts[-1].pinned = held.pinned

    def take_over(
        self, program: Program, successors: dict[Limit, Limit], clock: Clock
    ) -> None:
        """Stand for a program and limits that differ only as ``KeptMaster`` allows."""
        self.program, self._clock = program, clock
        self.lower, self.upper = program.lower, program.upper
        self._indicators.program = program  # Without integers, it has no such rows.
        self._objective_at_pruning = -np.inf
        sides = []
        for held in self._cuts:
            limit = held.limit = successors[held.limit]
            held.upper = -limit.excess_at_zero(held.cut) / held.unit
            sides.append((held.row, held.upper))
        for limit, rows in self._hinge_rows.items():
            sides.append(rows.take_over(successors[limit]))
        self._hinge_rows = {successors[e]: rows for e, rows in self._hinge_rows.items()}
        numbers, upper = np.reshape(sides, (-1, 2)).T
        self._backend.update(program, self._rows.places(numbers), upper)

    def solve_within(self, work: float) -> MasterSolution | None:
        """The optimum, if the solver reaches one for so much by the cost model."""
        seconds = self._clock.remaining("solving the master")
        if solution := self._backend.solve_within(seconds, work):
            self._note_idle_cuts(solution)
        return solution

    def drop_cuts(self, idle_from: int) -> None:
        """Those that were slack in so many solves, or more."""
        self._drop([held for held in self._cuts if held.idle >= idle_from])

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper
        self._backend.set_bounds(lower, upper)
        if len(rows := self._indicators.rows):
            self._backend.set_row_bounds(rows, *self._indicators.sides(lower, upper))
        self._objective_at_pruning = -np.inf

    def set_integer(self, is_integer: bool) -> None:
        self.is_integer = is_integer
        self._backend.set_integer(self.program.integer & is_integer)

    def limit_nodes(self, most: int) -> None:
        self._backend.limit_nodes(most)

    def favour_proof(self) -> None:
        self._backend.favour_proof()

    def add_cut(self, limit: Limit, cut: Cut, scale: float) -> None:
        """``scale`` is what the limit's tolerance is relative to."""
        excess = limit.excess(cut)
        largest = abs(excess.coefficients).max(initial=0.0)
        unit = limit.row_unit(largest, excess.constant, scale)
        upper = -excess.constant / unit
        matrix = SparseRows.of(excess.coefficients[None] / unit)
        (row,) = self._rows.add(matrix, np.array([upper]))
        self._cuts.append(_HeldCut(limit, cut, scale, unit, upper, row))

    def add_base(self, limit: Limit, base: Base, scale: float) -> None:
        """Start the limit's hinge rows."""
        self._hinge_rows[limit] = HingeRows(self._rows, limit, base, scale)

    def add_hinges(self, limit: Limit, hinges: Hinges) -> None:
        self._hinge_rows[limit].add(hinges)

    def suggest(
        self, z: Vector, per_limit: Sequence[tuple[Limit, Evaluation, Vector]] = ()
    ) -> None:
        """Offer a start. Limits with their losses and thresholds complete it."""
        if per_limit:
            z = np.append(z, np.zeros(self.width - len(z)))
        for limit, evaluation, thresholds in per_limit:
            self._hinge_rows[limit].complete(z, evaluation, thresholds)
        self._backend.suggest(z)

    def solve(
        self, cutoff: float = np.inf, watch: Watch | None = None
    ) -> MasterSolution:
        """The status is never None. A solve that was cut short may have a point."""
        solution = self._attempt(cutoff, watch=watch)
        if solution.status is None:
            solution = self._settle(solution)
        if solution.values is not None and not np.isfinite(solution.values).all():
            solution.values = None
        if solution.status is Status.optimal:
            if solution.values is None:
                raise Stop(
                    Status.error, "The solver said optimal but gave no solution."
                )
            self._note_idle_cuts(solution)
        return solution

    def prune(self, solution: MasterSolution, spared: Container[Cut] = ()) -> None:
        """Drop idle cuts. Only after progress, so that the loop cannot cycle."""
        idle = [c for c in self._cuts if c.idle >= IDLE_SOLVES and not c.pinned]
        idle = [held for held in idle if held.cut not in spared]
        progress = solution.objective - self._objective_at_pruning
        if len(idle) >= BATCH and progress > 1e-9 * (1 + abs(solution.objective)):
            self._objective_at_pruning = solution.objective
            self._drop(idle)

    def keep_binding_cuts(self) -> None:
        """Keep for good the cuts that decided the last solve, and drop the others."""
        for held in self._cuts:
            held.pinned |= not held.idle
        self._drop([held for held in self._cuts if not held.pinned])

    def cuts(self, limit: Limit, idle_below: float) -> dict[Cut, float]:
        """The limit's cuts that were slack in fewer solves, each with its scale."""
        own = (held for held in self._cuts if held.limit is limit)
        return {held.cut: held.scale for held in own if held.idle < idle_below}

    def with_cuts(self, program: Program, limits: list[Limit]) -> Program:
        """A program over the same columns, with the limits' cuts as further rows."""
        if not (held := [held for held in self._cuts if held.limit in limits]):
            return program
        rows = [each.limit.excess(each.cut).coefficients / each.unit for each in held]
        upper = np.array([each.upper for each in held])
        return program.with_rows(
            to_csr(np.array(rows)), np.full(len(held), -np.inf), upper
        )

    def thresholds(self, limit: Limit, solution: MasterSolution) -> Vector:
        return self._hinge_rows[limit].thresholds(solution)

    def multipliers(self, limit: Limit, solution: MasterSolution) -> Multipliers:
        """The cuts that carry the limit's dual, each with its share."""
        rows = self._hinge_rows.get(limit)
        of_hinges = rows.multipliers(solution) if rows else []
        return [*self._cut_multipliers(limit, solution), *of_hinges]

    def prices(self, solution: MasterSolution) -> Prices | None:
        """The reduced costs count the program's own rows and the limits."""
        if solution.duals is None or solution.values is None:
            return None
        matrix = self.program.linearised(solution.roots).matrix
        costs = self.program.gradient(solution.values[: self.program.width])
        rows = np.nan_to_num(solution.duals[: matrix.shape[0]])
        costs = costs - rows @ matrix
        for limit in dict.fromkeys([*(c.limit for c in self._cuts), *self._hinge_rows]):
            for multiplier, cut in self.multipliers(limit, solution):
                if cut is not None:
                    costs += multiplier * limit.excess(cut).coefficients
        return Prices(costs, rows)

    def _cut_multipliers(
        self, limit: Limit, solution: MasterSolution
    ) -> list[tuple[float, Cut]]:
        assert solution.duals is not None
        cuts = [held for held in self._cuts if held.limit is limit]
        duals = solution.duals[self._rows.places(_numbers(cuts))]
        return [(-d / c.unit, c.cut) for d, c in zip(duals, cuts, strict=True) if d < 0]

    def _load(self) -> None:
        self._rows = NumberedRows(self._backend, self._indicators.program)
        self._cuts: list[_HeldCut] = []
        self._hinge_rows = {}
        self._objective_at_pruning = -np.inf

    def _drop(self, cuts: list[_HeldCut]) -> None:
        if not cuts:
            return
        self._rows.drop(_numbers(cuts))
        gone = set(cuts)
        self._cuts = [held for held in self._cuts if held not in gone]

    def _attempt(
        self, cutoff: float, any_point: bool = False, watch: Watch | None = None
    ) -> MasterSolution:
        seconds = self._clock.remaining("solving the master")
        if watch is not None:
            return self._backend.solve_watched(seconds, watch)
        return self._backend.solve(seconds, cutoff=cutoff, any_point=any_point)

    def _settle(self, unclear: MasterSolution) -> MasterSolution:
        """Tell infeasible from unbounded: without an objective, only one can be."""
        status = self._attempt(np.inf, any_point=True).status
        if status is Status.optimal:
            has_room = np.isinf(self.lower).any() or np.isinf(self.upper).any()
            status = Status.unbounded if has_room else Status.error
        return MasterSolution(status or Status.infeasible, unclear.message)

    def _note_idle_cuts(self, solution: MasterSolution) -> None:
        assert solution.activities is not None
        activities = solution.activities[self._rows.places(_numbers(self._cuts))]
        for held, activity in zip(self._cuts, activities.tolist(), strict=True):
            held.idle = held.idle + 1 if held.upper - activity > SLACK else 0


def _numbers(cuts: list[_HeldCut]) -> Indices:
    return np.array([held.row for held in cuts], np.intp)
