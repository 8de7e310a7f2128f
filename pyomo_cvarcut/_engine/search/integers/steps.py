"""Tabu search on whole positions: add or drop one unit at a time.

It crosses the limits to and fro, with a penalty that grows while a point breaks them.
So it repairs a rounded point as well as improving a good one, and needs no solver.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Vector, row_of_each_entry, sum_by
from pyomo_cvarcut._engine import cost_model, gate
from pyomo_cvarcut._engine.cuts.working_set import WorkingSet
from pyomo_cvarcut._engine.incumbent import Incumbent, with_cap_at
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: So many steps that look best by the cuts are tried, and the best of those is taken.
TRIED = 30
#: A column rests for between so many steps after it has moved.
REST = 4, 12
#: Room under a limit counts for this much less than its price, and excess for more.
SPREAD = 0.15
#: The penalty grows by this factor with each step that breaks anything.
GROWTH = 1.5


class _Tracked:
    """One limit's losses at the moving point, on a working set if it has one."""

    def __init__(self, limit: Limit, price: float, z: Vector, memory: float) -> None:
        self.limit, self.price = limit, price
        self._set = WorkingSet(limit.risk, memory)
        self._by_column = sparse.csc_array(limit.mapping)
        self.renew(z)

    def renew(self, z: Vector) -> None:
        whole = self.limit.risk
        self.found, self.risk = self._set.absorb(
            whole.evaluate(self.limit.positions(z)), whole
        )
        self._columns: dict[int, Vector] = {}

    def excess(self, z: Vector, found: Evaluation) -> float:
        return found.support.risk - self.limit.room.at(z)

    def slopes(self) -> Vector:
        return self.limit.excess(self.risk.cut(self.found)).coefficients

    def after(self, column: int, step: float) -> Evaluation:
        mapping = self._by_column
        own = slice(mapping.indptr[column], mapping.indptr[column + 1])
        if own.start == own.stop:
            return self.found
        if column not in self._columns:
            x = sum_by(mapping.indices[own], mapping.data[own], mapping.shape[0])
            self._columns[column] = self.risk.source.product(self.risk.sign * x)
        return self.risk.summarise(self.found.row_losses + step * self._columns[column])


class UnitSteps:
    """``prices`` are the limits' multipliers in the relaxation."""

    def __init__(
        self, problem: Problem, prices: list[float], best: Incumbent, memory: float
    ) -> None:
        self._problem, self._best = problem, best
        self._memory = memory / max(1, len(problem.limits))
        program = problem.program
        self._scale = abs(program.cost).max() or 1.0
        self._prices = [
            price or 1e-2 * self._scale / (limit.unit or 1.0)
            for limit, price in zip(problem.limits, prices, strict=True)
        ]
        is_position = np.zeros(program.width, bool)
        for limit in problem.limits:
            is_position[limit.columns] = True
        self._columns: Indices = np.flatnonzero(is_position & program.integer)
        self._on_columns = sparse.csr_array(program.matrix[:, self._columns].T)
        self._random = np.random.default_rng(0)

    @property
    def can_move(self) -> bool:
        is_lazy = any(limit.risk.source.lazy for limit in self._problem.limits)
        return len(self._columns) > 0 and not is_lazy

    def search(self, z: Vector, patience: int, work: float, clock: Clock) -> None:
        """Offers what it finds, until so many steps gain nothing or cost so much."""
        program, best = self._problem.program, self._best
        z = np.clip(gate.rounded(program, z), program.lower, program.upper)
        pairs = zip(self._problem.limits, self._prices, strict=True)
        limits = [_Tracked(limit, price, z, self._memory) for limit, price in pairs]
        cost = sum(
            cost_model.evaluation(each.risk) + cost_model.LIMIT / 4 for each in limits
        )
        moves = np.tile(self._columns, 2), np.repeat([1.0, -1.0], len(self._columns))
        rests, penalty, last_gain = np.zeros(program.width), SPREAD, 0
        for count in range(int(work / (TRIED * cost))):
            clock.remaining("searching nearby points")
            reached = z[moves[0]] + moves[1]
            can = (reached >= program.lower[moves[0]]) & (
                reached <= program.upper[moves[0]]
            )
            can = np.flatnonzero(can & (rests[moves[0]] <= count))
            last_gain = count if best.point is None else last_gain
            if count - last_gain > patience or not len(can):
                return
            breaches, slopes = self._breaches(z), [each.slopes() for each in limits]
            of_rest = moves[1] * program.gradient(z)[moves[0]]
            of_rest += penalty * self._scale * breaches
            excesses = [
                e.excess(z, e.found) + moves[1] * s[moves[0]]
                for e, s in zip(limits, slopes, strict=True)
            ]
            likely = of_rest + self._charge(limits, excesses, penalty)
            tried = []
            for k in can[np.argsort(likely[can])[:TRIED]].tolist():
                y, before = z.copy(), best.objective
                y[moves[0][k]] += moves[1][k]
                found = [each.after(moves[0][k], moves[1][k]) for each in limits]
                over = [
                    each.excess(y, f) for each, f in zip(limits, found, strict=True)
                ]
                tried.append(
                    (
                        of_rest[k] + self._charge(limits, over, penalty),
                        k,
                        y,
                        found,
                        over,
                    )
                )
                if not breaches[k] and not self._offer(y, limits, over):
                    for each in limits:
                        each.renew(y)
                    tried = [(0.0, k, y, [each.found for each in limits], over)]
                    break
                last_gain = count if best.objective < before else last_gain
            _, k, z, found, over = min(tried, key=lambda trial: trial[0])
            for each, evaluation in zip(limits, found, strict=True):
                each.found = evaluation
            rests[moves[0][k]] = count + self._random.integers(*REST)
            is_broken = breaches[k] > 0 or max(over) > 0
            penalty = min(penalty * GROWTH, 1e6) if is_broken else SPREAD

    def _breaches(self, z: Vector) -> Vector:
        """By how much the rows are broken in all, after each step up and then down."""
        program, matrix = self._problem.program, self._on_columns

        def broken(values: Vector, rows: Indices | slice) -> Vector:
            over = np.maximum(
                values - program.row_upper[rows], program.row_lower[rows] - values
            )
            return np.where(over > gate.FEASIBILITY, over, 0.0)

        values, rows = program.matrix @ z, matrix.indices
        now, owners = broken(values, slice(None)), row_of_each_entry(matrix)
        changes = [
            sum_by(
                owners,
                broken(values[rows] + step * matrix.data, rows) - now[rows],
                matrix.shape[0],
            )
            for step in (1, -1)
        ]
        total = now.sum() + np.concatenate(changes)
        return np.where(total > gate.FEASIBILITY, total, 0.0)

    @staticmethod
    def _charge(limits: list[_Tracked], excesses: list[Any], penalty: float) -> Any:
        return sum(
            each.price * (excess + np.maximum(penalty * excess, -SPREAD * excess))
            for each, excess in zip(limits, excesses, strict=True)
        )

    def _offer(self, z: Vector, limits: list[_Tracked], excesses: list[float]) -> bool:
        """False if the point seemed to be the best, but breaks a limit after all."""
        for each, excess in zip(limits, excesses, strict=True):
            if len(each.limit.cap_columns):
                z = with_cap_at(each.limit, z, each.limit.cap.at(z) + excess)
            elif excess > 0:
                return True
        program, best = self._problem.program, self._best
        if (
            program.objective(z) >= best.cutoff
            or not gate.breaches(program, z).are_tolerable
        ):
            return True
        before = best.objective
        best.offer(z)
        return best.objective < before
