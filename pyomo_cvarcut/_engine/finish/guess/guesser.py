"""A guess at the optimum, for the exact finish to start from.

It solves small relaxations by an interior-point method, each on a band around the
value-at-risk of the point before: roughly on thinned samples of the scenarios, roughly
on all of them, and then finely on a narrow band. Nothing here affects correctness,
because the master and the check on all scenarios come after it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.finish.band import Band, largest
from pyomo_cvarcut._engine.finish.guess.free_columns import FreeColumns
from pyomo_cvarcut._engine.finish.guess.relaxation import Estimate, solve_on_bands
from pyomo_cvarcut._engine.master.backend import Prices
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: The dense system of the interior-point method has at most this many rows.
LARGEST_SYSTEM = 4000
THINNING = 4
#: The rough stages merge the levels of a spectrum into this many.
FEW = 8
MOST_ATTEMPTS = 12
#: A start this close is better than the optimum of a sample would be.
CLOSE = 1e-2


class Guess(NamedTuple):
    """An estimate, with each limit's losses at its point."""

    estimate: Estimate
    evaluations: list[Evaluation]

    @property
    def thresholds(self) -> list[Vector]:
        return self.estimate.thresholds

    @classmethod
    def at(
        cls, problem: Problem, point: Vector, known: list[Evaluation] | None = None
    ) -> "Guess":
        """Any point, with its values-at-risk as the thresholds."""
        evaluations = known or _evaluate(problem, point)
        thresholds = [
            limit.risk.hinge_form.thresholds(each.losses, limit.risk.probabilities)
            for limit, each in zip(problem.limits, evaluations, strict=True)
        ]
        return cls(Estimate(point, thresholds), evaluations)


class Stage(NamedTuple):
    """One use of the interior-point method."""

    #: Ranks on each side of the value-at-risk, by tail length and free positions.
    width: Callable[[int, int], float]
    accuracy: float
    #: It repeats while more scenarios than this per position are misplaced.
    misplaced: float
    #: Whether the band is a narrow one, which doubles if the point runs off.
    may_double: bool = True


#: From a point that may be far off.
COLD = Stage(lambda tail, n: 3 * max(tail, n) + 100, 5e-3, 0.5, may_double=False)
#: From the optimum of a sample, whose error in ranks grows as this root.
WARM = Stage(lambda tail, n: 3.3 * (tail * (n + 10)) ** 0.5 + 20, 5e-3, 0.5)
#: From a rough optimum. At most about n scenarios will tie at the value-at-risk.
FINE = Stage(lambda tail, n: 1.5 * n + 0.06 * tail + 50, 1e-9, 0.02)
#: A sample's optimum is not worth finding more closely than this.
SAMPLE_ACCURACY = 5e-2


