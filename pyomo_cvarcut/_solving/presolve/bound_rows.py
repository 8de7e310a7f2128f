"""Turns a row with one variable, such as ``excess >= 0``, into a bound."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector
from pyomo_cvarcut._solving.presolve.table import Table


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


def with_rows_as_bounds(table: Table) -> tuple[Table, BoundRows] | None:
    """None if there is no such row."""
    matrix = table.matrix
    rows = np.flatnonzero(table.is_linear & (np.diff(matrix.indptr) == 1))
    rows = rows[table.is_removable[matrix.indices[matrix.indptr[rows]]]]
    if not len(rows):
        return None
    columns, slopes = (
        each[matrix.indptr[rows]] for each in (matrix.indices, matrix.data)
    )
    sides = np.array([table.row_lower[rows], table.row_upper[rows]])
    ends = np.sort((sides - table.constants[rows]) / slopes, axis=0)
    lower, upper = table.lower.copy(), table.upper.copy()
    np.maximum.at(lower, columns, ends[0])
    np.minimum.at(upper, columns, ends[1])
    setters = []
    for end, bounds in zip(ends, (lower, upper), strict=True):
        tight = np.flatnonzero(np.isfinite(end) & (end == bounds[columns]))
        setters.append(tight[np.unique(columns[tight], return_index=True)[1]])
    both, is_upper = (
        np.concatenate(setters),
        np.repeat([False, True], [*map(len, setters)]),
    )
    step = BoundRows(rows[both], slopes[both], is_upper, matrix[:, columns[both]])
    return replace(table.without_rows(rows), lower=lower, upper=upper), step
