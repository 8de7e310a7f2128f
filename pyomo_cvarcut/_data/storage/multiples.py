"""A source that has each row of another several times, each by its own factor."""

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, scaled_rows, sum_by
from pyomo_cvarcut._data.storage.base import Scenarios


class Multiples(Scenarios):
    """With k factors, its row ``k * i + j`` is ``factors[j]`` times row i."""

    def __init__(self, source: Scenarios, factors: Vector) -> None:
        self._source, self.factors, self.lazy = source, factors, source.lazy
        self.shape = (source.shape[0] * len(factors), source.shape[1])

    @property
    def cells(self) -> int:
        return self._source.cells + self.shape[0]

    @property
    def row_cells(self) -> float:
        return self._source.row_cells

    def row_labels(self, known: pd.Index | None) -> pd.Index | None:
        return self._source.row_labels(known)

    def product(self, x: Vector) -> Vector:
        return self._of_each(self._source.product(x))

    def products(self, points: Vector) -> Vector:
        return self._of_each(self._source.products(points))

    def rows(self, indices: Indices) -> Matrix:
        own, places = np.divmod(indices, len(self.factors))
        return _times(self._source.rows(own), self.factors[places])

    def cells_at(self, indices: Indices, columns: Indices) -> Vector:
        own, places = np.divmod(indices, len(self.factors))
        return self._source.cells_at(own, columns) * self.factors[places, None]

    def sample(self) -> tuple[Indices, Matrix]:
        """By the least factor but 0, so that no steep one makes the rest look small."""
        indices, rows = self._source.sample()
        place = np.argmin(np.where(self.factors != 0, abs(self.factors), np.inf))
        return len(self.factors) * indices + place, rows * self.factors[place]

    def subset(self, indices: Indices) -> Scenarios:
        """They are all multiples of some rows."""
        count = len(self.factors)
        return Multiples(self._source.subset(indices[::count] // count), self.factors)

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        own, places = np.divmod(indices, len(self.factors))
        totals = sum_by(own, weights * self.factors[places])
        used = np.flatnonzero(totals)
        if not len(used):
            return np.zeros(self.shape[1])
        return self._source.weighted_sum(used, totals[used])

    def _of_each(self, by_row: Vector) -> Vector:
        multiples = np.stack([factor * by_row for factor in self.factors], axis=1)
        return multiples.reshape(-1, *by_row.shape[1:])


def _times(rows: Matrix, factors: Vector) -> Matrix:
    if isinstance(rows, np.ndarray):
        rows *= factors[:, None]
        return rows
    scaled = sparse.csr_array(scaled_rows(rows, factors), copy=True)
    scaled.eliminate_zeros()
    return scaled
