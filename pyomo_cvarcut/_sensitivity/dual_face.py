"""All the duals of an optimum, and those of them that charge a column most.

The optimal value is convex in the rows' sides. So its slope along a change of them is
the largest that any optimal duals give, and a solver's own duals may give less.
"""

from functools import cached_property
from typing import NamedTuple

import highspy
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
from pyomo_cvarcut._backends.highs.backend import DEFAULTS, Model, set_options
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._sensitivity.null_space import (
    DEPENDENT,
    left_null_space,
    without_rounding,
)

#: A row counts as broken by more than this.
BROKEN = 1e-8
#: After a failure, as among very large duals, the solver starts cold with these.
LOOSER = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7}
#: Where a row cannot give way at any cost, its dual stops at this, in scaled units.
LARGEST_DUAL = 1e6
#: A charge within this factor of what that dual would give is infinite.
NEARLY = 1e2
#: A column with more entries is a position's, whose sign the solver seldom needs.
LONG = 20


class Polytope:
    """``matrix @ t >= lower``, with no entry of t beyond ``largest``. It holds 0.

    The solver is given a lazy row only once a point has broken it.
    """

    def __init__(
        self, matrix: Sparse, lower: Vector, is_lazy: Mask, largest: float
    ) -> None:
        counts = np.diff(matrix.indptr) * np.isfinite(lower)
        singles = matrix[counts == 1]
        ends, is_floor = lower[counts == 1] / singles.data, singles.data > 0
        least, most = np.outer([-largest, largest], np.ones(matrix.shape[1]))
        np.maximum.at(least, singles.indices[is_floor], ends[is_floor])
        np.minimum.at(most, singles.indices[~is_floor], ends[~is_floor])
        self._highs = highspy.Highs()
        set_options(self._highs, DEFAULTS)
        self._highs.addVars(len(least), least, most)
        self._matrix, self._lower = matrix[counts > 1], lower[counts > 1]
        self._add_rows(~is_lazy[counts > 1])

    def furthest(self, direction: Vector) -> Vector:
        highs, count = self._highs, len(direction)
        highs.changeColsCost(count, np.arange(count), -direction)
        while True:
            point = self._solve()
            if not (is_broken := self._matrix @ point < self._lower - BROKEN).any():
                return point
            self._add_rows(is_broken)

    def _solve(self) -> Vector:
        for _ in ("warm", "cold"):
            self._highs.run()
            if self._highs.getModelStatus() == Model.kOptimal:
                return np.array(self._highs.getSolution().col_value)
            self._highs.clearSolver()
            set_options(self._highs, LOOSER)
        raise InputError(
            "The duals are not unique, and the solver failed on them. Fix a position a "
            "little higher and solve again, for what that costs."
        )

    def _add_rows(self, is_added: Mask) -> None:
        rows, lower = self._matrix[is_added], self._lower[is_added]
        entries = rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        self._highs.addRows(len(lower), lower, np.full(len(lower), np.inf), *entries)
        self._matrix, self._lower = self._matrix[~is_added], self._lower[~is_added]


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
        multiples = SparseRows.stack([none, *steps]).as_csr(gains.shape[1])[1:]
        changes = self._basis @ multiples.T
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
