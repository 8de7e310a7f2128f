"""The matrix of the interior-point method's Newton system."""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Matrix, Vector, row_of_each_entry, sum_by
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.finish.guess.elimination import (
    MOST_NEIGHBOURS,
    Elimination,
    Solve,
)
from pyomo_cvarcut._engine.finish.guess.hinge_sum import (
    SPARSE_BELOW,
    Eliminated,
    HingeSum,
    gram,
)

REGULARISATION = 1e-12


class NewtonMatrix:
    """Its unknowns are y, then multipliers: of the sums, the equalities, and more.

    An inequality among dense columns adds to their block. One that reaches beyond them
    gets a multiplier instead, which keeps the rest of the matrix sparse and constant.
    """

    def __init__(
        self,
        hessian: Matrix | None,
        equalities: Matrix,
        inequalities: Matrix,
        groups: list[HingeSum],
    ) -> None:
        self._groups, self._width = groups, equalities.shape[1]
        width, count = self._width, len(groups)
        lengths = np.diff(inequalities.indptr)
        self._single = np.flatnonzero(lengths == 1)
        self._single_rows = inequalities[self._single]
        is_dense = np.bincount(inequalities.indices, minlength=width) > MOST_NEIGHBOURS
        for group in groups:
            is_dense[group.columns] = is_dense[group.thresholds] = True
            is_dense |= group.linear != 0
        reaches_out = abs(inequalities) @ ~is_dense > 0
        self._inner = np.flatnonzero((lengths > 1) & ~reaches_out)
        self._outer = np.flatnonzero((lengths > 1) & reaches_out)

        border = equalities
        if len(self._outer):
            border = sparse.vstack([equalities, inequalities[self._outer]], "csr")
        links = _bordered(hessian, border, width + count)
        self._size = size = links.shape[0]
        must_keep, has_diagonal = np.zeros((2, size), bool)
        must_keep[:width], must_keep[width : width + count] = is_dense, True
        has_diagonal[self._single_rows.indices] = True
        has_diagonal[size - len(self._outer) :] = True
        self._elimination = Elimination(links, must_keep, has_diagonal)

        kept = self._elimination.kept
        self._kept_columns = kept[kept < width]
        self._places = np.cumsum(np.isin(np.arange(width), kept)) - 1
        thresholds = np.unique(np.concatenate([group.thresholds for group in groups]))
        self._thresholds = self._places[thresholds]
        rows: Matrix = np.zeros((0, len(self._kept_columns)))
        if len(self._inner):
            rows = inequalities[self._inner][:, self._kept_columns]
        is_filled = rows.size > SPARSE_BELOW * rows.shape[0] * rows.shape[1]
        self._inner_rows = rows.toarray() if is_filled else rows

    @property
    def dense_size(self) -> int:
        return len(self._elimination.kept)

    def cost(self) -> float:
        """Of assembling and factorising it once."""
        blocks = [self._inner_rows, *(group.matrix for group in self._groups)]
        return (
            sum(map(cost_model.gram, blocks))
            + cost_model.factorisation(self.dense_size)
            + cost_model.SPARSE_UNKNOWN * (self._size - self.dense_size)
            + cost_model.SPARSE_CELL * self._elimination.sparse_cells
        )

    def factorise(
        self, plain: Vector, hinges: list[Eliminated], slopes: Vector, softness: Vector
    ) -> Solve:
        """For these weights of the inequalities, and each group's hinges.

        Each sum has a row of ``slopes``, and minus its ``softness`` on the diagonal.
        """
        width, single, count = self._width, self._single_rows, len(self._kept_columns)
        block = np.zeros((self.dense_size, self.dense_size))
        if len(self._inner):
            block[:count, :count] = gram(self._inner_rows, plain[self._inner])
        for each in hinges:
            each.add_curvature(block, self._places)
        sums = slice(count, count + len(slopes))
        block[sums, :count] = slopes[:, self._kept_columns]
        block[:count, sums] = block[sums, :count].T

        diagonal = np.full(self._size, -REGULARISATION)
        on_bounds = plain[self._single] * single.data**2
        diagonal[:width] = REGULARISATION + sum_by(single.indices, on_bounds, width)
        diagonal[width : width + len(softness)] -= softness
        diagonal[self._size - len(self._outer) :] = -1 / plain[self._outer]
        solve = self._elimination.factorise(block, diagonal, self._thresholds)
        padding = np.zeros(len(self._outer))
        return lambda right: solve(np.append(right, padding))[: len(right)]


def _bordered(hessian: Matrix | None, border: Matrix, first: int) -> Matrix:
    """The Hessian, with the border from row ``first`` on and its mirror image."""
    rows, size = first + row_of_each_entry(border), first + border.shape[0]
    parts = [(border.data, rows, border.indices), (border.data, border.indices, rows)]
    if hessian is not None:
        entries = sparse.coo_array(hessian)
        parts.append((entries.data, entries.row, entries.col))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), (size, size))
