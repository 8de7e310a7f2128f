"""A guess at the optimum, from a sequence of ever finer relaxations.

Each *stage* solves on a band around the value-at-risk of the point before: roughly on
ever larger samples of the scenarios, roughly on all of them, and then finely on a
narrow band. A stage repeats, with more hinges and free columns, while many are missing.
Nothing here affects correctness, because the master and the checks come after it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._engine.cost_model import Budget, Overrun
from pyomo_cvarcut._engine.interior.relaxation import (
    BandBlock,
    Estimate,
    dense_size,
    evaluate,
    solve_relaxation,
    touched,
)
from pyomo_cvarcut._engine.interior.screening import FreeColumns
from pyomo_cvarcut._engine.master.band import Band, largest
from pyomo_cvarcut._engine.master.duals import Duals, Multipliers, Prices
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.settings import Settings
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit


class Stage(NamedTuple):
    #: Ranks on each side of the value-at-risk, by tail length and free positions.
    width: Callable[[int, int], float]
    accuracy: float
    #: It repeats while more scenarios than this for each free column are misplaced.
    misplaced_per_column: float = 0.5


def _from_afar(tail: int, free: int) -> float:
    return 3 * max(tail, free) + 100


def _from_sample(tail: int, free: int) -> float:
    """The error in ranks of a sample's optimum grows as this root."""
    return float(3.3 * (tail * (free + 10)) ** 0.5 + 20)


def _from_rough_optimum(tail: int, free: int) -> float:
    """About as many scenarios will tie at the value-at-risk as positions are free."""
    return 1.5 * free + 0.06 * tail + 50


def guess_optimum(
    problem: Problem,
    columns: FreeColumns,
    start: Vector,
    violation: float,
    settings: Settings,
    budget: Budget,
) -> Estimate | None:
    """From a start with about this violation. None if it does not fit, or fails.

    On a band, a position without bounds could run off. So it gets a trust region: a box
    around the start, which grows if the guess ends against it.
    """
    program, is_position = problem.program, np.zeros(len(start), bool)
    is_position[touched(problem.limits)] = True
    is_open = is_position & np.isinf([program.lower, program.upper])
    radius, guess = max(1.0, 3 * abs(start[is_position]).max(initial=0.0)), None
    for _ in range(settings.tuning.max_trust_boxes):
        sides = np.array([start - radius, start + radius])
        lower, upper = np.where(is_open, sides, [program.lower, program.upper])
        boxed = replace(problem, program=replace(program, lower=lower, upper=upper))
        guess = _Stages(columns, settings, budget).run(boxed, start, violation)
        if guess is None or (abs(guess.point - sides)[is_open] > 0.01 * radius).all():
            break
        start, radius = guess.point, 10 * radius
    return guess


