"""The master problem: the user's program, and the rows that stand in for the limits."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pyomo_cvarcut._arrays import Indices, Matrix, Vector
from pyomo_cvarcut._risk import Cut
from pyomo_cvarcut._scenarios.dense import to_csr
from pyomo_cvarcut._solving.master.backend import Backend, Solution
from pyomo_cvarcut._solving.problem import Limit, Program
from pyomo_cvarcut._solving.status import Clock, Status, Stop
from pyomo_cvarcut._solving.switches import Switches

#: A row with more room than this, in its own unit, is slack.
SLACK = 1e-7
#: Cuts are dropped once they have been slack for this many solves, a batch at a time.
IDLE_SOLVES = 15
BATCH = 4

#: Cuts, each with the rate at which the objective would fall if it were loosened.
#: A cut is None where the duals were too inexact to make a valid one, and its rate is
#: NaN where they were plainly wrong.
Multipliers: TypeAlias = list[tuple[float, Cut | None]]


@dataclass(eq=False)
class HeldCut:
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
    """Rows are known by numbers that stay the same when others are dropped."""

    def __init__(self, program: Program, backend: Backend, clock: Clock) -> None:
        self.program, self.backend, self.clock = program, backend, clock
        self.lower, self.upper = program.lower, program.upper
        self._switches = Switches(program, backend.too_big_m)
        self.cuts: list[HeldCut] = []
        self.is_integer = False
        self._rows: Indices
        self._next_row: int
        self._load()

    def restart(self) -> None:
        """Drop all that was added, except for the cuts that bind or are pinned."""
        kept = [held for held in self.cuts if held.pinned or not held.idle]
        self._load()
        self.set_bounds(self.lower, self.upper)
        for held in kept:
            self.add_cut(held.limit, held.cut, held.scale).pinned = held.pinned

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper
        self.backend.set_bounds(lower, upper)
        if len(rows := self._switches.rows):
            self.backend.set_row_bounds(rows, *self._switches.sides(lower, upper))
        self._objective_at_pruning = -np.inf

    def set_integer(self, is_integer: bool) -> None:
        self.is_integer = is_integer
        self.backend.set_integer(self.program.integer & is_integer)

    def add_cut(self, limit: Limit, cut: Cut, scale: float) -> HeldCut:
        excess = limit.excess(cut)
        unit = limit.row_unit(abs(excess.coefficients).max(initial=0.0), scale)
        upper = -excess.constant / unit
        (row,) = self.add_rows(
            to_csr(excess.coefficients[None] / unit), np.array([upper])
        )
        self.cuts.append(HeldCut(limit, cut, scale, unit, upper, row))
        return self.cuts[-1]

    def add_rows(self, matrix: Matrix, upper: Vector) -> Indices:
        self.backend.add_rows(matrix, upper)
        rows = self._next_row + np.arange(len(upper))
        self._rows, self._next_row = (
            np.append(self._rows, rows),
            self._next_row + len(rows),
        )
        return rows

    def add_columns(self, lower: Vector, row: int, coefficients: Vector) -> Indices:
        self.backend.add_columns(
            lower, int(self.places(np.array([row]))[0]), coefficients
        )
        self.width += len(lower)
        return np.arange(self.width - len(lower), self.width)

    def places(self, rows: Indices) -> Indices:
        """Where the rows stand now, and so in the latest solution."""
        return np.searchsorted(self._rows, rows)

    def solve(self) -> Solution:
        """The status is never None. A solve that was cut short may have a point."""
        solution = self._attempt()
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

    def prune(self, solution: Solution) -> None:
        """Drop idle cuts. Only after progress, so that the loop cannot cycle."""
        idle = [c for c in self.cuts if c.idle >= IDLE_SOLVES and not c.pinned]
        progress = solution.objective - self._objective_at_pruning
        if len(idle) >= BATCH and progress > 1e-9 * (1 + abs(solution.objective)):
            self._objective_at_pruning = solution.objective
            self.drop(idle)

    def drop(self, cuts: list[HeldCut]) -> None:
        places = self.places(np.array([held.row for held in cuts], np.intp))
        self.backend.delete_rows(places)
        self._rows = np.delete(self._rows, places)
        gone = set(cuts)
        self.cuts = [held for held in self.cuts if held not in gone]

    def multipliers(self, solution: Solution, limit: Limit) -> list[tuple[float, Cut]]:
        """The limit's cuts that have a dual."""
        assert solution.duals is not None
        cuts = [held for held in self.cuts if held.limit is limit]
        duals = solution.duals[self.places(np.array([c.row for c in cuts], np.intp))]
        return [(-d / c.unit, c.cut) for d, c in zip(duals, cuts, strict=True) if d < 0]

    def reduced_costs(self, solution: Solution) -> Vector | None:
        """Of the program's columns, counting its own rows and the cuts."""
        if solution.duals is None or solution.values is None:
            return None
        matrix = self.program.matrix
        costs = self.program.gradient(solution.values[: self.program.width])
        costs = costs - np.nan_to_num(solution.duals[: matrix.shape[0]]) @ matrix
        for limit in dict.fromkeys(held.limit for held in self.cuts):
            for multiplier, cut in self.multipliers(solution, limit):
                costs += multiplier * limit.excess(cut).coefficients
        return costs

    def _load(self) -> None:
        self.backend.load(self._switches.program)
        self.cuts, self.width = [], self.program.width
        self._next_row = self.program.matrix.shape[0]
        self._rows = np.arange(self._next_row)
        self._objective_at_pruning = -np.inf

    def _attempt(self, any_point: bool = False) -> Solution:
        seconds = self.clock.remaining()
        try:
            return self.backend.solve(seconds, any_point=any_point)
        except Exception as error:
            message = (
                f"The solver failed: {type(error).__name__}: {error}".rstrip(".") + "."
            )
            raise Stop(Status.error, message) from error

    def _settle(self, unclear: Solution) -> Solution:
        """Tell infeasible from unbounded: without an objective, only one can be."""
        status = self._attempt(any_point=True).status
        if status is Status.optimal:
            has_room = np.isinf(self.lower).any() or np.isinf(self.upper).any()
            return Solution(
                Status.unbounded if has_room else Status.error, unclear.message
            )
        return Solution(status or Status.infeasible, unclear.message)

    def _note_idle_cuts(self, solution: Solution) -> None:
        assert solution.activities is not None
        places = self.places(np.array([held.row for held in self.cuts], np.intp))
        for held, activity in zip(
            self.cuts, solution.activities[places].tolist(), strict=True
        ):
            held.idle = held.idle + 1 if held.upper - activity > SLACK else 0
