"""The convex problem that is left once it is known which scenarios are exempt.

The scenarios that rank near the quantile get a row each, with a slack column. Bounds on
that say whether one is held or exempt, so an exchange costs one warm solve. Those that
rank far above stay exempt, and one more limit holds all the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.interior.screening import moving
from pyomo_cvarcut._algorithms.value_at_risk.candidates import AT_LIMIT, Candidates
from pyomo_cvarcut._algorithms.value_at_risk.exempt_scenarios import without_worst
from pyomo_cvarcut._algorithms.value_at_risk.solves import Solves
from pyomo_cvarcut._algorithms.value_at_risk.starts import Unbounded
from pyomo_cvarcut._arrays import Indices, Mask, Vector, sum_by
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._problem.duals import Duals, Multipliers
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status, Undecided
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: The solver chooses by binaries up to so many binaries and entries, in so many nodes.
MAX_BINARIES = 300
MAX_BINARY_ENTRIES = 6000
MAX_BINARY_NODES = 300
#: A limit with this share of its scale to spare gets no candidates.
REMOTE_ROOM = 0.05
#: A limit gets the candidates of so many positions for each that is off its bounds.
POSITIONS_PER_FREE = 3


class Choice(NamedTuple):
    """The optimum for one choice. Vectors have a number for each candidate."""

    objective: float
    point: Vector
    is_exempt: Mask
    #: Relative to the limit's scale, and negative where there is room.
    excesses: Vector
    #: By how much the objective would fall for more room, in the same unit. Or zeros.
    prices: Vector
    duals: Duals | None


def can_take_all(problem: Problem) -> bool:
    """Whether every scenario can have a binary."""
    return sum(e.risk.scenario_count for e in problem.quantiles) <= MAX_BINARIES


def _remote(checked: dict[Limit, LimitCheck], for_binaries: bool) -> list[Limit]:
    """Those that can do without candidates, as long as some other has them.

    Rows for a large limit would only cost digits.
    """
    large = [e for e, c in checked.items() if e.is_large and c.risk < c.cap / 100]
    slack = [e for e, c in checked.items() if c.cap - c.risk > REMOTE_ROOM * c.scale]
    choices = (large,) if for_binaries else (slack, large)
    return next((limits for limits in choices if len(limits) < len(checked)), [])


def _positions_that_count(limit: Limit, is_free: Mask, share: float) -> float:
    """Several limits share the candidates, but each has enough for what moves."""
    count, free = len(limit.columns), is_free[limit.columns].sum()
    return float(min(count, max(POSITIONS_PER_FREE * free, share * count)))


class Window:
    """Around the checked point. Held scenarios keep a relative ``margin`` of room."""

    def __init__(
        self,
        problem: Problem,
        z: Vector,
        checks: list[LimitCheck],
        solves: Solves,
        margin: float,
        for_binaries: bool = False,
    ) -> None:
        self._original, self._solves, self._near = problem, solves, z
        pairs = zip(problem.limits, checks, strict=True)
        checked = {e: check for e, check in pairs if e in problem.quantiles}
        self._remote = remote = _remote(checked, for_binaries)
        take_all = for_binaries and can_take_all(problem) and not remote
        #: Whether every scenario is a candidate, so that no feasible point is left out.
        self.has_all_scenarios = take_all
        is_free, share = moving(problem.program, z, z), 1 / len(checked)
        self._parts = parts = [
            Candidates(e, c, _positions_that_count(e, is_free, share), take_all)
            for e, c in checked.items()
            if e not in remote
        ]
        program, slacks, self._rows = problem.program, [], []
        for part in parts:
            slacks.append(program.width + 1 + np.arange(len(part.scenarios)))
            self._rows.append(len(program.row_upper) + 1 + np.arange(len(part.rows)))
            program = part.added_to(program, margin)
        rests = {part.limit: part.rest for part in parts}
        rests |= {e: without_worst(e, checked[e].evaluation.losses) for e in remote}
        #: For each limit of the original problem, what stands for it here.
        self._limits = [
            limit and limit.widened(program.width)
            for limit in (rests.get(e, e) for e in problem.limits)
        ]
        self._problem = Problem(program, tuple(filter(None, self._limits)))
        self._has_integers = bool(program.integer.any())
        self._slacks: Indices = np.concatenate(slacks)
        self._loop: IntegerLoop | None = None
        self._monitor = solves.new_monitor()
        #: For each candidate its limit's place and its probability. For each limit, the
        #: probability that its exempt candidates may have.
        self.owners = np.repeat(np.arange(len(parts)), list(map(len, slacks)))
        self.chances = np.concatenate(
            [p.limit.risk.probabilities[p.scenarios] for p in parts]
        )
        self.rooms = np.array([part.room for part in parts])
        #: The candidates that are over their limit at the point, and may be.
        self.first_choice = np.concatenate([part.is_over for part in parts])
        solves.work += COSTS.per_loop + COSTS.per_cut_cell * program.matrix.nnz

    def solve(self, is_exempt: Mask, to_beat: float = np.inf) -> Choice | None:
        """None if no point holds the others.

        One that cannot beat that objective only steers a walk, so it goes unchecked.
        """
        program = self._problem.program
        upper = program.upper.copy()
        upper[self._slacks[~is_exempt]] = 0.0
        if self._has_integers:
            status, point, duals = self._with_integers(upper)
        else:
            status, point, duals = self._on_warm_loop(upper, to_beat)
        if status is Status.unbounded:
            raise Unbounded
        if point is None:
            return None
        z, prices = point[: self._original.program.width], np.zeros(len(is_exempt))
        if duals is not None and not self._has_integers:
            pairs = zip(self._parts, self._rows, strict=True)
            prices = np.concatenate(
                [
                    p.scale * sum_by(p.owners, self._row_prices(p, rows, duals))
                    for p, rows in pairs
                ]
            )
        excesses = np.concatenate([part.excesses(z) for part in self._parts])
        objective = self._original.program.objective(z)
        return Choice(objective, z, is_exempt, excesses, prices, duals)

    def is_outgrown(self, z: Vector) -> bool:
        """Whether a limit that has no candidates may be what holds this point back."""
        stand_ins = dict(zip(self._original.limits, self._limits, strict=True))
        z = np.pad(z, (0, self._problem.program.width - len(z)))
        checks = (e.check(z) for limit in self._remote if (e := stand_ins[limit]))
        return any(c.cap - c.risk < AT_LIMIT * c.scale for c in checks)

    def solve_with_binaries(self, start: Vector | None) -> Answer | None:
        """A short search by the solver for the best choice. None if that is dear."""
        program, original = self._problem.program, self._original.program
        count = len(self._slacks)
        largest = np.concatenate(
            [p.largest_slacks(original.lower, original.upper) for p in self._parts]
        )
        entries = sum(part.matrix.nnz for part in self._parts)
        is_small = count <= MAX_BINARIES and entries <= MAX_BINARY_ENTRIES
        integers = count + original.integer.sum()
        is_brief = self._solves.can_search_briefly(program, integers)
        if not (is_small and is_brief and (largest < 1e5).all()):
            return None
        places, binaries = np.arange(count), program.width + np.arange(count)
        program = program.with_columns(np.zeros(count), np.ones(count))
        program.integer[binaries], shares = True, self.chances / self.chances.mean()
        rows = np.concatenate([places, places, count + self.owners])
        columns = np.concatenate([self._slacks, binaries, binaries])
        values = np.concatenate([np.ones(count), -largest, shares])
        upper = np.append(np.zeros(count), self.rooms / self.chances.mean())
        matrix = sparse.csr_array(
            (values, (rows, columns)), (len(upper), program.width)
        )
        program = program.with_rows(matrix, np.full(len(upper), -np.inf), upper)
        program.start[:] = np.nan
        if start is not None:
            program.start[: len(start)] = np.where(original.integer, start, np.nan)
            program.start[binaries] = self.first_choice
        limits = tuple(limit.widened(program.width) for limit in self._problem.limits)
        return self._solves.solve(Problem(program, limits), most_nodes=MAX_BINARY_NODES)

    def duals_of_problem(self, choice: Choice) -> Duals | None:
        """A quantile's multipliers are on the scenarios held at its limit."""
        if (duals := choice.duals) is None:
            return None
        found = iter(duals.cuts)
        cuts: list[Multipliers] = [next(found) if e else [] for e in self._limits]
        for part, rows in zip(self._parts, self._rows, strict=True):
            prices = self._row_prices(part, rows, duals)
            if total := prices.sum():
                cut = part.limit.risk.combine(
                    part.rows[prices > 0], prices[prices > 0] / total
                )
                cuts[self._original.limits.index(part.limit)].append((total, cut))
        program = self._original.program
        own = duals.rows[: len(program.row_upper)]
        return replace(duals, point=duals.point[: program.width], rows=own, cuts=cuts)

    @staticmethod
    def _row_prices(part: Candidates, rows: Indices, duals: Duals) -> Vector:
        return np.fmax(-duals.rows[rows], 0.0) / part.unit

    def _on_warm_loop(
        self, upper: Vector, to_beat: float
    ) -> tuple[Status | None, Vector | None, Duals | None]:
        solves, problem = self._solves, self._problem
        if self._loop is None:
            start = solves.warm_start(problem, None)
            self._loop = IntegerLoop(problem, solves.settings, self._monitor, start)
        self._monitor.count_afresh()
        loop, before = self._loop, self._loop.workspace.work
        try:
            loop.restrict(problem.program.lower, upper)
            if to_beat < np.inf and not loop.master.box.is_on:
                found, master = loop.solve_master(), loop.master
                is_no_better = found.objective >= to_beat - 1e-9 * abs(to_beat)
                if found.status is Status.optimal and is_no_better:
                    return found.status, master.point(found), master.duals(found)
            status, optimum = loop.run()
        except Undecided:
            return None, None, None
        finally:
            solves.work += loop.workspace.work - before + COSTS.per_round
        if optimum is None:
            return status, None, None
        return status, optimum.point, loop.master.duals(optimum.solution)

    def _with_integers(
        self, upper: Vector
    ) -> tuple[Status | None, Vector | None, Duals | None]:
        program = self._problem.program
        start = np.append(self._near, program.start[len(self._near) :])
        start[start != np.round(start)] = np.nan  # Integral values are a start.
        result = self._solves.solve(
            self._problem.with_program(upper=upper, start=start)
        )
        return result.status, result.point, None
