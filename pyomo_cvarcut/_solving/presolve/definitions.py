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

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector, row_of_each_entry
from pyomo_cvarcut._solving.presolve.table import Table, selection


@dataclass(frozen=True, eq=False)
class Definitions:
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
        """What is left in a defining row is the reduced cost at its variable's bound."""
        multipliers[self.rows] -= (multipliers @ self.uses) / self.pivots


def substituted(table: Table, is_excess: Mask) -> tuple[Table, Definitions] | None:
    """None if nothing is defined. The excesses stay, and do not count as local."""
    rows, columns, pivots = _pivots(table, table.is_local & ~is_excess)
    if not len(rows):
        return None
    own = selection(rows, columns, pivots, table.matrix.shape)
    others = table.matrix - own
    defining, sides = others[rows], table.row_upper[rows]
    definitions = defining.copy()
    definitions.data /= -pivots[row_of_each_entry(defining)]
    constants = (sides - table.constants[rows]) / pivots
    step = Definitions(
        rows, columns, pivots, definitions, constants, others[:, columns]
    )

    bounds = np.array([table.lower[columns], table.upper[columns]])
    lower, upper = np.sort(sides - pivots * bounds, axis=0)
    if np.isfinite(bounds).any():
        least, most = table.ranges_of(defining) + table.constants[rows]
        is_used = table.uses[columns] > 1  # The row of a slack may be a hinge.
        lower[is_used & (least >= lower)] = -np.inf
        upper[is_used & (most <= upper)] = np.inf
    row_lower, row_upper = table.row_lower.copy(), table.row_upper.copy()
    row_lower[rows], row_upper[rows] = lower, upper
    table = replace(table, matrix=others, row_lower=row_lower, row_upper=row_upper)
    table = table.without_rows(rows[~table.has_side[rows]]).without_columns(columns)

    matrix = table.matrix
    matrix.data[table.is_removed[matrix.indices]] = 0.0
    is_filled = table.is_filled | (np.diff(step.uses.indptr) > 0)
    is_filled[rows] = True
    return replace(
        table,
        matrix=sparse.csr_array(matrix + step.uses @ definitions),
        constants=table.constants + step.uses @ constants,
        is_filled=is_filled,
    ), step


def _pivots(table: Table, is_local: Mask) -> tuple[Indices, Indices, Vector]:
    """Rows, the columns that they define, and those entries. No column is in two."""
    rows, columns, values = table.entries_of(is_local)
    is_equality = (table.is_linear & (table.row_lower == table.row_upper))[rows]
    is_chosen = is_equality & (np.bincount(rows)[rows] == 1)
    if not is_chosen.any():  # A slack, which is in no other row, can go in any case.
        is_chosen = is_equality & (table.uses[columns] == 1)
    chosen = np.flatnonzero(is_chosen)
    for places in (rows, columns):
        chosen = chosen[np.unique(places[chosen], return_index=True)[1]]
    return rows[chosen], columns[chosen], values[chosen]
