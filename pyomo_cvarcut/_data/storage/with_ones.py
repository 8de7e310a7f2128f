"""A source with a column of ones after its last."""

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Vector
from pyomo_cvarcut._data.alignment import Pairing
from pyomo_cvarcut._data.storage.base import Scenarios


class WithOnes(Scenarios):
    """So an amount that every row gains can be a position."""

    def __init__(self, source: Scenarios) -> None:
        self._source, self.lazy = source, source.lazy
        self.shape = (source.shape[0], source.shape[1] + 1)

    @property
    def cells(self) -> int:
        return self._source.cells + self.shape[0]

    @property
    def row_cells(self) -> float:
        return self._source.row_cells + 1

    def pinned(self, pairing: Pairing) -> Scenarios:
        source = self._source.pinned(pairing)
        return self if source is self._source else WithOnes(source)

    def row_labels(self, known: pd.Index | None) -> pd.Index | None:
        return self._source.row_labels(known)

    def product(self, x: Vector) -> Vector:
        return self._source.product(x[:-1]) + x[-1]

    def rows(self, indices: Indices) -> Matrix:
        return _with_ones(self._source.rows(indices))

    def sample(self) -> tuple[Indices, Matrix]:
        indices, rows = self._source.sample()
        return indices, _with_ones(rows)

    def subset(self, indices: Indices) -> Scenarios:
        return WithOnes(self._source.subset(indices))

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        return np.append(self._source.weighted_sum(indices, weights), weights.sum())


def _with_ones(rows: Matrix) -> Matrix:
    ones = np.ones((rows.shape[0], 1))
    if sparse.issparse(rows):
        return sparse.hstack([rows, sparse.csr_array(ones)], format="csr")
    return np.hstack([rows, ones])
