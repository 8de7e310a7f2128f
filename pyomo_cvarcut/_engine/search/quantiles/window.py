"""The convex problem that is left once it is known which scenarios are let go.

The scenarios that rank near the quantile get a row each, with a slack column. Bounds on
that say whether one is held or let go, so an exchange costs one warm solve. Those that
rank far above stay let go, and one more limit holds all the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Matrix, Vector, widened
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cuts.integer_loop import IntegerLoop
from pyomo_cvarcut._engine.master.hinge_rows import Multipliers
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._engine.search.quantiles.letting_go import allowance, worst_among
from pyomo_cvarcut._engine.search.quantiles.solves import Solves
from pyomo_cvarcut._engine.search.quantiles.starts import Unbounded
from pyomo_cvarcut._engine.search.result import Duals
from pyomo_cvarcut._engine.search.search import duals_of
from pyomo_cvarcut._engine.status import Status, Undecided
from pyomo_cvarcut._risk.limit import Limit, LimitCheck
from pyomo_cvarcut._risk.ranking import worst_first
from pyomo_cvarcut._scenarios.dense import to_csr

#: The window reaches so many ranks above the quantile. Below, it has so many, and so
#: many more for each position, up to the last.
ABOVE = 100
BELOW, BELOW_PER_POSITION, MOST_BELOW = 40, 1.5, 600
#: A scenario that is over its limit by less than this, relatively, is at it.
AT_LIMIT = 1e-7


class Trial(NamedTuple):
    """The optimum for one choice. Vectors have a number for each candidate."""

    objective: float
    point: Vector
    is_let_go: Mask
    #: Relative to the limit's scale, and negative where there is room.
    excesses: Vector
    #: By how much the objective would fall for more room, in the same unit. Or zeros.
    prices: Vector
    duals: Duals | None


class _Part:
    """One limit's candidates."""

    def __init__(self, limit: Limit, check: LimitCheck) -> None:
        risk, losses = limit.risk, check.evaluation.losses
        below = min(BELOW + int(BELOW_PER_POSITION * len(limit.columns)), MOST_BELOW)
        order, mass = worst_first(losses, risk.probabilities, allowance(limit), below)
        rank = int(np.searchsorted(mass, allowance(limit), "right"))
        excesses = (
            losses[order] - check.evaluation.support.risk + check.risk - check.cap
        ) / check.scale
        is_over = (np.arange(len(order)) < rank) & (excesses > AT_LIMIT)
        if check.holds:  # Within its tolerance, the point need not be this problem's.
            is_over &= excesses > check.violation + AT_LIMIT
        first = max(0, int(is_over.sum()) - ABOVE)
        self.limit, self.scale = limit, check.scale
        self.scenarios, self.is_over = order[first:], is_over[first:]
        self.room = allowance(limit) - risk.probabilities[order[:first]].sum()
        self.rows, self.owners = risk.groups.rows_of(self.scenarios)
        is_rest = risk.probabilities > 0
        is_rest[order] = False
        self.rest = worst_among(limit, is_rest) if is_rest.any() else None
        matrix, constants = risk.fetch(self.rows)
        self.constants = constants + matrix @ limit.base
        on_own = to_csr(limit.on_columns(matrix, 1.0))
        entries = on_own.data, limit.columns[on_own.indices], on_own.indptr
        self.matrix = sparse.csr_array(
            entries, (len(self.rows), limit.mapping.shape[1])
        )
        largest = max(
            abs(on_own.data).max(initial=0.0), abs(limit.room.coefficients).max()
        )
        self.unit = limit.row_unit(largest, check.scale)

    def added_to(self, program: Program, margin: float) -> Program:
        """With a column and a row for the room, and then those of the candidates."""
        first, count, room = program.width, len(self.scenarios), self.limit.room
        program = program.with_columns(
            np.append(-np.inf, np.zeros(count)), np.full(count + 1, np.inf)
        )
        of_room = np.pad(
            -room.coefficients / self.unit, (0, program.width - len(room.coefficients))
        )
        of_room[first] = 1.0
        places = (
            np.tile(np.arange(len(self.rows)), 2),
            np.append(0 * self.owners, 1 + self.owners) + first,
        )
        own = sparse.csr_array(
            (np.ones(len(places[0])), places), (len(self.rows), program.width)
        )
        matrix: Matrix = sparse.vstack(
            [
                to_csr(of_room[None]),
                widened(self.matrix, program.width) / self.unit - own,
            ]
        )
        can_move = (np.diff(self.matrix.indptr) > 0) | room.coefficients.any()
        upper = (
            np.append(room.constant, -self.constants - margin * self.scale * can_move)
            / self.unit
        )
        return program.with_rows(
            matrix, np.append(upper[0], np.full(len(self.rows), -np.inf)), upper
        )

    def excesses(self, z: Vector) -> Vector:
        rows = self.matrix @ z + self.constants - self.limit.room.at(z)
        starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        return np.maximum.reduceat(rows, starts) / self.scale


