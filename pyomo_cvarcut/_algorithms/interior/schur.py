"""Assembles and factorises the Schur complement: equation (2) of ``newton.py``.

Its unknowns are dy, dp and dl. The *dense* columns are the positions, the thresholds
and any that are in many rows. A row f of J adds ``D f' f``, and so does the Hessian
of each convex term. Such a row enters in one of three ways:

    a bound            adds its D to the diagonal;
    an *inner* row     has only dense columns, and adds to their block;
    an *outer* row     keeps its multiplier as one more unknown, with -1 / D on the
                       diagonal. That leaves the other columns sparse.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.interior.elimination import (
    MAX_ELIMINATED_NEIGHBOURS,
    Elimination,
    Solve,
)
from pyomo_cvarcut._algorithms.interior.hinge_sum import (
    Eliminated,
    for_products,
    gram,
    square_block,
)
from pyomo_cvarcut._algorithms.interior.system import System
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import (
    Indices,
    Matrix,
    Sparse,
    Vector,
    row_of_each_entry,
    sum_by,
)
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE

#: Added to the diagonal.
REGULARISATION = 1e-12


class SchurComplement:
    """It serves every system with this one's program, whatever their hinges."""

    def __init__(self, system: System, tuning: Tuning) -> None:
        sums, width = system.hinge_sums, system.program.width
        most = MAX_ELIMINATED_NEIGHBOURS
        self._width, self._sum_count, self._tuning = width, len(sums), tuning
        self._E, rows, terms = system.E, system.G, system.terms
        #: Whether the rows, and not only their D, differ from point to point.
        self._do_rows_change = system.has_curved_rows
        if terms is not None:  # Wherever J or a Hessian can have an entry.
            sizes = replace(terms, matrix=abs(terms.matrix))
            slopes = sizes.combined(np.ones(2 * len(terms)), len(system.g))[0]
            hessians = terms.arguments
            if terms.is_perspective.any():
                self._do_rows_change, hessians = True, sizes.arguments + sizes.divisors
            rows = abs(rows) + slopes[:OBJECTIVE] if system.has_curved_rows else rows
            rows = sparse.vstack([rows, hessians], "csr")
        self._hessian, is_full, self._full_hessian = _split(
            system.program.hessian, most
        )
        is_dense = np.bincount(rows.indices, minlength=width) > most
        is_dense[is_full] = True
        for each in sums:
            is_dense[each.columns] = is_dense[each.thresholds] = True
            is_dense |= each.linear != 0
        lengths, is_outer = np.diff(rows.indptr), abs(rows) @ ~is_dense > 0
        if terms is not None:  # Added to the block, its D would swamp the rest.
            is_outer[terms.owners[terms.owners != OBJECTIVE]] = True
        self._bounds = np.flatnonzero(lengths == 1)
        self._inner = np.flatnonzero((lengths > 1) & ~is_outer)
        self._outer = np.flatnonzero((lengths > 1) & is_outer)

        #: Those of J. Their duals' changes are the last unknowns.
        self.outer_rows = self._outer[self._outer < len(system.g)]

        links = self._links(rows)
        self._size = size = links.shape[0]
        must_keep, has_diagonal = np.zeros((2, size), bool)
        must_keep[:width], must_keep[width : width + len(sums)] = is_dense, True
        has_diagonal[rows[self._bounds].indices] = True
        has_diagonal[size - len(self._outer) :] = True
        self._elimination = Elimination(links, must_keep, has_diagonal, tuning)

        kept = self._elimination.kept
        self._kept_columns = kept[kept < width]
        #: Of each kept column in the dense block.
        self._places = np.cumsum(np.isin(np.arange(width), kept)) - 1
        self._full_places = square_block(self._places[is_full])
        is_curved = np.zeros(width, bool)
        for each in sums:
            is_curved[each.columns] = True
        leading = int(np.argmin(np.append(is_curved[self._kept_columns], False)))
        self._definite = leading if leading >= tuning.min_cholesky_unknowns else 0
        self._take(rows)

    @property
    def dense_size(self) -> int:
        return len(self._elimination.kept)

    def factorisation_cost(self) -> float:
        """But for the hinges' curvature."""
        dense = self.dense_size
        return (
            COSTS.iteration(self._sum_count, dense, self._size - dense)
            + COSTS.gram(self._inner_rows)
            + COSTS.per_sparse_cell * self._elimination.sparse_cells
        )

    def solve_cost(self) -> float:
        dense = self.dense_size
        return COSTS.newton_solve(self._sum_count, dense, self._size - dense)

    def factorise(
        self,
        J: Sparse,
        slacks: Vector,
        duals: Vector,
        hessians: tuple[Sparse, Vector] | None,
        hinges: list[Eliminated],
        s: Vector,
        sigma: Vector,
    ) -> Solve:
        """The slacks and duals are J's, and ``hessians`` the terms' rows and their D.

        ``hinges`` give C, and s has a row for each.
        """
        D = duals / slacks
        if hessians is not None:
            D = np.append(D, hessians[1])
        if hessians is not None and self._do_rows_change:
            rows = sparse.vstack([J, hessians[0]], "csr")
            self._elimination.set_links(self._links(rows))
            self._take(rows)
        width, bounds, count = self._width, self._bound_rows, len(self._kept_columns)
        block = np.zeros((self.dense_size, self.dense_size))
        block[self._full_places] = self._full_hessian
        if len(self._inner):
            block[:count, :count] += gram(self._inner_rows, D[self._inner])
        for each in hinges:
            each.add_curvature(block, self._places)
        sums = slice(count, count + len(s))
        block[sums, :count] = s[:, self._kept_columns]
        block[:count, sums] = block[sums, :count].T

        regularisation = REGULARISATION
        diagonal = np.full(self._size, -regularisation)
        of_bounds = D[self._bounds][row_of_each_entry(bounds)] * bounds.data**2
        diagonal[:width] = regularisation + sum_by(bounds.indices, of_bounds, width)
        diagonal[width : width + len(sigma)] -= sigma
        diagonal[self._size - len(self._outer) :] = -1 / D[self._outer]
        solve = self._elimination.factorise(block, diagonal, self._definite)
        padding = np.zeros(len(self._outer) - len(self.outer_rows))
        return lambda right: solve(np.append(right, padding))[: len(right)]

    def _take(self, rows: Sparse) -> None:
        self._bound_rows = rows[self._bounds]
        self._inner_rows: Matrix = np.zeros((0, len(self._kept_columns)))
        if len(self._inner):
            inner = rows[self._inner][:, self._kept_columns]
            self._inner_rows = for_products(inner)

    def _links(self, rows: Sparse) -> Sparse:
        """The sparse Hessian, bordered by E and the outer rows and their transposes."""
        border, first = self._E, self._width + self._sum_count
        if len(self._outer):
            border = sparse.vstack([border, rows[self._outer]], "csr")
        lines, size = first + row_of_each_entry(border), first + border.shape[0]
        data, columns = border.data, border.indices
        parts = (data, lines, columns), (data, columns, lines), self._hessian
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (places[0], places[1])), (size, size))


def _split(
    hessian: Sparse | None, most: int
) -> tuple[tuple[Any, ...], Indices, Vector]:
    """The columns with over so many entries, their block, and all other entries."""
    if hessian is None:
        none = np.zeros(0, np.intp)
        return (np.zeros(0), none, none), none, np.zeros((0, 0))
    is_full = np.diff(hessian.indptr) > most
    full, rest = np.flatnonzero(is_full), np.flatnonzero(~is_full)
    others = hessian[rest].tocoo()
    values, rows, columns = others.data, rest[others.row], others.col.astype(np.intp)
    across = is_full[columns]  # These stand for their mirror images too.
    entries = (
        np.append(values, values[across]),
        np.append(rows, columns[across]),
        np.append(columns, rows[across]),
    )
    return entries, full, hessian[full][:, full].toarray()
