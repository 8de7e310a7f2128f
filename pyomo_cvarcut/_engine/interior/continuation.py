"""One run of the interior-point method, on bands and columns that move with it.

Every few iterations, a *checkpoint* measures the iterate on all scenarios.

- While the error is large, the iterates roam, and the bands take in what they meet.
- After that, if a band has misled the method or a held column would gain by moving, it
  goes back to the checkpoint before, and on from there with what was missing.
- Otherwise the bands narrow to the scenarios that may still cross a threshold.

The iterate survives each change. A hinge far from its threshold has a dual of about mu
over that distance, where mu is the mean of ``slacks * duals``. So adding or dropping it
changes the residuals by about the duality gap, which the next steps absorb. Compare the
constraint reduction of Tits, Absil and Woessner (2006).
"""

import os  # DEBUG
import time
from collections.abc import Callable

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.interior.band_block import BandBlock
from pyomo_cvarcut._engine.interior.method import Path
from pyomo_cvarcut._engine.interior.relaxation import (
    Block,
    Checkpoint,
    Estimate,
    Relaxation,
    dense_size,
)
from pyomo_cvarcut._engine.interior.screening import FreeColumns
from pyomo_cvarcut._engine.problem import Problem, position_columns
from pyomo_cvarcut._engine.settings import Settings

DEBUG = os.environ.get("DEBUG")  # DEBUG


class RunOff(Exception):
    """The bands were so narrow that the iterates have left them far behind."""


class TooManyHeld(Exception):
    """A new run should start from this point, with these columns."""

    def __init__(self, point: Vector, columns: FreeColumns) -> None:
        self.point, self.columns = point, columns


