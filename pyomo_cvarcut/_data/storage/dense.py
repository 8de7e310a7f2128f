"""Scenarios in NumPy arrays of any numeric type, memory maps included."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Sparse, SparseRows, Vector, sum_by
from pyomo_cvarcut._data.storage.base import BLOCK_CELLS, Scenarios, row_blocks
from pyomo_cvarcut._data.storage.meter import current_meter
from pyomo_cvarcut._data.storage.sparse import SparseScenarios
from pyomo_cvarcut._parallel import in_parallel

ColumnArrays: TypeAlias = Sequence[np.ndarray] | np.ndarray

#: Cells that one thread takes at a time: at least, and at most, so that Ctrl-C gets in.
CELLS_PER_TASK = (2**20, 2**24)
#: Columns are read one by one in pieces of at most so many rows, which stay in cache.
ROWS_PER_PIECE = 50_000
#: That beats BLAS from so many rows, if at most this share of the positions is held.
LONG_COLUMN, FEW_HELD = 4096, 0.3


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


def _product_by_columns(columns: ColumnArrays, x: Vector) -> Vector:
    """It skips the positions at 0, which in a long-only book are nearly all."""
    height, held = len(columns[0]), np.flatnonzero(x).tolist()
    values, meter = np.zeros(height), current_meter()

    def add_up(rows: slice) -> int:
        total, term = values[rows], np.empty(rows.stop - rows.start)
        for j in held:
            total += np.multiply(columns[j][rows], x[j], out=term, dtype=np.float64)
        return int(rows.stop)

    # An even number of like pieces, so that two cores finish together.
    count = 2 * -(-height // (2 * ROWS_PER_PIECE)) if height > ROWS_PER_PIECE / 2 else 1
    for done in in_parallel(add_up, list(row_blocks(height, 1, -(-height // count)))):
        meter.report(done, height)
    return values


def _rows_by_columns(columns: ColumnArrays, indices: Indices) -> Vector:
    """They stay by column, since turning them would cost as much again."""
    gathered = np.empty((len(columns), len(indices)))

    def gather(task: slice) -> None:
        for j in range(task.start, task.stop):
            gathered[j] = columns[j][indices]

    list(in_parallel(gather, _tasks(*gathered.shape)))
    return gathered.T


class DenseScenarios(Scenarios):
    """Reads the array in place. Other types than float64 are widened block by block."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = np.asarray(matrix)
        self.shape = (matrix.shape[0], matrix.shape[1])

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self._matrix]

    @property
    def _has_long_columns(self) -> bool:
        """As most DataFrames have, which lie in memory column by column."""
        is_by_column = self._matrix.strides[0] == self._matrix.itemsize
        return is_by_column and self.shape[0] >= LONG_COLUMN

    def product(self, x: Vector) -> Vector:
        if self._matrix.size <= BLOCK_CELLS and self._matrix.dtype == np.float64:
            current_meter().report(1, 1)
            return np.asarray(self._matrix @ x)
        if self._has_long_columns and np.count_nonzero(x) <= FEW_HELD * len(x):
            return _product_by_columns(self._matrix.T, x)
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
        if self._has_long_columns and len(indices) >= LONG_COLUMN:
            return _rows_by_columns(self._matrix.T, indices)
        if self._matrix.flags.f_contiguous:
            return self._matrix.T.take(indices, axis=1).T.astype(np.float64, copy=False)
        if len(indices) * self.shape[1] <= BLOCK_CELLS:
            is_by_row = self._matrix.flags.c_contiguous  # Or else take() copies it all.
            found = (
                self._matrix.take(indices, 0) if is_by_row else self._matrix[indices]
            )
            return found.astype(np.float64, copy=False)
        rows = np.empty((len(indices), self.shape[1]))

        def copy(task: slice) -> None:
            for block in row_blocks(task.stop - task.start, self.shape[1]):
                rows[task][block] = self._matrix[indices[task][block]]

        list(in_parallel(copy, _tasks(*rows.shape)))
        return rows

    def cells_at(self, indices: Indices, columns: Indices) -> Vector:
        if 3 * len(columns) > self.shape[1]:
            return super().cells_at(indices, columns)
        return self._matrix[np.ix_(indices, columns)].astype(np.float64, copy=False)

    def columns(self, indices: Indices) -> Matrix:
        matrix = self._matrix  # Unless it is by row, take() would copy it all.
        found = (
            matrix.take(indices, 1) if matrix.flags.c_contiguous else matrix[:, indices]
        )
        return found.astype(np.float64, copy=False)

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        # Reading all rows in place beats picking out many, and far sooner by column.
        is_many = (25 if self._has_long_columns else 4) * len(indices) > self.shape[0]
        if is_many and self._matrix.dtype == np.float64:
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
        return _product_by_columns(self._columns, x)

    def rows(self, indices: Indices) -> Matrix:
        return _rows_by_columns(self._columns, indices)

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        return np.array([weights @ column[indices] for column in self._columns])
