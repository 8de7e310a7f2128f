"""Dense scenarios for a run of products at points that differ in few columns."""

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._data.storage.dense import DenseScenarios

#: The most columns that are kept at hand, as a share of all.
KEPT_SHARE = 0.2


class NearbyScenarios(DenseScenarios):
    """Corrects the product at an anchor by the columns in which a point differs.

    Late in a solve most positions stay at their bounds, so those columns are few.
    """

    def __init__(self, dense: DenseScenarios) -> None:
        super().__init__(dense._matrix)
        self._anchor = np.full(self.shape[1], np.nan)
        self._at_anchor = np.zeros(0)
        self._kept = np.zeros(0, np.intp)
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
        self._columns[first:last] = self._matrix.take(added, axis=1).T
        self._kept = np.append(self._kept, added)
        return self._at_anchor + (x - self._anchor)[self._kept] @ self._columns[:last]
