"""Maximises one linear function after another over the same polytope."""

import highspy
import numpy as np

from pyomo_cvarcut._arrays import Mask, Sparse, Vector
from pyomo_cvarcut._backends.highs.backend import DEFAULTS, Model, set_options
from pyomo_cvarcut._errors import InputError

#: A row counts as broken by more than this.
BROKEN = 1e-8
#: After a failure, as among very large duals, the solver starts cold with these.
LOOSER = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7}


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
