"""Scenarios in a SciPy sparse matrix, which is never made dense."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Matrix, Sparse, Vector
from pyomo_cvarcut._data.storage.base import Scenarios


class SparseScenarios(Scenarios):
    """Shares a float64 CSR matrix. Other formats are converted once."""

    def __init__(self, matrix: Any) -> None:
        """From anything that SciPy makes a CSR array of, even a shape."""
        self._matrix: Sparse = sparse.csr_array(matrix, dtype=np.float64)
        self.shape = self._matrix.shape

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self._matrix.data, self._matrix.indices, self._matrix.indptr]

    @property
    def cells(self) -> int:
        return int(self._matrix.nnz)

    @property
    def row_cells(self) -> float:
        return self.cells / self.shape[0]

    def product(self, x: Vector) -> Vector:
        return self._matrix @ x

    def products(self, points: Vector) -> Vector:
        return self._matrix @ points

    def rows(self, indices: Indices) -> Matrix:
        return self._matrix[indices]

    def columns(self, indices: Indices) -> Matrix:
        return self._matrix[:, indices]

    def filled_rows(self) -> Mask:
        return np.asarray(np.diff(self._matrix.indptr) > 0)

    def without_empty_rows(self, kept: Indices) -> Scenarios:
        matrix = self._matrix  # The entries stay as they are, so they are shared.
        pointers = np.append(matrix.indptr[kept], matrix.indptr[-1:])
        entries = matrix.data, matrix.indices, pointers
        return SparseScenarios(sparse.csr_array(entries, (len(kept), self.shape[1])))

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        return weights @ self.rows(indices)