class _Stages:
    def __init__(
        self, columns: FreeColumns, settings: Settings, budget: Budget
    ) -> None:
        self._columns, self._budget = columns, budget
        self._tuning, self._memory = settings.tuning, settings.working_memory

    def run(self, problem: Problem, start: Vector, violation: float) -> Estimate | None:
        if not self._fits(problem.limits, []):
            return None
        coarse = replace(problem, limits=tuple(map(self._coarsened, problem.limits)))
        start = self._columns.expanded(start[self._columns.free])
        if (rough := self._rough(coarse, start, violation)) is None:
            return None
        is_coarse = coarse.limits != problem.limits
        if is_coarse:
            rough = Estimate.at(problem.limits, rough.point)
        # The simplex method soon mends a few misplaced scenarios. A QP solver may not.
        is_linear = problem.program.hessian is None
        stage = Stage(_from_rough_optimum, self._tuning.fine_accuracy, 0.02 * is_linear)
        with suppress(Overrun):
            if fine := self._solve_stage(problem, rough, stage):
                return fine
        # Nor does it mind a rough start, if that was made for the same levels.
        return rough if is_linear and not is_coarse else None

    def _rough(self, problem: Problem, z: Vector, violation: float) -> Estimate | None:
        """Solve on ever larger samples of the scenarios, and at last on all."""
        tuning, found = self._tuning, None
        is_close = violation <= tuning.close_violation
        depths = [0 if is_close else self._depth(limit) for limit in problem.limits]
        for depth in range(max(depths), -1, -1):
            strides = [tuning.thinning_factor ** min(depth, own) for own in depths]
            pairs = list(zip(problem.limits, strides, strict=True))
            cells = sum(e.risk.source.cells / n for e, n in pairs if n > 1)
            if 8 * cells > self._memory / 4:
                continue
            limits = tuple(
                replace(limit, risk=limit.risk.thinned(stride)) if stride > 1 else limit
                for limit, stride in pairs
            )
            # Reduced costs mean little unless the stage improves on its start.
            accuracy = min(tuning.rough_accuracy, violation / 10)
            accuracy = tuning.sample_accuracy if depth else accuracy
            stage = Stage(_from_sample if is_close else _from_afar, accuracy)
            sample = Problem(problem.program, limits)
            found = self._solve_stage(sample, Estimate.at(limits, z), stage)
            if found is None:
                return None
            z, is_close = found.point, True
        return found

    def _solve_stage(
        self, problem: Problem, best: Estimate, stage: Stage
    ) -> Estimate | None:
        """Solve on growing bands until few scenarios and columns are misplaced."""
        limits, growth = problem.limits, 1
        kept: Sequence[Mask | bool] = [False] * len(limits)
        for _ in range(self._tuning.max_stage_solves):
            each = zip(limits, best.evaluations, kept, strict=True)
            bands = [self._band(*own, stage, growth) for own in each]
            if not self._fits(limits, bands):
                return None
            if (solved := self._solve(problem, bands, best, stage.accuracy)) is None:
                if not self._columns.are_some_held:
                    return None
                # The held columns may leave the others no room.
                self._columns = self._columns.grown(self._columns.count)
                continue
            found, prices = solved
            lost = _misplaced(limits, bands, found, stage.accuracy)
            count, size = sum(map(np.count_nonzero, lost)), sum(b.size for b in bands)
            if count > size and stage.width is not _from_afar:
                growth *= 2  # So narrow a band let the point run off.
                continue
            best = found
            allowed = stage.misplaced_per_column * (self._columns.count + 100)
            if count + 5 * self._free_gainers(prices) <= allowed:
                break
            pairs = zip(bands, lost, strict=True)
            kept = [band.hinged | largest(own, size) for band, own in pairs]
        return best

    def _solve(
        self, problem: Problem, bands: list[Band], start: Estimate, accuracy: float
    ) -> tuple[Estimate, Prices] | None:
        """Over the free columns. The prices are those of all."""
        columns, tuning = self._columns, self._tuning
        small = columns.with_fewer_columns(problem)
        pairs = zip(small.limits, bands, strict=True)
        blocks = [BandBlock(limit, band, tuning) for limit, band in pairs]
        begin = start.point[columns.free], start.thresholds
        found = solve_relaxation(
            small.program, blocks, *begin, accuracy, tuning, self._budget
        )
        if found is None:
            return None
        z = columns.expanded(found.point)
        each = zip(blocks, found.prices, found.hinge_duals, strict=True)
        slopes: list[Multipliers] = [[(p, block.slope(d))] for block, p, d in each]
        estimate = Estimate(z, evaluate(problem.limits, z), found.thresholds)
        return estimate, Duals(z, found.row_duals, slopes).prices(problem)

    def _band(
        self,
        limit: Limit,
        found: Evaluation,
        kept: Mask | bool,
        stage: Stage,
        growth: int,
    ) -> Band:
        width = growth * stage.width(limit.risk.tail_count, self._free_count(limit))
        # The bands of many levels overlap, and each holds the point for the others.
        levels = limit.risk.level_count
        width *= min(1.0, (self._tuning.max_levels / levels) ** 0.67)
        band = Band.around(limit.risk, found, int(width) + 1)
        band.hinged |= kept
        return band

    def _free_gainers(self, prices: Prices) -> int:
        """Free the held columns that would gain by moving. Says how many there were."""
        gains = self._columns.gains(prices)
        count, free = int((gains > 1e-9).sum()), self._columns.count
        if count:
            self._columns = self._columns.grown(min(2 * count, free), -gains)
        return count

    def _free_count(self, limit: Limit) -> int:
        return int(self._columns.free[limit.columns].sum())

    def _depth(self, limit: Limit) -> int:
        """How often the scenarios can be thinned and still hint at the optimum."""
        spare = limit.risk.tail_count / (self._free_count(limit) / 4 + 100)
        depth = int(np.log(spare) / np.log(self._tuning.thinning_factor))
        return min(max(0, depth), self._tuning.max_samples)

    def _coarsened(self, limit: Limit) -> Limit:
        form, most = limit.risk.hinge_form, self._tuning.max_levels
        if len(form.levels) <= most:
            return limit
        return replace(limit, risk=replace(limit.risk, measure=form.coarsened(most)))

    def _fits(self, limits: Sequence[Limit], bands: list[Band]) -> bool:
        """Whether the dense system is small enough, and the bands fit in memory."""
        cells = 0.0
        for limit, band in zip(limits, bands, strict=False):
            risk = band.risk
            rows = band.size * risk.source.shape[0] / risk.scenario_count
            cells += rows * max(self._free_count(limit), risk.source.row_cells)
        size = dense_size(limits, int(self._columns.free[touched(limits)].sum()))
        return size <= self._tuning.max_dense_unknowns and 8 * cells <= self._memory


def _misplaced(
    limits: Sequence[Limit], bands: list[Band], found: Estimate, accuracy: float
) -> list[Vector]:
    """The risk that each band loses, or none if that does not matter."""
    z, losses = found.point, []
    for i, limit in enumerate(limits):
        lost = bands[i].misplaced(found.evaluations[i], found.thresholds[i])
        check = limit.judge(z, limit.positions(z), found.evaluations[i])
        # Nothing holds a slack limit's threshold at its value-at-risk.
        room = (check.cap - check.risk) / check.scale
        is_slack = room > 2 * max(accuracy, limit.tolerance)
        is_slight = lost.sum() <= limit.tolerance * check.scale / 2
        losses.append(0 * lost if is_slack or is_slight else lost)
    return losses
