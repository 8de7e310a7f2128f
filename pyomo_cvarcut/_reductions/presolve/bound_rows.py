"""Turns a row with one variable, such as ``excess >= 0``, into a bound."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector
from pyomo_cvarcut._reductions.presolve.tableau import Tableau


@dataclass(frozen=True, eq=False)
class BoundRows:
    """The rows that set a bound. Each has an entry in each array."""

    rows: Indices
    coefficients: Vector
    is_upper: Mask
    #: Their columns, as they were.
    columns: Sparse

    def restore_point(self, z: Vector) -> None:
        """It is the same."""

    def restore_multipliers(self, multipliers: Vector) -> None:
        """A row takes its column's reduced cost, if that presses on its side."""
        costs = -(multipliers @ self.columns)
        costs = np.where(self.is_upper, np.minimum(costs, 0), np.maximum(costs, 0))
        np.add.at(multipliers, self.rows, costs / self.coefficients)


def with_rows_as_bounds(tableau: Tableau) -> tuple[Tableau, BoundRows] | None:
    """None if there is no such row."""
    matrix = tableau.matrix
    rows = np.flatnonzero(tableau.is_linear & (np.diff(matrix.indptr) == 1))
    columns = matrix.indices[matrix.indptr[rows]]
    # An equality defines a local column, which can then go altogether.
    defines = (tableau.row_lower == tableau.row_upper)[rows] & tableau.is_local[columns]
    rows = rows[tableau.is_removable[columns] & ~defines]
    if not len(rows):
        return None
    entries = matrix.indptr[rows]
    columns, slopes = matrix.indices[entries], matrix.data[entries]
    sides = np.array([tableau.row_lower[rows], tableau.row_upper[rows]])
    ends = np.sort((sides - tableau.constants[rows]) / slopes, axis=0)
    lower, upper = tableau.lower.copy(), tableau.upper.copy()
    np.maximum.at(lower, columns, ends[0])
    np.minimum.at(upper, columns, ends[1])
    setters = []
    for end, bounds in zip(ends, (lower, upper), strict=True):
        tight = np.flatnonzero(np.isfinite(end) & (end == bounds[columns]))
        setters.append(tight[np.unique(columns[tight], return_index=True)[1]])
    both = np.concatenate(setters)
    is_upper = np.arange(len(both)) >= len(setters[0])
    step = BoundRows(rows[both], slopes[both], is_upper, matrix[:, columns[both]])
    return replace(tableau.without_rows(rows), lower=lower, upper=upper), step
