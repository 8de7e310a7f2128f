"""Scenarios in NumPy arrays of any numeric type, memory maps included."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Sparse, SparseRows, Vector, sum_by
from pyomo_cvarcut._data.storage.base import BLOCK_CELLS, Scenarios, row_blocks
from pyomo_cvarcut._data.storage.meter import current_meter
from pyomo_cvarcut._data.storage.sparse import SparseScenarios
from pyomo_cvarcut._parallel import in_parallel

#: Cells that one thread takes at a time: at least, and at most, so that Ctrl-C gets in.
CELLS_PER_TASK = (2**20, 2**24)
#: The most columns that are kept at hand, as a share of all.
KEPT_SHARE = 0.2


def _tasks(height: int, width: int) -> list[slice]:
    cells = min(max(height * width // 8, CELLS_PER_TASK[0]), CELLS_PER_TASK[1])
    return list(row_blocks(height, width, cells))


def to_csr(rows: Matrix) -> Sparse:
    """``csr_array(rows)``, several times faster than SciPy's route through COO."""
    if sparse.issparse(rows):
        return sparse.csr_array(rows)
    return SparseRows.of(rows).as_csr(rows.shape[1])


def in_memory(rows: Matrix) -> Scenarios:
    """A source for rows that were fetched from another one."""
    return SparseScenarios(rows) if sparse.issparse(rows) else DenseScenarios(rows)


class DenseScenarios(Scenarios):
    """Reads the array in place. Other types than float64 are widened block by block."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = np.asarray(matrix)
        self.shape = (matrix.shape[0], matrix.shape[1])

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self._matrix]

    def product(self, x: Vector) -> Vector:
        return self.products(x)

    def products(self, points: Vector) -> Vector:
        matrix, meter = self._matrix, current_meter()
        values = np.empty((self.shape[0], *points.shape[1:]))
        blas_reads_it = (
            matrix.dtype == np.float64
            and matrix.itemsize in matrix.strides
            and min(matrix.strides) > 0
        )

        # With several points, BLAS is twice as fast on blocks that it need not repack.
        cells = BLOCK_CELLS if points.ndim == 1 else 4 * BLOCK_CELLS // points.shape[1]

        def multiply(task: slice) -> int:
            rows, out = matrix[task], values[task]
            blocks = row_blocks(len(rows), self.shape[1], cells)
            is_one_call = blas_reads_it and points.ndim == 1
            for block in [slice(None)] if is_one_call else blocks:
                part = rows[block] if blas_reads_it else rows[block].astype(np.float64)
                np.matmul(part, points, out=out[block])
            return int(task.stop)

        for done in in_parallel(multiply, _tasks(*self.shape)):
            meter.report(done, self.shape[0])
        return values

    def rows(self, indices: Indices) -> Matrix:
        if self._matrix.flags.f_contiguous:  # As in most DataFrames.
            return self._matrix.T.take(indices, axis=1).T.astype(np.float64, copy=False)
        if len(indices) * self.shape[1] <= BLOCK_CELLS:
            return self._matrix[indices].astype(np.float64, copy=False)
        rows = np.empty((len(indices), self.shape[1]))

        def copy(task: slice) -> None:
            for block in row_blocks(task.stop - task.start, self.shape[1]):
                rows[task][block] = self._matrix[indices[task][block]]

        list(in_parallel(copy, _tasks(*rows.shape)))
        return rows

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        if 4 * len(indices) > self.shape[0] and self._matrix.dtype == np.float64:
            # Reading all rows in place beats picking out that many.
            on_all = sum_by(indices, weights, self.shape[0])
            sums = in_parallel(
                lambda t: on_all[t] @ self._matrix[t], _tasks(*self.shape)
            )
            return np.sum(list(sums), axis=0)
        return super().weighted_sum(indices, weights)


class ColumnScenarios(Scenarios):
    """A DataFrame whose columns lie apart in memory. Joining them would copy it."""

    def __init__(self, columns: Sequence[np.ndarray]) -> None:
        self._columns = list(columns)
        self.shape = (len(columns[0]), len(columns))

    @property
    def arrays(self) -> list[np.ndarray]:
        return self._columns

    def product(self, x: Vector) -> Vector:
        values = np.zeros(self.shape[0])
        for block in row_blocks(self.shape[0], 1, 2**15):
            for column, position in zip(self._columns, x, strict=True):
                values[block] += np.multiply(column[block], position, dtype=np.float64)
            current_meter().report(block.stop, self.shape[0])
        return values

    def rows(self, indices: Indices) -> Matrix:
        transposed = np.empty((self.shape[1], len(indices)))
        for target, column in zip(transposed, self._columns, strict=True):
            target[:] = column[indices]
        return transposed.T

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        return np.array([weights @ column[indices] for column in self._columns])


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
