"""Quadratic models of a limit's risk for long moves, such as dropping a position.

Unlike the Hessian, they bend along the losses too, as a variance does.
"""

from functools import cached_property

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._data.storage.base import row_blocks
from pyomo_cvarcut._risk.curvature import SPARE_ROWS
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: The covariance is from as many rows as so many multiplications allow.
COVARIANCE_OPERATIONS = 5e9
#: That of all columns is kept, if there are at most so many.
MAX_KEPT_COLUMNS = 2000


class LongMoves:
    """``among`` are places in the limit's columns."""

    def __init__(self, limit: Limit) -> None:
        self._limit, height = limit, limit.risk.source.shape[0]
        most = max(SPARE_ROWS, COVARIANCE_OPERATIONS / max(1, len(limit.columns)) ** 2)
        self._sample = np.arange(0, height, int(np.ceil(height / most)))

    def normal_slopes(self, found: Evaluation) -> Cut:
        """Those of the mean plus the multiple of the deviation that equals the risk."""
        deviations, rate = self._as_if_normal(found)
        weights = (self._limit.risk.measure.shift_rate + rate * deviations) / len(
            deviations
        )
        return self._limit.risk.combine(self._sample, weights)

    def normal_curvature(self, found: Evaluation, among: Indices) -> Vector:
        is_kept = len(self._limit.columns) <= MAX_KEPT_COLUMNS
        covariance = (
            self._kept[np.ix_(among, among)] if is_kept else self._covariance(among)
        )
        return self._as_if_normal(found)[1] * covariance

    def edge_curvature(self, found: Evaluation, among: Indices) -> Vector:
        """From the scenarios at the edge of the tail, if there are enough."""
        risk = self._limit.risk
        if risk.has_curvature:
            rows, weights = risk.bending_rows(found, SPARE_ROWS)
            if len(rows) >= 3 and weights.any():
                return self._scatter(rows, weights, among)
        return self.normal_curvature(found, among)

    def _as_if_normal(self, found: Evaluation) -> tuple[Vector, float]:
        """The sample's losses less their mean, and the tail's over their variance."""
        losses = found.row_losses[self._sample]
        used, weights = self._limit.risk.row_weights(found)
        spread = max(0.0, weights @ (found.row_losses[used] - losses.mean()))
        return losses - losses.mean(), float(spread / (losses.var() or np.inf))

    @cached_property
    def _kept(self) -> Vector:
        return self._covariance(np.arange(len(self._limit.columns)))

    def _covariance(self, among: Indices) -> Vector:
        count = len(self._sample)
        return self._scatter(self._sample, np.full(count, 1 / count), among)

    def _scatter(self, rows: Indices, weights: Vector, among: Indices) -> Vector:
        """The weighted sum of the rows' outer products, about their mean."""
        products, total = np.zeros((len(among),) * 2), np.zeros(len(among))
        for block in row_blocks(len(rows), len(self._limit.columns), 2**20):
            roots = np.sqrt(weights[block])
            moves = self._limit.dense_on_columns(rows[block], among) * roots[:, None]
            products += moves.T @ moves
            total += roots @ moves
        return products - np.outer(total, total) / weights.sum()
