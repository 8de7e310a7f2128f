"""Substitutes defined variables, one layer at a time.

An equality *defines* a local column if it has no other local one. So a scenario's
return goes, once those that it is made of have gone, and only columns that all
scenarios share take its place. A factor's exposure stays, as it is in many rows, and so
does a stock that one period hands to the next. Either would fill a sparse model in.

The defining row is left to keep the variable's bounds.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector, scaled_rows
from pyomo_cvarcut._problem.implied_bounds import row_ranges
from pyomo_cvarcut._reductions.presolve.tableau import Tableau

#: A coefficient below this share of the terms that its row took in is 0.
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Substitution:
    """``z[columns] = matrix @ z + constants``, by the ``rows``."""

    rows: Indices
    columns: Indices
    #: The coefficient of each column in its row.
    pivots: Vector
    matrix: Sparse
    constants: Vector
    #: The columns' entries in all other rows.
    uses: Sparse

    def restore_point(self, z: Vector) -> None:
        z[self.columns] = self.matrix @ z + self.constants

    def restore_multipliers(self, multipliers: Vector) -> None:
        """A defining row comes with the reduced cost at its variable's bound."""
        multipliers[self.rows] -= (multipliers @ self.uses) / self.pivots


def substituted(
    tableau: Tableau, excesses: Indices
) -> tuple[Tableau, Substitution] | None:
    """None if nothing is defined. The excesses stay, and do not count as local."""
    is_local = tableau.is_local.copy()
    is_local[excesses] = False
    rows, columns, pivots = _pivots(tableau, is_local)
    if not len(rows):
        return None
    own = sparse.csr_array((pivots, (rows, columns)), tableau.matrix.shape)
    others = tableau.matrix - own
    definitions, uses = scaled_rows(others[rows], -1 / pivots), others[:, columns]
    constants = (tableau.row_upper - tableau.constants)[rows] / pivots
    step = Substitution(rows, columns, pivots, definitions, constants, uses)
    row_lower, row_upper = tableau.row_lower.copy(), tableau.row_upper.copy()
    sides = tableau.row_upper[rows] - pivots * _needed_bounds(tableau, step)
    row_lower[rows], row_upper[rows] = np.sort(sides, axis=0)
    tableau = replace(tableau, matrix=others, row_lower=row_lower, row_upper=row_upper)
    tableau = tableau.without_rows(rows[~tableau.has_side[rows]]).without_columns(
        columns
    )

    matrix = tableau.matrix
    matrix.data[tableau.is_removed[matrix.indices]] = 0.0
    matrix = sparse.csr_array(matrix + uses @ definitions)
    # What is left of terms that cancel must not pass for a constraint.
    noise = ROUNDING * (abs(uses) @ abs(definitions).sum(axis=1))
    matrix.data[abs(matrix.data) < np.repeat(noise, np.diff(matrix.indptr))] = 0.0
    matrix.eliminate_zeros()
    is_filled = tableau.is_filled | (np.diff(uses.indptr) > 0)
    is_filled[rows] = True
    constants = tableau.constants + uses @ constants
    return replace(
        tableau, matrix=matrix, constants=constants, is_filled=is_filled
    ), step


def _needed_bounds(tableau: Tableau, step: Substitution) -> Vector:
    """The lower and the upper ones, without those that the definitions imply."""
    bounds = np.array([tableau.lower[step.columns], tableau.upper[step.columns]])
    if np.isfinite(bounds).any():
        ranges = row_ranges(step.matrix, tableau.lower, tableau.upper)
        least, most = ranges + step.constants
        is_used = tableau.uses[step.columns] > 1  # The row of a slack may be a hinge.
        bounds[0, is_used & (least >= bounds[0])] = -np.inf
        bounds[1, is_used & (most <= bounds[1])] = np.inf
    return bounds


def _pivots(tableau: Tableau, is_local: Mask) -> tuple[Indices, Indices, Vector]:
    """Rows, the columns that they define, and those entries. No column is in two."""
    rows, columns, values = tableau.entries_of(is_local)
    is_equality = (tableau.is_linear & (tableau.row_lower == tableau.row_upper))[rows]
    is_chosen = is_equality & (np.bincount(rows)[rows] == 1)
    if not is_chosen.any():  # A slack, which is in no other row, can go in any case.
        is_chosen = is_equality & (tableau.uses[columns] == 1)
    chosen = np.flatnonzero(is_chosen)
    for places in (rows, columns):
        chosen = chosen[np.unique(places[chosen], return_index=True)[1]]
    return rows[chosen], columns[chosen], values[chosen]
