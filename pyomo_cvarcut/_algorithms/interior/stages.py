"""The optimum, by way of ever larger samples of the scenarios.

Each *stage* is one run of ``continuation.py``, on bands around the values-at-risk at
the point of the stage before. Only the last is on all scenarios, and accurate.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pyomo_cvarcut._algorithms.interior.band_block import BandBlock
from pyomo_cvarcut._algorithms.interior.continuation import (
    Continuation,
    OnCheckpoint,
    RunOff,
    TooManyHeld,
)
from pyomo_cvarcut._algorithms.interior.drawdown_sum import DrawdownBlock
from pyomo_cvarcut._algorithms.interior.relaxation import (
    Block,
    Checkpoint,
    EvaluatedPoint,
)
from pyomo_cvarcut._algorithms.interior.screening import FreeColumns
from pyomo_cvarcut._algorithms.master.band import MAX_LEVELS, Band, last_distances
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.cost_model import Budget
from pyomo_cvarcut._problem.problem import Problem, position_columns
from pyomo_cvarcut._risk.fixed_kinks import kinked_share
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: Ranks on each side of the value-at-risk, by tail length and free positions.
Width: TypeAlias = Callable[[float, float], float]
#: Each sample has one in so many of the next one's scenarios, and is solved to this
#: error.
THINNING_FACTOR = 4
SAMPLE_ACCURACY = 2e-2
#: The tail of a sample needs so many losses, plus one for each free position.
MIN_SAMPLE_TAIL = 300.0
#: The factor by which the box around unbounded positions may grow.
MAX_TRUST_RADIUS = 100.0
#: The spare ranks of the bands have at most so many cells.
SPARE_CELLS = 80_000
#: With a quadratic, only so many scenarios tie for each free position.
CURVED_TIES = 0.3
#: Bands that the iterates have run off are widened by this factor.
RUN_OFF_GROWTH = 4


def _from_afar(tail: float, free: float) -> float:
    return 1.5 * max(tail, free) + 100


def _from_sample(tail: float, free: float) -> float:
    """The error in ranks of a sample's optimum grows as this root."""
    return min(_from_afar(tail, free), 3.3 * (tail * (free + 10)) ** 0.5 + 20)


def _at_optimum(tail: float, free: float) -> float:
    """About as many scenarios will tie at the value-at-risk as positions are free."""
    return free + 20