class Window:
    """Around the checked point. Held scenarios keep a relative ``margin`` of room."""

    def __init__(
        self,
        problem: Problem,
        z: Vector,
        checks: list[LimitCheck],
        solves: Solves,
        margin: float,
    ) -> None:
        self._whole, self._solves, self._near = problem, solves, z
        pairs = zip(problem.limits, checks, strict=True)
        self._parts = parts = [_Part(e, c) for e, c in pairs if e in problem.quantiles]
        program, slacks, self._rows = problem.program, [], []
        for part in parts:
            slacks.append(program.width + 1 + np.arange(len(part.scenarios)))
            self._rows.append(len(program.row_upper) + 1 + np.arange(len(part.rows)))
            program = part.added_to(program, margin)
        rests = {part.limit: part.rest for part in parts}
        #: For each limit of the whole problem, what stands for it here.
        self._limits = [
            limit and limit.widened(program.width)
            for limit in (rests.get(e, e) for e in problem.limits)
        ]
        self._problem = Problem(program, tuple(filter(None, self._limits)))
        self._slacks: Indices = np.concatenate(slacks)
        self._loop: IntegerLoop | None = None
        #: For each candidate its limit's place and its probability. For each limit, the
        #: probability that its candidates may let go.
        self.owners = np.repeat(np.arange(len(parts)), list(map(len, slacks)))
        self.chances = np.concatenate(
            [p.limit.risk.probabilities[p.scenarios] for p in parts]
        )
        self.rooms = np.array([part.room for part in parts])
        #: The candidates that are over their limit at the point, and may be.
        self.first_choice = np.concatenate([part.is_over for part in parts])
        solves.work += cost_model.NEW_LOOP + cost_model.MASTER_CELL * program.matrix.nnz

    def solve(self, is_let_go: Mask) -> Trial | None:
        """None if no point holds the others."""
        program = self._problem.program
        upper = program.upper.copy()
        upper[self._slacks[~is_let_go]] = 0.0
        solve = self._with_integers if program.integer.any() else self._on_warm_loop
        status, point, duals = solve(upper)
        if status is Status.unbounded:
            raise Unbounded
        if point is None:
            return None
        z, prices = point[: self._whole.program.width], np.zeros(len(is_let_go))
        if duals is not None and not program.integer.any():
            prices = np.concatenate([
                np.bincount(part.owners, self._row_prices(part, rows, duals)) * part.scale
                for part, rows in zip(self._parts, self._rows, strict=True)
            ])  # fmt: skip
        excesses = np.concatenate([part.excesses(z) for part in self._parts])
        return Trial(
            self._whole.program.objective(z), z, is_let_go, excesses, prices, duals
        )

    def duals_of_whole(self, trial: Trial) -> Duals | None:
        """A quantile's multipliers are on the scenarios held at its limit."""
        if (duals := trial.duals) is None:
            return None
        found = iter(duals.cuts)
        cuts: list[Multipliers] = [next(found) if e else [] for e in self._limits]
        for part, rows in zip(self._parts, self._rows, strict=True):
            prices = self._row_prices(part, rows, duals)
            if total := prices.sum():
                cut = part.limit.risk.combine(
                    part.rows[prices > 0], prices[prices > 0] / total
                )
                cuts[self._whole.limits.index(part.limit)].append((total, cut))
        program = self._whole.program
        own = duals.rows[: len(program.row_upper)]
        return replace(duals, point=duals.point[: program.width], rows=own, cuts=cuts)

    @staticmethod
    def _row_prices(part: _Part, rows: Indices, duals: Duals) -> Vector:
        return np.maximum(-np.nan_to_num(duals.rows[rows]), 0.0) / part.unit

    def _on_warm_loop(
        self, upper: Vector
    ) -> tuple[Status | None, Vector | None, Duals | None]:
        solves, problem = self._solves, self._problem
        if self._loop is None:
            start = solves.warm_start(problem, None)
            self._loop = IntegerLoop(problem, solves.settings, solves.monitor, start)
        loop, before = self._loop, self._loop.work
        try:
            loop.restrict(problem.program.lower, upper)
            solution = loop.run()
        except Undecided:
            return None, None, None
        finally:
            solves.work += loop.work - before + cost_model.ROUND
        if solution.status is not Status.optimal:
            return solution.status, None, None
        return solution.status, loop.point(solution), duals_of(loop, solution)

    def _with_integers(
        self, upper: Vector
    ) -> tuple[Status | None, Vector | None, Duals | None]:
        program = self._problem.program
        start = np.append(self._near, program.start[len(self._near) :])
        start[start != np.round(start)] = np.nan  # Whole values are a start.
        result = self._solves.solve(
            replace(self._problem, program=replace(program, upper=upper, start=start))
        )
        return result.status, result.point, None
