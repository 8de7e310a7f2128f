"""A source that has each row of another several times, each by its own factor."""

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, scaled_rows, sum_by
from pyomo_cvarcut._data.storage.base import Scenarios


class Multiples(Scenarios):
    """Its row ``k * i + j`` is ``factors[i, j]`` times row i, for k factors a row.

    One vector of factors stands for those of every row.
    """

    def __init__(self, source: Scenarios, factors: Vector) -> None:
        self._source, self.factors, self.lazy = source, factors, source.lazy
        self._count = factors.shape[-1]
        self.shape = (source.shape[0] * self._count, source.shape[1])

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
        return np.column_stack([*map(self._of_each, self._source.products(points).T)])

    def rows(self, indices: Indices) -> Matrix:
        own, factors = self.origins(indices)
        return _times(self._source.rows(own), factors)

    def cells_at(self, indices: Indices, columns: Indices) -> Vector:
        own, factors = self.origins(indices)
        return self._source.cells_at(own, columns) * factors[:, None]

    def sample(self) -> tuple[Indices, Matrix]:
        """By the least factor but 0, so that no steep one makes the rest look small."""
        own, rows = self._source.sample()
        sizes = np.where(self.factors != 0, abs(self.factors), np.inf)
        places = np.argmin(sizes if sizes.ndim == 1 else sizes[own], axis=-1)
        indices = self._count * own + places
        return indices, _times(rows.copy(), self.origins(indices)[1])

    def subset(self, indices: Indices) -> Scenarios:
        """They are all the multiples of some rows."""
        own, factors = indices[:: self._count] // self._count, self.factors
        own_factors = factors if factors.ndim == 1 else factors[own]
        return Multiples(self._source.subset(own), own_factors)

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        own, totals = self.on_own_rows(indices, weights)
        if not len(own):
            return np.zeros(self.shape[1])
        return self._source.weighted_sum(own, totals)

    def origins(self, indices: Indices) -> tuple[Indices, Vector]:
        """For each of these rows, the one that it is a multiple of, and its factor."""
        return indices // self._count, self.factors.take(indices % self.factors.size)

    def on_own_rows(self, indices: Indices, weights: Vector) -> tuple[Indices, Vector]:
        """The same weighted sum, of the rows that these are multiples of."""
        own, factors = self.origins(indices)
        totals = sum_by(own, weights * factors)
        return (used := np.flatnonzero(totals)), totals[used]

    def _of_each(self, by_row: Vector) -> Vector:
        multiples = np.empty((len(by_row), self._count))
        for place, factors in enumerate(self.factors.T):
            np.multiply(by_row, factors, out=multiples[:, place])
        return multiples.ravel()


def _times(rows: Matrix, factors: Vector) -> Matrix:
    """Dense rows are changed in place."""
    if isinstance(rows, np.ndarray):
        rows *= factors[:, None]
        return rows
    scaled = sparse.csr_array(scaled_rows(rows, factors), copy=True)
    scaled.eliminate_zeros()
    return scaled
