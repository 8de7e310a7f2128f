"""States limits on risk as sums of hinges, over the columns that are free.

The method's variables y are those columns, and then each limit's thresholds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from pyomo_cvarcut._algorithms.interior.band_block import BandBlock
from pyomo_cvarcut._algorithms.interior.drawdown_sum import DrawdownBlock
from pyomo_cvarcut._algorithms.interior.hinge_sum import Frame, HingeSum
from pyomo_cvarcut._algorithms.interior.method import Path
from pyomo_cvarcut._algorithms.interior.schur import SchurComplement
from pyomo_cvarcut._algorithms.interior.screening import FreeColumns
from pyomo_cvarcut._algorithms.interior.starts import cold_start, warm_start
from pyomo_cvarcut._algorithms.interior.system import Iterate, Solution, System
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._problem.duals import Duals, Multipliers
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit, LimitCheck


class EvaluatedPoint(NamedTuple):
    """A point of the program, with each limit's losses and thresholds there."""

    point: Vector
    evaluations: list[Evaluation]
    thresholds: list[Vector]

    @classmethod
    def at(
        cls, limits: Sequence[Limit], z: Vector, known: list[Evaluation] | None = None
    ) -> "EvaluatedPoint":
        """With the values-at-risk as the thresholds."""
        evaluations = known or evaluate(limits, z)
        thresholds = [
            limit.risk.hinge_form.thresholds(each.losses, limit.risk.probabilities)
            for limit, each in zip(limits, evaluations, strict=True)
        ]
        return cls(z, evaluations, thresholds)


Block: TypeAlias = BandBlock | DrawdownBlock


class Layout(NamedTuple):
    """What a relaxation holds of its problem. There is a block for each limit."""

    columns: FreeColumns
    blocks: list[Block]
    precision: type


class Relaxation:
    """It takes over what it can from one that came ``before``."""

    def __init__(
        self, problem: Problem, layout: Layout, before: "Relaxation | None" = None
    ) -> None:
        self.problem, self.layout, self._tuning = problem, layout, layout.columns.tuning
        columns, blocks, precision = layout
        like = before if before and before.layout.columns is columns else None
        small = like._small if like else columns.with_fewer_columns(problem)
        self._small: Problem = small
        pairs = list(zip(blocks, small.limits, strict=True))
        #: What each limit is divided by.
        self.units: Vector = (
            before.units if before else np.array([b.unit(e) for b, e in pairs])
        )
        counts = (limit.risk.level_count for limit in small.limits)
        ends = small.program.width + np.cumsum([0, *counts])
        self._places = [np.arange(*ends[i : i + 2]) for i in range(len(blocks))]
        self._sums: dict[Block, HingeSum] = {}
        known = like._sums if like and like.layout.precision is precision else {}
        for (block, limit), unit, places in zip(
            pairs, self.units, self._places, strict=True
        ):
            frame = Frame(unit, places, ends[-1], precision)
            self._sums[block] = known.get(block) or block.hinge_sum(limit, frame)
        sums = list(self._sums.values())
        if like is not None:
            self.system: System = like.system.with_sums(sums)
            self._schur: SchurComplement = like._schur
            return
        added = ends[-1] - small.program.width
        program = small.program.with_free_columns(added)
        names = np.flatnonzero(np.append(columns.free, np.ones(added)))
        self.system = System(program, sums, self._tuning.elastic_price, names)
        self._schur = SchurComplement(self.system, self._tuning)

    def path_from(self, start: EvaluatedPoint) -> Path:
        point = cold_start(self.system, self._as_y(start))
        return Path(self.system, self._schur, point, self._tuning)

    def path_after(self, last: "Checkpoint") -> Path:
        """That may be of another relaxation, if it has no columns that this holds."""
        y, other = self._as_y(last.estimate), last.relaxation.system
        point = warm_start(self.system, y, other, last.point)
        return Path(self.system, self._schur, point, self._tuning, last.iterations)

    def checkpoint(
        self, path: Path, known: list[Evaluation] | None = None
    ) -> "Checkpoint":
        """At the path's iterate. Unless the losses are ``known``, that takes a pass."""
        y, pairs = path.point.y, zip(self.units, self._places, strict=True)
        z = self.layout.columns.expanded(y[: self._small.program.width])
        thresholds = [unit * y[places] for unit, places in pairs]
        estimate = EvaluatedPoint(
            z, known or evaluate(self.problem.limits, z), thresholds
        )
        return Checkpoint(self, path.point, path.error, path.iterations, estimate)

    def _as_y(self, estimate: EvaluatedPoint) -> Vector:
        thresholds = map(np.divide, estimate.thresholds, self.units)
        return np.concatenate([estimate.point[self.layout.columns.free], *thresholds])


