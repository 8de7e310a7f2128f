"""Assembles and factorises the Schur complement: equation (2) of ``method.py``.

Its unknowns are dy, dp and dl. The *dense* columns are the positions, the thresholds
and any that are in many rows. Each row of G enters in one of three ways:

    a bound            adds its D to the diagonal;
    an *inner* row     has only dense columns, and adds to their block;
    an *outer* row     keeps its multiplier as one more unknown, with -1 / D on the
                       diagonal. That leaves the other columns sparse.
"""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Matrix, Sparse, Vector, row_of_each_entry, sum_by
from pyomo_cvarcut._engine.interior.elimination import Elimination, Solve
from pyomo_cvarcut._engine.interior.hinge_sum import Eliminated, for_products, gram
from pyomo_cvarcut._engine.interior.system import System
from pyomo_cvarcut._engine.tuning import Tuning


class SchurComplement:
    def __init__(self, system: System, tuning: Tuning) -> None:
        G, sums, width = system.G, system.hinge_sums, system.program.width
        self._sums, self._width, self._tuning = sums, width, tuning
        lengths = np.diff(G.indptr)
        self._bounds = np.flatnonzero(lengths == 1)
        self._bound_rows = G[self._bounds]
        neighbours = np.bincount(G.indices, minlength=width)
        is_dense = neighbours > tuning.max_eliminated_neighbours
        for each in sums:
            is_dense[each.columns] = is_dense[each.thresholds] = True
            is_dense |= each.linear != 0
        is_outer = abs(G) @ ~is_dense > 0
        self._inner = np.flatnonzero((lengths > 1) & ~is_outer)
        self._outer = np.flatnonzero((lengths > 1) & is_outer)

        border = system.E
        if len(self._outer):
            border = sparse.vstack([border, G[self._outer]], "csr")
        constant = _bordered(system.program.hessian, border, width + len(sums))
        self._size = size = constant.shape[0]
        must_keep, has_diagonal = np.zeros((2, size), bool)
        must_keep[:width], must_keep[width : width + len(sums)] = is_dense, True
        has_diagonal[self._bound_rows.indices] = True
        has_diagonal[size - len(self._outer) :] = True
        self._elimination = Elimination(constant, must_keep, has_diagonal, tuning)

        kept = self._elimination.kept
        self._kept_columns = kept[kept < width]
        #: Of each kept column in the dense block.
        self._places = np.cumsum(np.isin(np.arange(width), kept)) - 1
        self._inner_rows: Matrix = np.zeros((0, len(self._kept_columns)))
        if len(self._inner):
            rows = G[self._inner][:, self._kept_columns]
            self._inner_rows = for_products(rows, tuning.max_sparse_density)

    @property
    def dense_size(self) -> int:
        return len(self._elimination.kept)

    def iteration_cost(self) -> float:
        costs, dense = self._tuning.costs, self.dense_size
        return (
            costs.iteration(len(self._sums), dense, self._size - dense)
            + costs.gram(self._inner_rows)
            + sum(each.iteration_cost(costs) for each in self._sums)
            + costs.per_sparse_cell * self._elimination.sparse_cells
        )

    def factorise(
        self, D_plain: Vector, hinges: list[Eliminated], s: Vector, sigma: Vector
    ) -> Solve:
        """``hinges`` give C. Each sum has a row of s and an entry of sigma."""
        width, bounds, count = self._width, self._bound_rows, len(self._kept_columns)
        block = np.zeros((self.dense_size, self.dense_size))
        if len(self._inner):
            block[:count, :count] = gram(self._inner_rows, D_plain[self._inner])
        for each in hinges:
            each.add_curvature(block, self._places)
        sums = slice(count, count + len(s))
        block[sums, :count] = s[:, self._kept_columns]
        block[:count, sums] = block[sums, :count].T

        regularisation = self._tuning.regularisation
        diagonal = np.full(self._size, -regularisation)
        of_bounds = D_plain[self._bounds] * bounds.data**2
        diagonal[:width] = regularisation + sum_by(bounds.indices, of_bounds, width)
        diagonal[width : width + len(sigma)] -= sigma
        diagonal[self._size - len(self._outer) :] = -1 / D_plain[self._outer]
        solve = self._elimination.factorise(block, diagonal)
        padding = np.zeros(len(self._outer))
        return lambda right: solve(np.append(right, padding))[: len(right)]


def _bordered(hessian: Sparse | None, border: Sparse, first: int) -> Sparse:
    """The Hessian, with the border from row ``first`` on and its mirror image."""
    rows, size = first + row_of_each_entry(border), first + border.shape[0]
    parts = [(border.data, rows, border.indices), (border.data, border.indices, rows)]
    if hessian is not None:
        entries = sparse.coo_array(hessian)
        parts.append((entries.data, entries.row, entries.col))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), (size, size))