class Guesser:
    """More columns are freed as the stages find those that should move."""

    def __init__(
        self, problem: Problem, columns: FreeColumns, memory: float, budget: Budget
    ) -> None:
        self._problem, self._columns = problem, columns
        self._memory, self._budget = memory, budget

    def guess(self, start: Vector, error: float) -> Guess | None:
        """Improve on a start whose risk is off by about the relative ``error``.

        Returns None if the problem is too large or too dear, or the method fails.
        """
        problem = self._problem
        if problem.program.nonlinear is not None or not self._is_small_enough():
            return None
        coarse = _coarsened(problem)
        rough = self._rough(
            coarse, self._columns.whole(start[self._columns.free]), error
        )
        if rough is None:
            return None
        is_coarse = coarse.limits != problem.limits
        if is_coarse:
            rough = Guess.at(problem, rough.estimate.point)
        # The simplex method soon mends a few misplaced scenarios. A QP solver may not.
        is_linear = problem.program.hessian is None
        fine = self._refine(
            problem, rough, FINE if is_linear else FINE._replace(misplaced=0)
        )
        # Nor does it mind a rough start, if that was made for the same levels.
        return fine or (rough if is_linear and not is_coarse else None)

    def _rough(self, problem: Problem, start: Vector, error: float) -> Guess | None:
        """Solve on ever larger samples of the scenarios, and at last on all."""
        is_close = error <= CLOSE
        depths = [0 if is_close else self._depth(limit) for limit in problem.limits]
        found = None
        for depth in range(max(depths), -1, -1):
            own_depths = [min(depth, deepest) for deepest in depths]
            if _sample_bytes(problem, own_depths) > self._memory / 4:
                continue
            thinned = _thinned(problem, own_depths)
            stage = WARM if is_close else COLD
            # Reduced costs mean little unless the stage improves on its start.
            accuracy = SAMPLE_ACCURACY if depth else min(stage.accuracy, error / 10)
            stage = stage._replace(accuracy=accuracy)
            found = self._refine(thinned, Guess.at(thinned, start), stage)
            if found is None:
                return None
            start, is_close = found.estimate.point, True
        return found

    def _refine(self, problem: Problem, best: Guess, stage: Stage) -> Guess | None:
        """Solve on growing bands until few scenarios and columns are misplaced."""
        growth = 1
        kept: list[Any] = [False] * len(problem.limits)
        for _ in range(MOST_ATTEMPTS):
            bands = [
                self._band(*each, stage, growth)
                for each in zip(problem.limits, best.evaluations, kept, strict=True)
            ]
            if not (self._is_small_enough() and self._fits_in_memory(bands)):
                return None
            solved = solve_on_bands(
                problem,
                self._columns,
                bands,
                best.estimate,
                stage.accuracy,
                self._budget,
            )
            if solved is None and self._columns.are_some_held:
                # The held columns may leave the others no room.
                self._columns = self._columns.grown(self._columns.count)
                continue
            if solved is None:
                return None
            found = Guess(solved[0], _evaluate(problem, solved[0].point))
            wrong = _misplaced(problem, bands, found)
            count = sum(map(np.count_nonzero, wrong))
            size = sum(int(chosen.sum()) for _, chosen in bands)
            if stage.may_double and count > size:
                growth *= 2  # So narrow a band let the point run off.
                continue
            best, allowed = found, stage.misplaced * (self._columns.count + 100)
            if count + 5 * self._free_more(solved[1]) <= allowed:
                break
            kept = [
                c | largest(w, size) for (_, c), w in zip(bands, wrong, strict=True)
            ]
        return best

    def _band(
        self, limit: Limit, evaluation: Evaluation, kept: Any, stage: Stage, growth: int
    ) -> tuple[Band, Mask]:
        band = Band(limit.risk, evaluation)
        width = growth * stage.width(limit.risk.tail_count, self._positions(limit))
        # The bands of many levels overlap, and each holds the point for the others.
        width *= min(1.0, (FEW / len(band.above)) ** 0.67)
        return band, band.near(evaluation, int(width) + 1) | kept

    def _free_more(self, prices: Prices) -> int:
        """Free the held columns that would gain by moving. Says how many there were."""
        gains = self._columns.gains(prices)
        count, free = int((gains > 1e-9).sum()), self._columns.count
        if count:
            self._columns = self._columns.grown(min(2 * count, free), -gains)
        return count

    def _positions(self, limit: Limit) -> int:
        return int(self._columns.free[limit.columns].sum())

    def _depth(self, limit: Limit) -> int:
        """How often the scenarios can be thinned and still hint at the optimum."""
        needed = self._positions(limit) / 4 + 100
        return max(0, int(np.log(limit.risk.tail_count / needed) / np.log(THINNING)))

    def _is_small_enough(self) -> bool:
        limits = self._problem.limits
        touching = np.unique(np.concatenate([limit.columns for limit in limits]))
        size = system_size(limits, int(self._columns.free[touching].sum()))
        return size <= LARGEST_SYSTEM

    def _fits_in_memory(self, bands: list[tuple[Band, Mask]]) -> bool:
        cells = 0.0
        for limit, (band, chosen) in zip(self._problem.limits, bands, strict=True):
            risk = band.risk
            rows = np.count_nonzero(chosen) * risk.source.shape[0] / risk.scenario_count
            cells += rows * max(self._positions(limit), risk.source.row_cells)
        return 8 * cells <= self._memory


def system_size(limits: Sequence[Limit], free_positions: int) -> int:
    """The rows of the interior-point method's dense system, but for shared ones."""
    return free_positions + sum(
        len(limit.risk.hinge_form.levels) + 2 for limit in limits
    )


def _coarsened(problem: Problem) -> Problem:
    limits = (
        replace(
            limit,
            risk=replace(limit.risk, measure=limit.risk.hinge_form.coarsened(FEW)),
        )
        if len(limit.risk.hinge_form.levels) > FEW
        else limit
        for limit in problem.limits
    )
    return replace(problem, limits=tuple(limits))


def _thinned(problem: Problem, depths: list[int]) -> Problem:
    limits = (
        replace(limit, risk=limit.risk.thinned(THINNING**depth)) if depth else limit
        for limit, depth in zip(problem.limits, depths, strict=True)
    )
    return replace(problem, limits=tuple(limits))


def _sample_bytes(problem: Problem, depths: list[int]) -> float:
    pairs = zip(problem.limits, depths, strict=True)
    return sum(8 * limit.risk.source.cells / THINNING**d for limit, d in pairs if d)


def _evaluate(problem: Problem, point: Vector) -> list[Evaluation]:
    return [limit.risk.evaluate(limit.positions(point)) for limit in problem.limits]


def _misplaced(
    problem: Problem, bands: list[tuple[Band, Mask]], found: Guess
) -> list[Vector]:
    """The risk that each band loses, or none if that is well within tolerance."""
    (point, thresholds), losses = found.estimate, []
    for i, limit in enumerate(problem.limits):
        lost = bands[i][0].misplaced(found.evaluations[i], thresholds[i])
        allowed = limit.tolerance * limit.scale(point, limit.positions(point))
        losses.append(lost if lost.sum() > allowed / 2 else 0 * lost)
    return losses
