"""The exact finish: one limit in the master as its base and the hinges of its band.

Cuts alone stall when many positions lie strictly between their bounds. But only about
that many scenarios sit at the value-at-risk of the optimum, and with hinges for those
the master is exact there.
"""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Vector, sum_by
from pyomo_cvarcut._risk import Evaluation
from pyomo_cvarcut._scenarios.dense import to_csr
from pyomo_cvarcut._solving.finish.band import Band, Hinges, largest
from pyomo_cvarcut._solving.master.backend import Solution
from pyomo_cvarcut._solving.master.master import Master, Multipliers
from pyomo_cvarcut._solving.problem import Limit

#: However many scenarios are misplaced, a round admits only this many per position.
ADMITTED_PER_POSITION = 1
FEWEST_ADMITTED = 100


class Finish:
    """Thresholds and hinges become master columns, in the unit of the limit's row."""

    def __init__(
        self, master: Master, limit: Limit, band: Band, chosen: Mask, scale: float
    ) -> None:
        self._master, self._limit, self._band = master, limit, band
        self._base, on_thresholds = band.base()
        hinges = band.admit(chosen)
        excess = limit.excess(self._base)
        size = abs(excess.coefficients).max(initial=limit.loss_size(self._base))
        self._unit = unit = limit.row_unit(size, scale)
        (self._row,) = master.add_rows(
            to_csr(excess.coefficients[None] / unit),
            np.array([-excess.constant / unit]),
        )
        free = np.full(len(on_thresholds), -np.inf)
        self._thresholds = master.add_columns(free, self._row, on_thresholds)
        self._batches: list[tuple[Hinges, Indices, Indices]] = []
        self._add(hinges)

    def refine(self, solution: Solution, evaluation: Evaluation) -> bool:
        """Admit the scenarios that the solution misplaces. Says if there were any."""
        assert solution.values is not None
        thresholds = self._unit * solution.values[self._thresholds]
        lost = self._band.misplaced(evaluation, thresholds)
        most = max(ADMITTED_PER_POSITION * len(self._limit.columns), FEWEST_ADMITTED)
        chosen = largest(lost, max(most, int(self._band.hinged.sum()) // 4))
        if chosen.any():
            self._add(self._band.admit(chosen))
        return bool(chosen.any())

    def complete(
        self, values: Vector, evaluation: Evaluation, thresholds: Vector
    ) -> None:
        """Fill in this limit's columns of a point, given its losses and thresholds."""
        values[self._thresholds] = thresholds / self._unit
        for hinges, _, columns in self._batches:
            pieces = hinges.signs @ evaluation.row_losses[hinges.rows]
            pieces -= hinges.slopes * thresholds[hinges.levels]
            values[columns] = 0.0
            np.maximum.at(values, columns[hinges.owners], pieces / self._unit)

    def multipliers(self, solution: Solution) -> Multipliers:
        """The one cut that the duals make of these rows, and its multiplier."""
        assert solution.duals is not None
        duals, places = -solution.duals, self._master.places
        (price,) = duals[places(np.array([self._row]))]
        if price <= 0:
            return []
        rows, weights = [self._base.rows], [self._base.weights]
        for hinges, hinge_rows, _ in self._batches:
            shares = duals[places(hinge_rows)] / price
            rows.append(hinges.rows)
            weights.append(
                np.clip(shares, 0, hinges.weights[hinges.owners]) @ hinges.signs
            )
        total = sum_by(np.concatenate(rows), np.concatenate(weights))
        risk = self._band.risk
        if (error := abs(total.sum() / risk.measure.total_weight - 1)) > 1e-7:
            return [(price / self._unit if error < 1e-3 else np.nan, None)]
        used = np.flatnonzero(total > 0)
        return [(price / self._unit, risk.combine(used, total[used]))]

    def _add(self, hinges: Hinges) -> None:
        master, limit, unit = self._master, self._limit, self._unit
        columns = master.add_columns(
            np.zeros(len(hinges.weights)), self._row, hinges.weights
        )
        count = len(hinges.owners)
        shape, pieces = (count, master.width), np.arange(count)
        on_z = to_csr(limit.on_columns(hinges.matrix, 1 / unit))
        matrix = sparse.csr_array(
            (on_z.data, limit.columns[on_z.indices], on_z.indptr), shape
        )
        own = np.append(self._thresholds[hinges.levels], columns[hinges.owners])
        matrix -= sparse.csr_array(
            (np.append(hinges.slopes, np.ones(count)), (np.tile(pieces, 2), own)), shape
        )
        upper = -(hinges.matrix @ limit.base + hinges.constants) / unit
        rows = master.add_rows(matrix, upper)
        self._batches.append((hinges._replace(matrix=None), rows, columns))
