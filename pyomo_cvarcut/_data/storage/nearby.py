"""Products and sums that are found as corrections of earlier ones."""

from collections.abc import Callable

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector, sum_by
from pyomo_cvarcut._data.storage.dense import DenseScenarios

#: The most columns that are kept at hand, as a share of all.
KEPT_SHARE = 0.2
#: A sum over fewer cells is as quickly read afresh.
MIN_CORRECTED_CELLS = 2**20
#: The weights of a long tail differ by this share from rounding alone.
SAME_WEIGHT = 1e-11


class RunningSum:
    """A weighted sum of rows. From one tail to the next, few of the weights change."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.weights, self._total = np.zeros(shape[0]), np.zeros(shape[1])

    def of(
        self, rows: Indices, weights: Vector, read: Callable[[Indices, Vector], Vector]
    ) -> Vector:
        """``read`` gives such a sum from the matrix."""
        wanted = sum_by(rows, weights, len(self.weights))
        change = wanted - self.weights
        changed = np.flatnonzero(abs(change) > SAME_WEIGHT * abs(wanted))
        if len(changed) >= len(rows):
            used = np.flatnonzero(wanted)  # In order, which is quicker to read.
            self._total, self.weights = read(used, wanted[used]), wanted
        else:
            self._total = self._total + read(changed, change[changed])
            self.weights[changed] = wanted[changed]
        return self._total.copy()


class NearbyScenarios(DenseScenarios):
    """Corrects the product at an anchor by the columns in which a point differs.

    Late in a solve most positions stay at their bounds, so those columns are few. Long
    sums of its rows are corrected too. So its matrix must be a copy that nobody edits.
    """

    def __init__(self, dense: DenseScenarios) -> None:
        super().__init__(dense._matrix)
        self._anchor = np.full(self.shape[1], np.nan)
        self._at_anchor = np.zeros(0)
        self._kept, self._sum = np.zeros(0, np.intp), RunningSum(self.shape)
        self._columns = np.empty((int(KEPT_SHARE * self.shape[1]), self.shape[0]))

    def product(self, x: Vector) -> Vector:
        moved = x != self._anchor
        moved[self._kept] = False
        added = np.flatnonzero(moved)
        first, last = len(self._kept), len(self._kept) + len(added)
        # Picking a column out of the rows reads about eight columns' worth.
        if last > len(self._columns) or 16 * len(added) > len(x):
            self._anchor, self._at_anchor = x.copy(), super().product(x)
            self._kept = self._kept[:0]
            return self._at_anchor.copy()
        self._columns[first:last] = self._matrix.T[added]
        self._kept = np.append(self._kept, added)
        return self._at_anchor + (x - self._anchor)[self._kept] @ self._columns[:last]

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        if len(indices) * self.shape[1] < MIN_CORRECTED_CELLS:
            return super().weighted_sum(indices, weights)
        return self._sum.of(indices, weights, super().weighted_sum)
