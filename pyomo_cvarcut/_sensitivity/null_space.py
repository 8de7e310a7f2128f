"""The combinations of a matrix's rows that cancel."""

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from pyomo_cvarcut._arrays import Indices, Sparse, largest_entries, row_of_each_entry
from pyomo_cvarcut._data.storage.dense import to_csr

#: A row that is this near to a combination of others is one. Duals are no more exact.
DEPENDENT = 1e-6
ROUNDING = 1e-10
#: A sparse pivot is at least this share of its column's largest entry.
PIVOT_SHARE = 0.1
#: Dense factors are quicker for a matrix with fewer cells, or with more of them filled.
FEW_CELLS, FILLED = 10**5, 0.05


def left_null_space(matrix: Sparse) -> Sparse:
    """A basis of the y with ``y @ matrix = 0``, as columns.

    The matrix has entries of about 1 at most.
    """
    basis = sparse.eye_array(matrix.shape[0], format="csr")
    while True:
        matrix = without_rounding(matrix)
        matrix = matrix[:, np.unique(matrix.indices)]
        rows, columns = _sparse_pivots(matrix)
        if not len(rows):
            return without_rounding(basis @ _by_qr(matrix))
        step = _eliminated(matrix, rows, columns)
        basis, matrix = basis @ step, step.T @ matrix


def _sparse_pivots(matrix: Sparse) -> tuple[Indices, Indices]:
    """Rows and columns that cross in a diagonal, and fill in little (Markowitz)."""
    cells = matrix.shape[0] * matrix.shape[1]
    if cells <= FEW_CELLS or matrix.nnz > FILLED * cells:
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    rows, columns, sizes = row_of_each_entry(matrix), matrix.indices, abs(matrix.data)
    largest = largest_entries(matrix, axis=0).clip(100 * DEPENDENT)
    fills = (np.bincount(rows)[rows] - 1.0) * (np.bincount(columns)[columns] - 1.0)
    fills[sizes < PIVOT_SHARE * largest[columns]] = np.inf
    chosen = np.flatnonzero(fills < 4 * fills.min() + 4)
    # In their own order, each pivot of a chain would give way to the one before it.
    chosen = np.random.default_rng(0).permutation(chosen)
    for lines in (columns, rows):
        chosen = chosen[np.sort(np.unique(lines[chosen], return_index=True)[1])]
    crossings = sparse.coo_array(matrix[rows[chosen]][:, columns[chosen]])
    clashes = np.maximum(crossings.row, crossings.col)[crossings.row != crossings.col]
    chosen = np.delete(chosen, clashes)
    return rows[chosen], columns[chosen]


def _eliminated(matrix: Sparse, rows: Indices, columns: Indices) -> Sparse:
    """The combinations that cancel in these columns."""
    others = np.setdiff1d(np.arange(matrix.shape[0]), rows)
    factors = sparse.diags_array(-1 / matrix[rows][:, columns].diagonal())
    return _in_order(factors @ matrix[others][:, columns].T, rows, others)


def _by_qr(matrix: Sparse) -> Sparse:
    order, multiples = np.arange(matrix.shape[0]), np.zeros((0, matrix.shape[0]))
    if matrix.nnz:
        upper, order = qr(matrix.toarray().T, True, mode="r", pivoting=True)
        rank = np.count_nonzero(abs(upper.diagonal()) > DEPENDENT)
        multiples = upper[:rank, rank:]
        if multiples.size:
            multiples = -solve_triangular(upper[:rank, :rank], multiples)
    independent, others = np.split(order, [len(multiples)])
    multiples[abs(multiples) <= ROUNDING] = 0.0
    return _in_order(to_csr(multiples), independent, others)


def _in_order(multiples: Sparse, rows: Indices, others: Indices) -> Sparse:
    """With the multiples in these rows, and the identity in the others."""
    both = sparse.vstack([multiples, sparse.identity(len(others))], "csr")
    return sparse.csr_array(both)[np.argsort(np.append(rows, others))]


def without_rounding(matrix: Sparse) -> Sparse:
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[abs(matrix.data) <= ROUNDING] = 0.0
    matrix.eliminate_zeros()
    return matrix