@dataclass(eq=False)
class Checkpoint:
    """An iterate that was measured on all scenarios. A path can go on from it."""

    relaxation: Relaxation
    point: Iterate
    error: float
    iterations: int
    estimate: EvaluatedPoint

    @property
    def layout(self) -> Layout:
        return self.relaxation.layout

    @property
    def gap(self) -> float:
        return float(self.point.slacks @ self.point.duals)

    @property
    def mu(self) -> float:
        return self.gap / len(self.point.duals)

    @cached_property
    def _solution(self) -> Solution:
        return self.relaxation.system.solution(self.point)

    @cached_property
    def checks(self) -> list[LimitCheck]:
        z, limits = self.estimate.point, self.relaxation.problem.limits
        pairs = zip(limits, self.estimate.evaluations, strict=True)
        return [limit.judge(z, limit.positions(z), found) for limit, found in pairs]

    @property
    def violation(self) -> float:
        return max(check.violation for check in self.checks)

    @cached_property
    def _hidden_excesses(self) -> Vector:
        """For each limit, by how much its risk is higher than the method can see.

        The hinges lie above their pieces, and that margin hides a few missing ones.
        """
        pairs = zip(self.relaxation.problem.limits, self.checks, strict=True)
        excesses = [c.risk - c.cap - e.tolerance * c.scale for e, c in pairs]
        seen = np.maximum(0.0, self._solution.excesses)
        return np.maximum(0.0, excesses / self.relaxation.units - seen)

    @property
    def is_misled(self) -> Mask:
        return self._hidden_excesses > 0

    @property
    def hidden_cost(self) -> float:
        """The hidden excesses, each at its limit's price or at the mean price.

        The higher counts, because a limit may seem slack only for want of hinges.
        """
        prices = self._solution.prices
        return float(np.maximum(prices, prices.mean()) @ self._hidden_excesses)

    @cached_property
    def gains(self) -> Vector:
        """Per unit, of moving each held column."""
        columns = self.layout.columns
        if not columns.are_some_held:
            return np.zeros(len(columns.free))
        return columns.gains(self.duals.prices(self.relaxation.problem))

    @cached_property
    def duals(self) -> Duals:
        """They are valid, however rough. Their cuts read the tails' rows."""
        relaxation, found, z = self.relaxation, self._solution, self.estimate.point
        prices = (found.prices / relaxation.units).tolist()
        cuts: list[Multipliers] = [
            [(price, self._cut(i))] if price else [] for i, price in enumerate(prices)
        ]
        ratios = relaxation.problem.program.ratios(z)
        return Duals(z, found.row_duals, cuts, ratios=ratios, are_interior=True)

    def _cut(self, i: int) -> Cut:
        """The duals of a slack limit's hinges are noise. Its tangent will do then."""
        cut = self.layout.blocks[i].cut(self._solution.hinge_duals[i])
        risk = self.relaxation.problem.limits[i].risk
        return cut or risk.cut(self.estimate.evaluations[i])


def evaluate(limits: Sequence[Limit], z: Vector) -> list[Evaluation]:
    return [limit.risk.evaluate(limit.positions(z)) for limit in limits]


def dense_size(limits: Sequence[Limit], free_positions: int) -> int:
    """About how many unknowns the Schur complement has in its dense part."""
    return free_positions + sum(e.risk.level_count + 2 for e in limits)
