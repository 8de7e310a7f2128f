"""States limits on risk as sums of hinges, over the columns that are free.

The method's variables y are those columns, and then each limit's thresholds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.interior.band_block import BandBlock
from pyomo_cvarcut._engine.interior.drawdown_sum import DrawdownBlock
from pyomo_cvarcut._engine.interior.hinge_sum import Frame, HingeSum
from pyomo_cvarcut._engine.interior.method import Path
from pyomo_cvarcut._engine.interior.schur import SchurComplement
from pyomo_cvarcut._engine.interior.screening import FreeColumns
from pyomo_cvarcut._engine.interior.system import Point, Solution, System
from pyomo_cvarcut._engine.master.duals import Duals, Multipliers
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit, LimitCheck


class Estimate(NamedTuple):
    """A point of the program, with each limit's losses and thresholds there."""

    point: Vector
    evaluations: list[Evaluation]
    thresholds: list[Vector]

    @classmethod
    def at(
        cls, limits: Sequence[Limit], z: Vector, known: list[Evaluation] | None = None
    ) -> "Estimate":
        """With the values-at-risk as the thresholds."""
        evaluations = known or evaluate(limits, z)
        thresholds = [
            limit.risk.hinge_form.thresholds(each.losses, limit.risk.probabilities)
            for limit, each in zip(limits, evaluations, strict=True)
        ]
        return cls(z, evaluations, thresholds)


Block: TypeAlias = BandBlock | DrawdownBlock


class Relaxation:
    """A problem with a block for each limit. It reuses what it can of one ``before``."""

    def __init__(
        self,
        problem: Problem,
        columns: FreeColumns,
        blocks: list[Block],
        precision: type,
        before: "Relaxation | None" = None,
    ) -> None:
        self.problem, self.columns, self.blocks = problem, columns, blocks
        self.precision, tuning = precision, columns.tuning
        like = before if before is not None and before.columns is columns else None
        self._small: Problem = (
            like._small if like else columns.with_fewer_columns(problem)
        )
        program, limits = self._small.program, self._small.limits
        pairs = zip(blocks, limits, strict=True)
        self.units: Vector = (
            before.units if before else np.array([b.unit(e) for b, e in pairs])
        )
        ends = program.width + np.cumsum([0, *(e.risk.level_count for e in limits)])
        self._places = [np.arange(*ends[i : i + 2]) for i in range(len(blocks))]
        self._sums: list[HingeSum] = [
            like._sums[i]
            if like and like.blocks[i] is block and like.precision is precision
            else block.hinge_sum(
                limits[i], Frame(self.units[i], self._places[i], ends[-1], precision)
            )
            for i, block in enumerate(blocks)
        ]
        if like is not None:
            self.system: System = like.system.with_sums(self._sums)
            self._schur: SchurComplement = like._schur
            return
        endless = np.full(ends[-1] - program.width, np.inf)
        names = np.flatnonzero(np.append(columns.free, endless))
        extended = program.with_columns(-endless, endless)
        self.system = System(extended, self._sums, tuning.elastic_price, names)
        self._schur = SchurComplement(self.system, tuning)

    def has(self, blocks: list[Block], precision: type) -> bool:
        return blocks == self.blocks and precision is self.precision

    def path_from(self, start: Estimate) -> Path:
        point = self.system.starting_point(self._as_y(start))
        return Path(self.system, self._schur, point, self.columns.tuning)

    def path_after(self, last: "Checkpoint") -> Path:
        """It may be of another relaxation, with no columns that this one holds."""
        other, y = last.relaxation.system, self._as_y(last.estimate)
        point = self.system.carried_over(last.point, other, y)
        return Path(
            self.system, self._schur, point, self.columns.tuning, last.gaps[:-1]
        )

    def checkpoint(
        self, path: Path, known: list[Evaluation] | None = None
    ) -> "Checkpoint":
        """At the path's iterate. Unless the losses are ``known``, that takes a pass."""
        y = path.point.y
        z = self.columns.expanded(y[: self._small.program.width])
        thresholds = [
            u * y[own] for u, own in zip(self.units, self._places, strict=True)
        ]
        estimate = Estimate(z, known or evaluate(self.problem.limits, z), thresholds)
        return Checkpoint(self, path.point, path.error, list(path.gaps), estimate)

    def _as_y(self, estimate: Estimate) -> Vector:
        thresholds = map(np.divide, estimate.thresholds, self.units)
        return np.concatenate([estimate.point[self.columns.free], *thresholds])


@dataclass(eq=False)
class Checkpoint:
    """An iterate that was measured on all scenarios, and from which a path can go on."""

    relaxation: Relaxation
    point: Point
    error: float
    gaps: list[float]
    estimate: Estimate

    @property
    def mu(self) -> float:
        return self.gaps[-1] / len(self.point.duals)

    @cached_property
    def _solution(self) -> Solution:
        return self.relaxation.system.solution(self.point)

    @cached_property
    def checks(self) -> list[LimitCheck]:
        z, limits = self.estimate.point, self.relaxation.problem.limits
        pairs = zip(limits, self.estimate.evaluations, strict=True)
        return [limit.judge(z, limit.positions(z), found) for limit, found in pairs]

    @cached_property
    def margins(self) -> Vector:
        """By how much each limit's risk could rise before the method would be misled.

        Its hinges lie above their pieces, so it overstates the risk on the bands.
        """
        limits, units = self.relaxation.problem.limits, self.relaxation.units
        allowed = np.maximum(0.0, units * self._solution.excesses)
        pairs = zip(limits, self.checks, strict=True)
        return allowed + [e.tolerance * c.scale + c.cap - c.risk for e, c in pairs]

    @cached_property
    def gains(self) -> Vector:
        """Per unit, of moving each held column."""
        if not (self.relaxation.columns.are_some_held and self.duals.are_complete):
            return np.zeros(len(self.estimate.point))
        return self.relaxation.columns.gains(self.duals.prices(self.relaxation.problem))

    @cached_property
    def duals(self) -> Duals:
        """They are valid, however rough. Their cuts read the tails' rows."""
        relaxation, found, z = self.relaxation, self._solution, self.estimate.point
        prices = (found.prices / relaxation.units).tolist()
        each = zip(relaxation.blocks, prices, found.hinge_duals, strict=True)
        cuts: list[Multipliers] = [[(p, b.cut(d))] if p else [] for b, p, d in each]
        squares = relaxation.problem.program.squares
        roots = squares.roots(z) if squares else np.zeros(0)
        return Duals(z, found.row_duals, cuts, roots=roots, are_interior=True)


def evaluate(limits: Sequence[Limit], z: Vector) -> list[Evaluation]:
    return [limit.risk.evaluate(limit.positions(z)) for limit in limits]


def dense_size(limits: Sequence[Limit], free_positions: int) -> int:
    """About how many unknowns the Schur complement has in its dense part."""
    return free_positions + sum(e.risk.level_count + 2 for e in limits)
