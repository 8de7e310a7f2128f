"""Names for the array types used throughout, and small helpers for them."""

import os
from copy import copy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
#: A two-dimensional float64 NumPy array or SciPy CSR array.
Matrix: TypeAlias = Any


class SparseRows(NamedTuple):
    """The arrays of a CSR matrix. SciPy's checks of them outlast a small solve."""

    data: Vector
    indices: Indices
    indptr: Indices

    @classmethod
    def of(cls, matrix: Matrix) -> "SparseRows":
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix)
            return cls(matrix.data, matrix.indices, matrix.indptr)
        height, width = matrix.shape
        kept = np.flatnonzero(matrix != 0)
        pointers = np.searchsorted(kept, np.arange(height + 1) * width)
        return cls(matrix.ravel()[kept], kept % width, pointers)

    @classmethod
    def stack(cls, parts: list[Any]) -> "SparseRows":
        """Each part is one of these or a CSR matrix."""
        counts = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
        data = np.concatenate([part.data for part in parts])
        return cls(data, np.concatenate([p.indices for p in parts]), np.cumsum(counts))

    def as_csr(self, width: int) -> Matrix:
        return sparse.csr_array(tuple(self), (len(self.indptr) - 1, width))


def physical_memory() -> int:
    """Bytes of RAM in this machine, or 16 GiB where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 16 * 2**30


def dense(matrix: Matrix) -> Vector:
    """The matrix as a NumPy array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def power_of_two(size: Any) -> Any:
    """The nearest power of two. Scaling by one rounds nothing."""
    return np.exp2(np.round(np.log2(size)))


def sum_by(places: Indices, values: Vector, length: int = 0) -> Vector:
    """The sum of the values at each place."""
    return np.bincount(places, values, length).astype(np.float64, copy=False)


def uneven_shares(count: int) -> Vector:
    """Positive weights that sum to about 1, so uneven that edits do not cancel."""
    return (2 + np.cos(np.arange(count) ** 2.0)) / max(1, 2 * count)


def ranges(starts: Indices, stops: Indices) -> Indices:
    """``range(start, stop)`` for each pair, end to end."""
    counts = stops - starts
    return np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)


def row_of_each_entry(matrix: Matrix) -> Indices:
    """For a CSR matrix, in the order of its ``data``."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


def scaled_columns(matrix: Matrix, units: Vector) -> Matrix:
    """A CSR matrix with a column for each unit, and multiplied by it."""
    matrix = widened(matrix, len(units))
    matrix.data = matrix.data * units[matrix.indices]
    return matrix


def dense_rows(matrix: Matrix, width: int) -> Vector:
    """A CSR matrix as an array, with empty columns added on the right."""
    rows = np.zeros((matrix.shape[0], width))
    rows[row_of_each_entry(matrix), matrix.indices] = matrix.data
    return rows


def widened(matrix: Matrix, width: int) -> Matrix:
    """A CSR matrix with empty columns added on the right."""
    if matrix.shape[1] == width:
        return copy(matrix)
    shape = (matrix.shape[0], width)
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)