class Continuation:
    """``watch`` is shown each checkpoint."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        budget: Budget,
        watch: Callable[[Checkpoint], None] | None,
    ) -> None:
        self._problem, self._budget, self._watch = problem, budget, watch
        self._tuning, self._memory = settings.tuning, settings.working_memory

    def run(
        self,
        start: Estimate,
        columns: FreeColumns,
        blocks: list[Block],
        accuracy: float,
    ) -> Checkpoint | None:
        """The optimum or an iterate near it. None if it gets nowhere, or does not fit."""
        tuning, rough = self._tuning, self._tuning.single_precision_accuracy
        if not self._fits(columns, blocks):
            return None
        T = time.perf_counter()  # DEBUG
        precision: type = np.float32 if rough < 1 else np.float64
        relaxation = Relaxation(self._problem, columns, blocks, precision)
        path = relaxation.path_from(start)
        self._budget.require(tuning.min_interior_iterations * path.iteration_cost)
        safe = relaxation.checkpoint(path, start.evaluations)
        for _ in range(tuning.max_checkpoints):
            target = max(accuracy, rough) if precision is np.float32 else accuracy
            here = self._advance(relaxation, path, target)
            is_last = path.has_ended or here.error <= target
            if DEBUG:
                print(
                    f"   {time.perf_counter() - T:6.2f} it {len(here.gaps) - 1} rows {sum(b.size for b in blocks)} cols {columns.count} {precision.__name__[-2:]} err {here.error:.1e} gap {here.gaps[-1]:.1e} viol {max((c.risk - c.cap) / c.scale for c in here.checks):.1e} breach {__import__('pyomo_cvarcut')._engine.gate.breaches(self._problem.program, here.estimate.point).worst:.1e} gain {(here.gains > 1e-9).sum()} {np.maximum(here.gains, 0) @ np.minimum(1, columns.program.upper - columns.program.lower):.1e}",
                    "MISLED" * bool((here.margins < 0).any()),
                    "END" * bool(path.has_ended),
                )  # DEBUG
            is_roaming = here.error > tuning.settled_error and not is_last
            self._check_columns(here)
            wider = self._widened(here, is_roaming)
            if any(
                a is not b
                for a, b, m in zip(wider, blocks, here.margins, strict=True)
                if m < 0
            ):
                blocks = wider
            elif is_roaming:
                blocks, safe = wider, here
            elif here.error > max(tuning.settled_error, accuracy):
                return None
            elif (here.gains > tuning.min_gain).any():
                columns = columns.with_gainers(here.gains)
            elif here.error <= accuracy or (is_last and precision is np.float64):
                return here
            else:
                precision = np.float64 if is_last else precision
                blocks, safe = self._moved(safe, here, path.hinge_share), here
            if safe is here and relaxation.has(blocks, precision):
                continue
            if not self._fits(columns, blocks):
                return None
            relaxation = Relaxation(
                self._problem, columns, blocks, precision, relaxation
            )
            path = relaxation.path_after(safe)
        return None

    def _advance(
        self, relaxation: Relaxation, path: Path, accuracy: float
    ) -> Checkpoint:
        costs = self._tuning.costs
        cost = costs.per_relaxation + sum(
            costs.checkpoint(limit.risk, block.size * isinstance(block, BandBlock))
            for limit, block in zip(
                self._problem.limits, relaxation.blocks, strict=True
            )
        )
        path.advance(accuracy, self._tuning.work_per_checkpoint * cost, self._budget)
        self._budget.spend(cost)
        here = relaxation.checkpoint(path)
        if self._watch is not None:
            self._watch(here)
        return here

    def _check_columns(self, here: Checkpoint) -> None:
        """Many columns cannot join without costing more steps than a fresh start."""
        tuning, columns = self._tuning, here.relaxation.columns
        count = np.count_nonzero(here.gains > tuning.min_gain)
        if count <= tuning.max_joining_share * (columns.count + 100):
            return
        # Early reduced costs are rough, so they must outweigh the gap.
        spans = np.minimum(1.0, columns.program.upper - columns.program.lower)
        is_plain = (
            np.maximum(here.gains, 0.0) @ spans > tuning.plain_gain * here.gaps[-1]
        )
        if is_plain or (
            here.error <= tuning.settled_error and (here.margins >= 0).all()
        ):
            raise TooManyHeld(here.estimate.point, columns.with_gainers(here.gains))

    def _widened(self, here: Checkpoint, is_roaming: bool) -> list[Block]:
        """The bands that have misled, or that roaming iterates are leaving."""
        blocks = list(here.relaxation.blocks)
        most = self._tuning.max_misplaced_share * sum(block.size for block in blocks)
        for i, (block, margin) in enumerate(zip(blocks, here.margins, strict=True)):
            if isinstance(block, BandBlock) and (margin < 0 or is_roaming):
                lost = block.misplaced(found := here.estimate.evaluations[i])
                if (count := np.count_nonzero(lost)) > most:
                    raise RunOff
                if count > (margin >= 0) * self._tuning.min_followed_share * block.size:
                    blocks[i] = block.widened(found, lost, pin=not is_roaming)
        return blocks

    def _moved(
        self, safe: Checkpoint, here: Checkpoint, hinge_share: float
    ) -> list[Block]:
        """Narrower if that saves enough, and with the scenarios that are about to cross.

        The distance to the optimum falls at least as the root of mu. So the last move
        of the losses says how far they have yet to go.
        """
        tuning, blocks = self._tuning, here.relaxation.blocks
        rate = min((here.mu / safe.mu) ** 0.5, tuning.slowest_rate)
        moves = list(
            zip(safe.estimate.evaluations, here.estimate.evaluations, strict=True)
        )
        left, columns = rate / (1 - rate), here.relaxation.columns
        if hinge_share > tuning.min_saved_share:
            narrow = [
                b.narrowed(*move, left) for b, move in zip(blocks, moves, strict=True)
            ]
            kept = self._cells(columns, narrow) / self._cells(columns, blocks)
            blocks = (
                narrow if hinge_share * (1 - kept) > tuning.min_saved_share else blocks
            )
        return [b.ahead(*move, left) for b, move in zip(blocks, moves, strict=True)]

    def _cells(self, columns: FreeColumns, blocks: list[Block]) -> float:
        """Of the blocks' rows."""
        cells = 0.0
        for limit, block in zip(self._problem.limits, blocks, strict=True):
            source, free = limit.risk.source, columns.free[limit.columns].sum()
            rows = block.size * source.shape[0] / limit.risk.scenario_count
            cells += rows * max(free, source.row_cells)
        return cells

    def _fits(self, columns: FreeColumns, blocks: list[Block]) -> bool:
        """Whether the dense system is small enough, and the rows fit in memory."""
        limits = self._problem.limits
        size = dense_size(limits, int(columns.free[position_columns(limits)].sum()))
        fits = 8 * self._cells(columns, blocks) <= self._memory
        return fits and size <= self._tuning.max_dense_unknowns
