"""One run of the interior-point method, on bands and columns that move with it.

Every few iterations, a *checkpoint* measures the iterate on all scenarios.

- If a band has misled the method by much, or a held column would gain by moving, it
  goes back to the checkpoint before, and on from there with what was missing.
- While the error is large, the iterates roam, and the bands take in what they meet.
- Once they have *settled*, the bands narrow to what may still cross a threshold.

The iterate survives each change. A hinge far from its threshold has a dual of about mu
over that distance, where mu is the mean of ``slacks * duals``. So adding or dropping it
changes the residuals by about the duality gap, which the next steps absorb. Compare the
constraint reduction of Tits, Absil and Woessner (2006).
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pyomo_cvarcut._algorithms.interior.band_block import BandBlock, Move
from pyomo_cvarcut._algorithms.interior.method import REFINED_ERROR, Path
from pyomo_cvarcut._algorithms.interior.relaxation import (
    Block,
    Checkpoint,
    EvaluatedPoint,
    Layout,
    Relaxation,
    dense_size,
)
from pyomo_cvarcut._algorithms.interior.screening import MIN_GAIN, FreeColumns
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.cost_model import COSTS, Budget, Overrun
from pyomo_cvarcut._problem.problem import Problem, position_columns
from pyomo_cvarcut._problem.status import GRACE, Stop

#: Is shown each checkpoint.
OnCheckpoint: TypeAlias = Callable[[Checkpoint], None]
#: The bytes for each cell of the bands' rows, and the most dense unknowns.
BYTES_PER_INTERIOR_CELL = 12.0
MAX_DENSE_UNKNOWNS = 4000
#: One run needs at least so many iterations, and gets at most so many checkpoints.
MIN_INTERIOR_ITERATIONS = 20
MAX_CHECKPOINTS = 150
#: The error at which the iterates count as settled.
SETTLED_ERROR = 0.1
#: A point with at most this violation is a better start than the optimum of a sample.
CLOSE_VIOLATION = 1e-2
#: A band follows iterates that misplace this share of its size. At the second share of
#: all bands, the run starts again on wider ones.
MIN_FOLLOWED_SHARE = 0.02
MAX_MISPLACED_SHARE = 0.25
#: Before the iterates have settled, the method goes back only for risk that the bands
#: hid and that costs more than this share of the duality gap.
MAX_HIDDEN_SHARE = 0.5
#: The distance left is taken to shrink at least by this factor between checkpoints.
SLOWEST_RATE = 0.7
#: If more than this share of the free columns would join them, the run starts again.
MAX_JOINING_SHARE = 0.2
#: Before the iterates have settled, it does so only if the gains add up to so many
#: duality gaps, or beyond this violation if this share of the held ones would gain.
SURE_GAIN_IN_GAPS = 5.0
WILD_VIOLATION = 0.5
WILD_GAINER_SHARE = 0.3


class RunOff(Exception):
    """The bands were so narrow that the iterates have left them far behind."""


class TooManyHeld(Exception):
    """A new run should start from this point, with these columns."""

    def __init__(self, point: Vector, columns: FreeColumns) -> None:
        self.point, self.columns = point, columns


class Continuation:
    """Raises ``Overrun`` beyond its budget, or if its rows do not fit in memory."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        budget: Budget,
        watch: OnCheckpoint | None,
    ) -> None:
        self._problem, self._budget, self._watch = problem, budget, watch
        self._tuning, self._memory = settings.tuning, settings.working_memory

    def run(
        self,
        start: EvaluatedPoint,
        columns: FreeColumns,
        blocks: list[Block],
        accuracy: float,
    ) -> Checkpoint | None:
        """The optimum, or an iterate near it. None if the method gets nowhere."""
        tuning = self._tuning
        precision = np.float32 if tuning.single_precision_gap < np.inf else np.float64
        relaxation = self._relaxation(Layout(columns, blocks, precision))
        path = relaxation.path_from(start)
        self._budget.require(MIN_INTERIOR_ITERATIONS * path.iteration_cost)
        safe, best = relaxation.checkpoint(path, start.evaluations), None
        for _ in range(MAX_CHECKPOINTS):
            here = self._advance(relaxation, path, accuracy)
            if (layout := self._completed(here)) is None:
                is_settled = self._is_settled(here)
                is_usable = is_settled or (path.has_ended and self._is_close(here))
                if is_usable and (best is None or here.error < best.error):
                    best = here
                can_go_on = is_settled and here.layout.precision is np.float32
                if here.error <= accuracy or (path.has_ended and not can_go_on):
                    break
                layout, safe = self._moved(safe, here, path), here
            if layout != here.layout:
                relaxation = self._relaxation(layout, relaxation)
                path = relaxation.path_after(safe)
        return best

    def _relaxation(
        self, layout: Layout, before: Relaxation | None = None
    ) -> Relaxation:
        limits = self._problem.limits
        size = dense_size(
            limits, int(layout.columns.free[position_columns(limits)].sum())
        )
        memory = BYTES_PER_INTERIOR_CELL * self._cells(layout)
        if size > MAX_DENSE_UNKNOWNS or memory > self._memory:
            raise Overrun
        return Relaxation(self._problem, layout, before)

    def _advance(
        self, relaxation: Relaxation, path: Path, accuracy: float
    ) -> Checkpoint:
        """So far that the checkpoint is a small part of the work."""
        tuning, (_, blocks, precision) = self._tuning, relaxation.layout
        cost = COSTS.per_relaxation
        for limit, block in zip(self._problem.limits, blocks, strict=True):
            cost += COSTS.checkpoint(limit.risk, block.size)
        until_gap = tuning.single_precision_gap if precision is np.float32 else 0.0
        work, before = tuning.work_per_checkpoint * cost, path.iterations
        try:
            path.advance(accuracy, work, self._budget, until_gap)
        except Stop:  # The last iterate may be the first that is feasible.
            is_lazy = any(limit.risk.source.lazy for limit in self._problem.limits)
            if self._watch is not None and path.iterations > before and not is_lazy:
                with self._budget.clock.extended(GRACE):
                    self._watch(relaxation.checkpoint(path))
            raise
        self._budget.spend(cost)
        here = relaxation.checkpoint(path)
        if self._watch is not None:
            self._watch(here)
        return here

    def _is_settled(self, here: Checkpoint) -> bool:
        return here.error <= SETTLED_ERROR

    def _is_close(self, here: Checkpoint) -> bool:
        """Whether the master can finish from an iterate that never settled.

        A limit at its least reachable risk leaves no interior, so the iterates stall.
        """
        is_close = here.violation <= CLOSE_VIOLATION
        return is_close and not here.layout.columns.are_some_held

    def _completed(self, here: Checkpoint) -> Layout | None:
        """With the columns or the hinges that the method has been missing, if any."""
        layout = here.layout
        if (columns := self._with_gainers(here)) is not None:
            return layout._replace(columns=columns)
        is_slight = here.hidden_cost < MAX_HIDDEN_SHARE * here.gap
        if is_slight and not self._is_settled(here):
            # Among many limits, some band always lacks a hinge. `_moved` will add it.
            return None
        blocks = [
            self._widened(here, i, 0.0) if is_misled else layout.blocks[i]
            for i, is_misled in enumerate(here.is_misled)
        ]
        return None if blocks == layout.blocks else layout._replace(blocks=blocks)

    def _with_gainers(self, here: Checkpoint) -> FreeColumns | None:
        """With the held columns that would gain by moving. None if none is known to.

        Raises ``TooManyHeld`` if a fresh start would take fewer steps than going on.
        """
        columns, gains = here.layout.columns, here.gains
        count = np.count_nonzero(gains > MIN_GAIN)
        are_gains_reliable = self._is_settled(here) and not here.is_misled.any()
        are_many = count > MAX_JOINING_SHARE * (columns.count + 100)
        if self._is_settled(here):
            starts_again = are_many and are_gains_reliable
        else:  # Early reduced costs are rough, so they must far outweigh the gap.
            spans = np.minimum(1.0, columns.program.upper - columns.program.lower)
            starts_again = gains.clip(0) @ spans > SURE_GAIN_IN_GAPS * here.gap
        is_far_off = here.violation > WILD_VIOLATION
        is_far_off &= count > WILD_GAINER_SHARE * np.isfinite(gains).sum()
        if starts_again or (are_many and is_far_off):
            raise TooManyHeld(here.estimate.point, columns.with_gainers(gains))
        return columns.with_gainers(gains) if are_gains_reliable and count else None

    def _moved(self, safe: Checkpoint, here: Checkpoint, path: Path) -> Layout:
        """For the iterates that are to come.

        Once they have settled, their distance to the optimum falls at least as the root
        of mu. So the last move of the losses says how far those have yet to go.
        """
        tuning, (columns, blocks, precision) = self._tuning, here.layout
        if path.has_ended or path.gap <= tuning.single_precision_gap:
            precision = np.float64
        if not self._is_settled(here):
            shares = np.where(here.is_misled, 0.0, MIN_FOLLOWED_SHARE)
            blocks = [self._widened(here, i, share) for i, share in enumerate(shares)]
            return Layout(columns, blocks, precision)
        if here.error <= REFINED_ERROR:  # Too few steps are left to gain.
            return Layout(columns, blocks, np.float64)
        rate = min((here.mu / safe.mu) ** 0.5, SLOWEST_RATE)
        moves = [
            Move(before, found, rate / (1 - rate))
            for before, found in zip(
                safe.estimate.evaluations, here.estimate.evaluations, strict=True
            )
        ]
        if path.hinge_share > tuning.min_saved_share:
            narrow = [b.narrowed(move) for b, move in zip(blocks, moves, strict=True)]
            cells = self._cells(Layout(columns, narrow, precision))
            kept = cells / self._cells(here.layout)
            if path.hinge_share * (1 - kept) > tuning.min_saved_share:
                blocks = narrow
        blocks = [block.ahead(move) for block, move in zip(blocks, moves, strict=True)]
        return Layout(columns, blocks, precision)

    def _widened(self, here: Checkpoint, i: int, share: float) -> Block:
        """Block i, which is wider if it misplaces more than this share of its size."""
        blocks, found = here.layout.blocks, here.estimate.evaluations[i]
        if not isinstance(block := blocks[i], BandBlock):
            return block
        lost = block.misplaced(found)
        if here.is_misled[i] and not lost.any():  # The hinge at a VaR may be missing.
            lost = block.band.misplaced(found, here.estimate.thresholds[i])
        count = np.count_nonzero(lost)
        if count > MAX_MISPLACED_SHARE * sum(each.size for each in blocks):
            raise RunOff
        if count <= share * block.size:
            return block
        return block.widened(found, lost, pin=self._is_settled(here))

    def _cells(self, layout: Layout) -> float:
        """Of the blocks' rows."""
        cells = 0.0
        for limit, block in zip(self._problem.limits, layout.blocks, strict=True):
            source, free = limit.risk.source, layout.columns.free[limit.columns].sum()
            rows = block.size * source.shape[0] / limit.risk.scenario_count
            cells += rows * max(free, source.row_cells)
        return cells
