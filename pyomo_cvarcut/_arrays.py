"""Names for the array types used throughout, and small helpers for them."""

import os
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.signedinteger[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = sparse.csr_array
#: Two-dimensional, and of float64.
Matrix: TypeAlias = Vector | Sparse


class Affine(NamedTuple):
    """``matrix @ z + constants``, with a CSR matrix."""

    matrix: Sparse
    constants: Vector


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

    def as_csr(self, width: int) -> Sparse:
        return sparse.csr_array(tuple(self), (len(self.indptr) - 1, width))


def physical_memory() -> int:
    """Bytes of RAM in this machine, or 16 GiB where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 16 * 2**30


def dense(matrix: Matrix) -> Vector:
    """The matrix as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def absolute(matrix: Matrix) -> Matrix:
    return np.abs(matrix) if isinstance(matrix, np.ndarray) else abs(matrix)


def stacked(parts: Sequence[Matrix]) -> Matrix:
    """One above the other, and sparse if any part is."""
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([sparse.csr_array(part) for part in parts], "csr")
    return np.vstack([dense(part) for part in parts])


def power_of_two(size: Any) -> Any:
    """The nearest power of two. Scaling by one rounds nothing."""
    return np.exp2(np.round(np.log2(size)))


def sum_by(places: Indices, values: Vector, length: int = 0) -> Vector:
    """The sum of the values at each place."""
    return np.bincount(places, values, length).astype(np.float64, copy=False)


def components(starts: Indices, ends: Indices, nodes: int) -> Indices:
    """Each node's connected component, in the graph with these edges."""
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (nodes, nodes))
    return np.asarray(connected_components(graph, directed=False)[1], np.intp)


def uneven_shares(count: int) -> Vector:
    """Positive weights that sum to about 1, so uneven that edits do not cancel."""
    return (2 + np.cos(np.arange(count) ** 2.0)) / max(1, 2 * count)


def ranges(starts: Indices, stops: Indices) -> Indices:
    """``range(start, stop)`` for each pair, end to end."""
    counts = stops - starts
    return np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)


def row_of_each_entry(matrix: Sparse | SparseRows) -> Indices:
    """For a CSR matrix, in the order of its ``data``."""
    pointers = matrix.indptr
    return np.arange(len(pointers) - 1).repeat(pointers[1:] - pointers[:-1])


def weighted_rows(weights: Vector, matrix: Sparse) -> Vector:
    """``weights @ matrix``, for which SciPy would make a transpose each time."""
    terms = weights[row_of_each_entry(matrix)] * matrix.data
    return sum_by(matrix.indices, terms, matrix.shape[1])


def largest_entries(matrix: Sparse, axis: int = 1) -> Vector:
    """The size of the largest entry in each row of a CSR matrix, or in each column."""
    largest = np.zeros(matrix.shape[1 - axis])
    places = row_of_each_entry(matrix) if axis else matrix.indices
    np.maximum.at(largest, places, abs(matrix.data))
    return largest


def scaled_columns(matrix: Sparse, units: Vector | Mask) -> Sparse:
    """A CSR matrix with a column for each unit, and multiplied by it."""
    matrix = widened(matrix, len(units))
    matrix.data = matrix.data * units[matrix.indices]
    return matrix


def scaled_rows(matrix: Sparse, factors: Vector) -> Sparse:
    """A CSR matrix with each row multiplied by its factor."""
    matrix = widened(matrix, matrix.shape[1])
    matrix.data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return matrix


def dense_rows(matrix: Sparse, width: int) -> Vector:
    """A CSR matrix as an array, with empty columns added on the right."""
    rows = np.zeros((matrix.shape[0], width))
    rows[row_of_each_entry(matrix), matrix.indices] = matrix.data
    return rows


def widened(matrix: Sparse, width: int) -> Sparse:
    """A CSR matrix with empty columns added on the right. It shares the arrays."""
    matrix.sum_duplicates()  # Or else SciPy may reorder them for one of the two.
    if matrix.shape[1] == width:
        return copy(matrix)
    shape = (matrix.shape[0], width)
    wider = sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)
    wider.has_canonical_format = True
    return wider
