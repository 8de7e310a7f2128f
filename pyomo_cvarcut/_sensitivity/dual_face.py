"""All the duals of an optimum, and those of them that charge a column most.

The optimal value is convex in the rows' sides. So its slope along a change of them is
the largest that any optimal duals give, and a solver's own duals may give less.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Mask,
    Sparse,
    SparseRows,
    Vector,
    largest_entries,
    scaled_columns,
    scaled_rows,
)
from pyomo_cvarcut._sensitivity.null_space import (
    DEPENDENT,
    left_null_space,
    without_rounding,
)
from pyomo_cvarcut._sensitivity.polytope import Polytope

#: Where a row cannot give way at any cost, its dual stops at this, in scaled units.
LARGEST_DUAL = 1e6
#: A charge within this factor of what that dual would give is infinite.
NEARLY = 1e2
#: A column with more entries is a position's, whose sign the solver seldom needs.
LONG = 20


class Cone(NamedTuple):
    """The moves d from an optimum that keep ``matrix @ d <= 0``, and their costs."""

    matrix: Sparse
    is_equality: Mask
    #: Some optimal ones, which are positive for an inequality that binds.
    duals: Vector
    reduced_costs: Vector
    can_rise: Mask
    can_fall: Mask
    #: The size of each column that matters, or else 0.
    units: Vector


class DualFace:
    """Its points are the cone's own duals, plus a change that keeps them optimal."""

    def __init__(self, cone: Cone) -> None:
        self._cone = cone
        matrix = scaled_columns(cone.matrix, cone.units)
        largest = largest_entries(matrix)
        self._row_units = np.where(largest > 0, largest, 1.0)
        self._matrix = scaled_rows(matrix, 1 / self._row_units)
        self._unit = abs(cone.duals * largest).max(initial=0.0)
        self._unit = self._unit or abs(cone.reduced_costs * cone.units).max(initial=0.0)
        self._unit = self._unit or 1.0
        # A change leaves the reduced costs of the free columns at 0.
        is_free = cone.can_rise & cone.can_fall
        self._basis = left_null_space(self._matrix[:, is_free])
        self._known: dict[int, tuple[Vector, SparseRows]] = {}

    def changes(self, columns: Sparse, is_wanted: Mask) -> Sparse:
        """For each wanted column, the change of the duals that charges it most."""
        scaled = scaled_rows(columns, 1 / self._row_units)
        sizes = largest_entries(scaled, axis=0)
        gains = sparse.csr_array(scaled.T @ self._basis)
        is_open = is_wanted & (largest_entries(gains) > DEPENDENT * sizes)
        none = SparseRows.of(np.zeros((1, 0)))
        steps = [
            self._best_step(j, gains[[j]].toarray()[0]) if is_open[j] else none
            for j in range(len(is_open))
        ]
        changes = (
            self._basis @ SparseRows.stack([none, *steps]).as_csr(gains.shape[1])[1:].T
        )
        return scaled_rows(sparse.csr_array(changes), self._unit / self._row_units)

    def ceilings(self, columns: Sparse) -> Vector:
        """A column that is charged more than this has no room at all."""
        sizes = largest_entries(scaled_rows(columns, 1 / self._row_units), axis=0)
        return np.where(sizes > 0, LARGEST_DUAL / NEARLY * self._unit * sizes, np.inf)

    def _best_step(self, key: int, gains: Vector) -> SparseRows:
        """A column is asked about again when its price changes, often to no effect."""
        gains /= abs(gains).max()
        if key in self._known and abs(self._known[key][0] - gains).max() <= DEPENDENT:
            return self._known[key][1]
        self._known[key] = gains, SparseRows.of(self._steps.furthest(gains)[None])
        return self._known[key][1]

    @cached_property
    def _steps(self) -> Polytope:
        """The multiples of the basis that keep the signs of duals and reduced costs."""
        cone, basis = self._cone, self._basis
        duals = cone.duals * self._row_units / self._unit
        least = np.where(cone.is_equality, -np.inf, -duals.clip(0))
        signs = 1.0 * cone.can_rise - cone.can_fall
        columns = sparse.csr_array(scaled_columns(self._matrix, signs).T)[signs != 0]
        rooms = (signs * cone.reduced_costs * cone.units / self._unit)[signs != 0]
        is_lazy = np.append(np.zeros(len(least), bool), np.diff(columns.indptr) > LONG)
        rows = sparse.csr_array(sparse.vstack([basis, columns @ basis], "csr"))
        lower = np.append(least, -rooms.clip(0))
        return Polytope(without_rounding(rows), lower, is_lazy, LARGEST_DUAL)
