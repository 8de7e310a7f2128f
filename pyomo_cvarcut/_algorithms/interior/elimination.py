"""Solves symmetric systems that are dense in a few unknowns and sparse in the rest.

With the unknowns split into those that are ``kept`` and the ``rest``, the system

    | block   cross' |
    | cross   inner  |

comes down to one with ``block - cross' inverse(inner) cross``. Buy and sell splits,
absolute values and balance rows make up ``inner``. It mostly falls apart into small
components, so that product is sparse and costs next to nothing.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector, row_of_each_entry

Solve = Callable[[Vector], Vector]
#: An unknown with more neighbours is not eliminated, since that would join them.
MAX_ELIMINATED_NEIGHBOURS = 40


class Elimination:
    """For matrices ``links + diag(d)``, plus a dense block on the unknowns ``kept``.

    ``links`` is symmetric and CSR. ``has_diagonal`` says where d is not next to zero.
    """

    def __init__(
        self, links: Sparse, must_keep: Mask, has_diagonal: Mask, tuning: Tuning
    ) -> None:
        is_kept = _kept(links, must_keep, has_diagonal, tuning)
        self.kept, self._rest = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
        self.set_links(links)
        if not len(self._rest):
            return
        self._pattern, colours = _solution_pattern(self._inner, self._cross)
        count = len(self.kept)
        self._groups = sparse.csr_array((np.ones(count), (np.arange(count), colours)))
        self._entries = row_of_each_entry(self._pattern), colours[self._pattern.indices]

    def set_links(self, links: Sparse) -> None:
        """Other values, in no other places than those of the first."""
        self._grouped: Vector | None = None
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
        self._inner = (inner + sparse.diags_array(1 + abs(self._own_diagonal))).tocsc()
        columns = row_of_each_entry(self._inner.T)
        self._diagonal_entries = np.flatnonzero(self._inner.indices == columns)

    @property
    def sparse_cells(self) -> int:
        """How many numbers the elimination of the rest computes."""
        if not len(self._rest):
            return 0
        return len(self._rest) * self._groups.shape[1] + self._pattern.nnz

    def factorise(self, block: Vector, diagonal: Vector, definite: int) -> Solve:
        """``block`` is overwritten. So many of its first unknowns have curvature."""
        kept, rest, links = self.kept, self._rest, self._among_kept
        block[links.row, links.col] += links.data
        block.flat[:: len(kept) + 1] += diagonal[kept]
        if not len(rest):
            return _factorised(block, definite)
        self._inner.data[self._diagonal_entries] = self._own_diagonal + diagonal[rest]
        try:
            inner = splu(self._inner, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        if self._grouped is None:
            self._grouped = np.asfortranarray((self._cross @ self._groups).toarray())
        self._pattern.data = inner.solve(self._grouped)[self._entries]
        fill = (self._cross_t @ self._pattern).tocoo()
        block[fill.row, fill.col] -= fill.data
        solve_kept = _factorised(block, definite)

        def solve(right: Vector) -> Vector:
            solved = np.empty(len(right))
            reduced = right[kept] - self._cross_t @ inner.solve(right[rest])
            solved[kept] = solve_kept(reduced)
            solved[rest] = inner.solve(right[rest] - self._cross @ solved[kept])
            return solved

        return solve


def _kept(links: Sparse, must_keep: Mask, has_diagonal: Mask, tuning: Tuning) -> Mask:
    """Keep also what has many neighbours, and what would leave the rest singular."""
    is_kept = must_keep | (np.diff(links.indptr) > MAX_ELIMINATED_NEIGHBOURS)
    if np.count_nonzero(~is_kept) < tuning.min_eliminated_unknowns:
        return np.ones(len(is_kept), bool)
    pattern = sparse.csr_array(abs(links) + sparse.diags_array(has_diagonal * 1.0))
    pattern.eliminate_zeros()
    while len(rest := np.flatnonzero(~is_kept)) >= tuning.min_eliminated_unknowns:
        inner = sparse.csr_matrix(pattern[rest][:, rest])
        inner.indices = inner.indices.astype(np.int32)
        inner.indptr = inner.indptr.astype(np.int32)
        is_unmatched = csgraph.maximum_bipartite_matching(inner) < 0
        if not is_unmatched.any():
            return is_kept
        is_kept[rest[is_unmatched]] = True
    return np.ones(len(is_kept), bool)


def _solution_pattern(inner: Sparse, cross: Sparse) -> tuple[Sparse, Indices]:
    """Where ``inverse(inner) @ cross`` is not zero, and a colour for each column.

    Columns of one colour reach no component in common, so one solve serves them all
    (Curtis, Powell and Reid, 1974).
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


def _factorised(matrix: Vector, definite: int) -> Solve:
    """So many leading unknowns should have a positive definite block.

    Cholesky's factors of that take half the work of LU, which is left with the rest.
    """
    if definite:
        lead, rest = slice(definite), slice(definite, None)
        root, failed = lapack.dpotrf(matrix[lead, lead].T, lower=True, clean=False)
    if not definite or failed:
        factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        return lambda right: lapack.dgetrs(factors, pivots, right)[0]
    border = lapack.dtrtrs(root, matrix[lead, rest], lower=True)[0]
    solve_rest = _factorised(matrix[rest, rest] - border.T @ border, 0)

    def solve(right: Vector) -> Vector:
        half = blas.dtrsv(root, right[lead], lower=True)
        of_rest = solve_rest(right[rest] - half @ border)
        of_lead = blas.dtrsv(root, half - border @ of_rest, lower=True, trans=True)
        return np.append(of_lead, of_rest)

    return solve
