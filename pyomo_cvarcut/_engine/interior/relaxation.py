"""States limits on risk as sums of hinges, and solves a program under them.

The method's variables y are the program's columns, and then each limit's thresholds.
Each limit is divided by a ``unit`` of its own, so that its numbers are about 1.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.interior.hinge_sum import HingeSum, for_products
from pyomo_cvarcut._engine.interior.method import minimise
from pyomo_cvarcut._engine.master.band import Band
from pyomo_cvarcut._engine.problem import Program
from pyomo_cvarcut._engine.tuning import Tuning
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit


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


class Block(Protocol):
    """One limit, or a relaxation of it, in the method's terms."""

    unit: float

    def hinge_sum(self, thresholds: Indices, width: int, precision: type) -> HingeSum:
        """Over a y of this width, with its thresholds at these places."""

    def cut(self, duals: Vector) -> Cut | None:
        """A valid cut from the duals of the sum's rows, at a price of 1."""


class BandBlock:
    """A limit on its band, with ``easing`` more room.

    Each piece becomes a hinge of its own. That overstates the risk only where two rows
    of one scenario both exceed the threshold, which is rare.
    """

    def __init__(
        self, limit: Limit, band: Band, tuning: Tuning, easing: float = 0.0
    ) -> None:
        self._limit, self._band, self._easing = limit, band, easing
        self._max_sparse_density = tuning.max_sparse_density
        self._hinges = band.hinges(band.hinged)
        self._matrix, self._constants = self._hinges.fetch(limit.risk)
        self.unit = limit.loss_size(band.base.cut) or 1.0

    def hinge_sum(self, thresholds: Indices, width: int, precision: type) -> HingeSum:
        limit, hinges, unit = self._limit, self._hinges, self.unit
        base, on_thresholds = self._band.base
        excess, linear = limit.excess(base), np.zeros(width)
        linear[: len(excess.coefficients)] = excess.coefficients / unit
        linear[thresholds] = on_thresholds
        on_z = limit.on_columns(self._matrix, 1 / unit)
        return HingeSum(
            columns=limit.columns,
            matrix=for_products(on_z, self._max_sparse_density, precision),
            thresholds=thresholds[hinges.levels],
            slopes=hinges.slopes,
            constants=(self._matrix @ limit.base + self._constants) / unit,
            weights=hinges.weights[hinges.owners],
            linear=linear,
            upper=(self._easing - excess.constant) / unit,
        )

    def cut(self, duals: Vector) -> Cut | None:
        return self._band.cut_from_duals([(self._hinges, duals)])[0]

    def slope(self, duals: Vector) -> Cut:
        """A stand-in with the gradient of that cut, however rough the duals are."""
        base = self._band.base.cut
        return replace(base, gradient=base.gradient + duals @ self._matrix)


class RelaxedOptimum(NamedTuple):
    """In the limits' own units. Lists have an entry for each block."""

    point: Vector
    thresholds: list[Vector]
    row_duals: Vector
    prices: Vector
    #: At a price of 1.
    hinge_duals: list[Vector]


def solve_relaxation(
    program: Program,
    blocks: Sequence[Block],
    start: Vector,
    thresholds: list[Vector],
    accuracy: float,
    tuning: Tuning,
    budget: Budget,
) -> RelaxedOptimum | None:
    """From a point and each block's thresholds. None if the method fails."""
    ends = program.width + np.cumsum([0, *map(len, thresholds)])
    places = [np.arange(*ends[i : i + 2]) for i in range(len(blocks))]
    units = np.array([block.unit for block in blocks])
    is_rough = accuracy >= tuning.single_precision_accuracy
    sums = [
        block.hinge_sum(own, ends[-1], np.float32 if is_rough else np.float64)
        for block, own in zip(blocks, places, strict=True)
    ]
    endless = np.full(ends[-1] - program.width, np.inf)
    y = np.concatenate([start, *map(np.divide, thresholds, units)])
    extended = program.with_columns(-endless, endless)
    if (found := minimise(extended, sums, y, accuracy, tuning, budget)) is None:
        return None
    return RelaxedOptimum(
        point=found.y[: program.width],
        thresholds=[u * found.y[own] for u, own in zip(units, places, strict=True)],
        row_duals=found.row_duals,
        prices=found.prices / units,
        hinge_duals=list(map(np.divide, found.hinge_duals, found.prices)),
    )


def evaluate(limits: Sequence[Limit], z: Vector) -> list[Evaluation]:
    return [limit.risk.evaluate(limit.positions(z)) for limit in limits]


def touched(limits: Sequence[Limit]) -> Indices:
    """The columns that any of their positions depend on."""
    return np.unique(np.concatenate([limit.columns for limit in limits]))


def dense_size(limits: Sequence[Limit], free_positions: int) -> int:
    """About how many unknowns the Schur complement has in its dense part."""
    return free_positions + sum(e.risk.level_count + 2 for e in limits)