class Stages:
    """``watch`` is shown the checkpoints of the last."""

    def __init__(
        self,
        columns: FreeColumns,
        settings: Settings,
        budget: Budget,
        watch: OnCheckpoint,
    ) -> None:
        self._columns, self._budget, self._watch = columns, budget, watch
        self._settings, self._tuning = settings, settings.tuning

    def optimum(
        self, problem: Problem, z: Vector, is_close: bool, accuracy: float
    ) -> Checkpoint | None:
        """Or an iterate near it. None if the method fails."""
        tuning, width = self._tuning, _from_sample if is_close else _from_afar
        #: For each limit, the share of its scenarios that acts as its tail.
        self._kinked = [kinked_share(e.risk, e.positions(z)) for e in problem.limits]
        coarse = tuple(map(self._coarsened, problem.limits))
        depth, radius = 0 if is_close else tuning.max_samples, 1.0
        while True:
            # Freed columns can make a sample too small, so its depth is found afresh.
            deepest = map(self._depth, coarse, self._kinked)
            depth = max(depths := [min(depth, each) for each in deepest])
            if (limits := self._sample(coarse, depths)) is None:
                depth = 0
                continue
            is_last = limits == problem.limits
            stage = _in_trust_region(Problem(problem.program, limits), z, radius)
            try:
                found = self._run(stage, z, width, accuracy if is_last else None)
            except TooManyHeld as change:
                z, self._columns = change.point, change.columns
                continue
            if found is None:
                if not self._columns.are_some_held:
                    return None
                # They may leave the others no room.
                self._columns = self._columns.grown(self._columns.count)
                continue
            z, self._columns = found.estimate.point, found.layout.columns
            if not is_last:
                coarse = coarse if depth else problem.limits
                depth, width = max(0, depth - 1), _from_sample
                del found, stage, limits  # The sample goes before the next is drawn.
            elif radius < MAX_TRUST_RADIUS and _is_confined(z, stage, problem):
                radius *= 10
            else:
                return found

    def _run(
        self, problem: Problem, z: Vector, width: Width, accuracy: float | None
    ) -> Checkpoint | None:
        """A stage without an accuracy is rough, and is not on the problem itself."""
        columns, limits = self._columns, problem.limits
        start = EvaluatedPoint.at(limits, columns.expanded(z[columns.free]))
        watch = None if accuracy is None else self._watch
        continuation = Continuation(problem, self._settings, self._budget, watch)
        widths, least = self._widths(limits, width), self._widths(limits, _at_optimum)
        while True:
            blocks = list(map(self._block, limits, start.evaluations, widths, least))
            with suppress(RunOff):
                return continuation.run(
                    start, columns, blocks, accuracy or SAMPLE_ACCURACY
                )
            each = zip(limits, widths, start.evaluations, start.thresholds, strict=True)
            widths = [self._wider(*of_limit) for of_limit in each]

    def _wider(
        self, limit: Limit, width: int, found: Evaluation, thresholds: Vector
    ) -> int:
        """Among losses that tie, ranks mean nothing, so the band needs them all."""
        distances = last_distances(limit.risk, found, thresholds)
        distances = distances[distances < np.inf]
        ties = (distances < SAMPLE_ACCURACY * distances.mean()).sum()
        return max(RUN_OFF_GROWTH * width, int(ties))

    def _block(self, limit: Limit, found: Evaluation, width: int, least: int) -> Block:
        if not limit.risk.has_hinges:
            return DrawdownBlock(limit.risk)
        return BandBlock(Band.around(limit.risk, found, width), least)

    def _widths(self, limits: tuple[Limit, ...], width: Width) -> list[int]:
        """Limits on the same positions share the ties, and so do many levels."""
        tuning, columns, widths = self._tuning, self._columns, []
        ties = columns.free * (CURVED_TIES if columns.program.is_curved else 1)
        users = np.zeros(len(ties))
        spare = min(tuning.spare_ranks, SPARE_CELLS // max(1, columns.count))
        spare = 1 + spare // sum(limit.risk.level_count for limit in limits)
        for limit, kinked in zip(limits, self._kinked, strict=True):
            users[limit.columns] += 1
            own = float((ties / np.maximum(users, 1))[limit.columns].sum())
            share = min(1.0, MAX_LEVELS / limit.risk.level_count) ** 0.67
            tail = kinked * limit.risk.tail_count
            widths.append(int(share * width(tail, own)) + spare)
        return widths

    def _sample(
        self, limits: tuple[Limit, ...], depths: list[int]
    ) -> tuple[Limit, ...] | None:
        """None if its copies would take too much memory."""
        strides = (THINNING_FACTOR**depth for depth in depths)
        pairs = list(zip(limits, strides, strict=True))
        cells = sum(e.risk.source.cells / n for e, n in pairs if n > 1)
        if 8 * cells > self._settings.working_memory / 4:
            return None
        return tuple(
            replace(e, risk=e.risk.thinned(n)) if n > 1 else e for e, n in pairs
        )

    def _depth(self, limit: Limit, kinked: float) -> int:
        """How often the scenarios can be thinned and still hint at the optimum."""
        if not limit.risk.has_hinges:
            return 0
        free = self._columns.free[limit.columns].sum()
        spare = kinked * limit.risk.tail_count / (free + MIN_SAMPLE_TAIL)
        return max(0, int(np.log(spare) / np.log(THINNING_FACTOR)))

    def _coarsened(self, limit: Limit) -> Limit:
        form, most = limit.risk.hinge_form, MAX_LEVELS
        if len(form.levels) <= most:
            return limit
        return replace(limit, risk=replace(limit.risk, measure=form.coarsened(most)))


def _in_trust_region(problem: Problem, z: Vector, radius: float) -> Problem:
    """On a band, a position without bounds could run off. So it gets a box around z.

    Within that, it can bring a few times the loss that any position does at z.
    """
    program, is_position = problem.program, position_columns(problem.limits)
    is_open = is_position & np.isinf([program.lower, program.upper])
    sizes = np.max([e.column_sizes / (e.unit or 1.0) for e in problem.limits], axis=0)
    loss = radius * max(1.0, 3 * (sizes * abs(z))[is_position].max(initial=0.0))
    sides = z + np.outer([-loss, loss], 1 / np.maximum(sizes, 1e-6))
    lower, upper = np.where(is_open, sides, [program.lower, program.upper])
    return problem.with_program(lower=lower, upper=upper)


def _is_confined(z: Vector, boxed: Problem, problem: Problem) -> bool:
    """Whether the point lies against a side of the trust region."""
    sides = np.array([boxed.program.lower, boxed.program.upper])
    is_added = sides != [problem.program.lower, problem.program.upper]
    distances = abs(z - sides)
    return bool((is_added & (distances < 0.01 * distances.sum(axis=0))).any())
