"""Solves symmetric systems that are dense in a few unknowns and sparse in the rest.

Buy and sell splits, absolute values and balance rows make up the sparse part. It mostly
falls apart into many small components, so eliminating it costs next to nothing, and
what is left is no larger than the unknowns that touch the scenarios.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_cvarcut._arrays import Indices, Mask, Matrix, Vector, row_of_each_entry

Solve = Callable[[Vector], Vector]

#: An unknown that is tied to more others than this would tie those together.
MOST_NEIGHBOURS = 40
#: Eliminating fewer unknowns than this costs more than it saves.
FEWEST_ELIMINATED = 60
#: From this many on, eliminating the dense part's diagonal block first pays.
FEWEST_DIAGONAL = 32


class Elimination:
    """For matrices ``links + diag(d)``, plus a dense block on the unknowns ``kept``.

    ``links`` is symmetric and CSR. ``has_diagonal`` says where d is not next to zero.
    """

    def __init__(self, links: Matrix, must_keep: Mask, has_diagonal: Mask) -> None:
        is_kept = _kept(links, must_keep, has_diagonal)
        self.kept, self._rest = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
        if not len(self._rest):
            self._among_kept = links.tocoo()
            return
        self._among_kept = links[self.kept][:, self.kept].tocoo()
        rest = links[self._rest]
        self._cross = rest[:, self.kept]
        self._cross_t = self._cross.T.tocsr()
        # The diagonal is stored even where it is zero, so that it can be set in place.
        inner = rest[:, self._rest]
        self._own_diagonal = inner.diagonal()
        self._inner = sparse.csc_matrix(
            inner + sparse.diags_array(1 + abs(self._own_diagonal))
        )
        self._diagonal_entries = np.flatnonzero(
            self._inner.indices == row_of_each_entry(self._inner)
        )
        self._pattern, self._colours = _solution_pattern(inner, self._cross)
        count = len(self.kept)
        groups = sparse.csr_array((np.ones(count), (np.arange(count), self._colours)))
        self._grouped = np.asfortranarray((self._cross @ groups).toarray())
        self._entries = (
            row_of_each_entry(self._pattern),
            self._colours[self._pattern.indices],
        )

    @property
    def sparse_cells(self) -> int:
        """How many numbers the elimination of the rest computes."""
        return self._grouped.size + self._pattern.nnz if len(self._rest) else 0

    def factorise(self, block: Vector, diagonal: Vector, apart: Indices) -> Solve:
        """``block`` is overwritten. It is diagonal among its places ``apart``."""
        kept, rest, links = self.kept, self._rest, self._among_kept
        block[links.row, links.col] += links.data
        block.flat[:: len(kept) + 1] += diagonal[kept]
        if not len(rest):
            return dense_solver(block, apart)
        self._inner.data[self._diagonal_entries] = self._own_diagonal + diagonal[rest]
        try:
            inner = splu(self._inner, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        self._pattern.data = inner.solve(self._grouped)[self._entries]
        fill = (self._cross_t @ self._pattern).tocoo()
        block[fill.row, fill.col] -= fill.data
        solve_kept = dense_solver(block, apart)

        def solve(right: Vector) -> Vector:
            solved = np.empty(len(right))
            solved[kept] = solve_kept(
                right[kept] - self._cross_t @ inner.solve(right[rest])
            )
            solved[rest] = inner.solve(right[rest] - self._cross @ solved[kept])
            return solved

        return solve


def _kept(links: Matrix, must_keep: Mask, has_diagonal: Mask) -> Mask:
    """Keep also what has many neighbours, and what would leave the rest singular."""
    is_kept = must_keep | (np.diff(links.indptr) > MOST_NEIGHBOURS)
    if np.count_nonzero(~is_kept) < FEWEST_ELIMINATED:
        return np.ones(len(is_kept), bool)
    pattern = sparse.csr_array(abs(links) + sparse.diags_array(has_diagonal * 1.0))
    pattern.eliminate_zeros()
    while len(rest := np.flatnonzero(~is_kept)) >= FEWEST_ELIMINATED:
        inner = sparse.csr_matrix(pattern[rest][:, rest])
        inner.indices, inner.indptr = (
            inner.indices.astype(np.int32),
            inner.indptr.astype(np.int32),
        )
        is_unmatched = csgraph.maximum_bipartite_matching(inner) < 0
        if not is_unmatched.any():
            return is_kept
        is_kept[rest[is_unmatched]] = True
    return np.ones(len(is_kept), bool)


def _solution_pattern(inner: Matrix, cross: Matrix) -> tuple[Matrix, Indices]:
    """Where ``inverse(inner) @ cross`` is not zero, and a colour for each column.

    Columns of one colour reach no component in common, so one solve serves them all.
    """
    count, labels = csgraph.connected_components(inner, directed=False)
    members = sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    reached = sparse.csr_array(abs(cross).T @ members)
    # A component's next free colour is above all that its columns have taken.
    colours, next_free = np.zeros(cross.shape[1], np.intp), np.zeros(count, np.intp)
    for column in np.argsort(np.diff(reached.indptr), kind="stable").tolist():
        own = reached.indices[reached.indptr[column] : reached.indptr[column + 1]]
        colours[column] = colour = next_free[own].max(initial=0)
        next_free[own] = colour + 1
    return sparse.csr_array(members @ reached.T), colours


def dense_solver(matrix: Vector, diagonal: Indices) -> Solve:
    """A function that solves with the matrix, which is diagonal at the given places."""
    if len(diagonal) < FEWEST_DIAGONAL:
        return _factorised(matrix)
    rest = np.setdiff1d(np.arange(len(matrix)), diagonal)
    pivots, cross = matrix[diagonal, diagonal], matrix[np.ix_(rest, diagonal)]
    solve_rest = _factorised(matrix[np.ix_(rest, rest)] - (cross / pivots) @ cross.T)

    def solve(right: Vector) -> Vector:
        solved = np.empty(len(right))
        solved[rest] = solve_rest(right[rest] - cross @ (right[diagonal] / pivots))
        solved[diagonal] = (right[diagonal] - solved[rest] @ cross) / pivots
        return solved

    return solve


def _factorised(matrix: Vector) -> Solve:
    factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    return lambda right: lapack.dgetrs(factors, pivots, right)[0]
