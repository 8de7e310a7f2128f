"""One limit's band as rows and columns of the master.

With a column u for each hinge and v for each threshold, the rows are
``base(x, v) + q @ u <= room`` and, for each piece, ``piece(x, v) <= u[owner]``.
"""

import numpy as np

from pyomo_cvarcut._algorithms.master.band import INEXACT, Band, Hinges, largest
from pyomo_cvarcut._algorithms.master.numbered_rows import NumberedRows
from pyomo_cvarcut._arrays import Indices, Mask, SparseRows, Vector, ranges
from pyomo_cvarcut._backends.base import MasterSolution
from pyomo_cvarcut._problem.duals import ROUNDING, Multipliers
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit


class HingeRows:
    """Thresholds and hinges are in the unit of the limit's row."""

    def __init__(
        self, rows: NumberedRows, limit: Limit, band: Band, scale: float
    ) -> None:
        self._rows, self._limit, self._band = rows, limit, band
        cut, on_thresholds = band.base
        excess = limit.excess(cut)
        size = abs(excess.coefficients).max(initial=limit.loss_size(cut))
        self._unit = unit = limit.row_unit(size, excess.constant, scale)
        (self._sum,) = rows.add(
            SparseRows.of(excess.coefficients[None] / unit),
            np.array([-excess.constant / unit]),
        )
        free = np.full(len(on_thresholds), -np.inf)
        self._thresholds = rows.add_columns(free, self._sum, on_thresholds)
        self._batches: list[tuple[Hinges, Indices, Indices]] = []
        self._add(band.hinged)

    def widen(
        self, solution: MasterSolution, evaluation: Evaluation, at_least: int
    ) -> bool:
        """Add hinges for the worst of the misplaced scenarios. False if none is."""
        assert solution.values is not None
        band, thresholds = self._band, self._unit * solution.values[self._thresholds]
        most = max(at_least, len(self._limit.columns), band.size // 4)
        chosen = largest(band.misplaced(evaluation, thresholds), most)
        if not chosen.any():
            return False
        band.hinged |= chosen
        self._add(chosen)
        return True

    def complete(
        self, values: Vector, evaluation: Evaluation, thresholds: Vector
    ) -> None:
        """Fill in this limit's columns of a point, given its losses and thresholds."""
        values[self._thresholds] = thresholds / self._unit
        for hinges, _, columns in self._batches:
            pieces = hinges.pieces.of(evaluation.row_losses[hinges.rows])
            pieces -= hinges.slopes * thresholds[hinges.levels]
            values[columns] = 0.0
            np.maximum.at(values, columns[hinges.owners], pieces / self._unit)

    def multipliers(self, solution: MasterSolution) -> Multipliers:
        """The one cut that the duals make of these rows, and its multiplier."""
        assert solution.duals is not None
        duals, places = -solution.duals, self._rows.places
        (price,) = duals[places(np.array([self._sum]))]
        if price <= 0:
            return []
        cut, error = self._band.cut_from_duals(
            [(hinges, duals[places(rows)] / price) for hinges, rows, _ in self._batches]
        )
        # Where cuts carry the limit's dual, what is left here is mostly noise.
        if cut is None and price < ROUNDING:
            return []
        is_wrong = error > INEXACT and error * price > 1e-6
        return [(np.nan if is_wrong else price / self._unit, cut)]

    def _add(self, chosen: Mask) -> None:
        limit, unit, hinges = self._limit, self._unit, self._band.hinges(chosen)
        matrix, constants = limit.fetch(hinges.rows, 1 / unit)
        columns = self._rows.add_columns(
            np.zeros(len(hinges.weights)), self._sum, hinges.weights
        )
        on_z = SparseRows.of(hinges.pieces.of_matrix(matrix))
        pieces = _with_last_entries(
            on_z._replace(indices=limit.columns[on_z.indices]),
            np.column_stack([self._thresholds[hinges.levels], columns[hinges.owners]]),
            -np.column_stack([hinges.slopes, np.ones(len(hinges.owners))]),
        )
        rows = self._rows.add(pieces, -hinges.pieces.of(constants))
        self._batches.append((hinges, rows, columns))


def _with_last_entries(
    rows: SparseRows, columns: Indices, values: Vector
) -> SparseRows:
    """Each row with its own row of ``values`` at its end, where those are not zero."""
    is_entry = values != 0
    counts = is_entry.sum(axis=1)
    pointers = rows.indptr + np.append(0, np.cumsum(counts))
    is_old = np.ones(pointers[-1], bool)
    is_old[ranges(pointers[1:] - counts, pointers[1:])] = False
    data, indices = np.empty(len(is_old)), np.empty(len(is_old), np.intp)
    data[is_old], data[~is_old] = rows.data, values[is_entry]
    indices[is_old], indices[~is_old] = rows.indices, columns[is_entry]
    return SparseRows(data, indices, pointers)
