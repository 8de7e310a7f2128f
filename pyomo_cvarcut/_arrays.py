"""Names for the array types used throughout, and small helpers for them."""

import os
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
#: A two-dimensional float64 NumPy array or SciPy CSR array.
Matrix: TypeAlias = Any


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


def widened(matrix: Matrix, width: int) -> Matrix:
    """A CSR matrix with empty columns added on the right."""
    shape = (matrix.shape[0], width)
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)
