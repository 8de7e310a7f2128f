"""One limit in the master as a linear base plus hinges. See ``finish/band.py``."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, sum_by
from pyomo_cvarcut._engine.master.backend import MasterSolution
from pyomo_cvarcut._engine.master.numbered_rows import NumberedRows
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._scenarios.dense import to_csr

#: Cuts, each with the rate at which the objective would fall if it were loosened.
#: A cut is None where the duals were too inexact to make a valid one, and its rate is
#: NaN where they were plainly wrong.
Multipliers: TypeAlias = list[tuple[float, Cut | None]]


class Base(NamedTuple):
    """The linear part of a risk: its terms in x, and those in the thresholds."""

    cut: Cut
    on_thresholds: Vector


class Hinges(NamedTuple):
    """Hinge h is the largest of 0 and of the pieces that have h as their ``owner``.

    A piece is ``matrix @ x + constants - slopes * v[levels]``.
    """

    matrix: Matrix
    constants: Vector
    slopes: Vector
    levels: Indices
    owners: Indices
    #: The weight of each hinge in the risk.
    weights: Vector
    #: Each piece as a signed sum of the scenario matrix's ``rows``.
    signs: Matrix
    rows: Indices


class HingeRows:
    """Thresholds and hinges become master columns, in the unit of the limit's row."""

    def __init__(
        self, rows: NumberedRows, limit: Limit, base: Base, scale: float
    ) -> None:
        self._rows, self._limit, self._base = rows, limit, base.cut
        excess = limit.excess(base.cut)
        size = abs(excess.coefficients).max(initial=limit.loss_size(base.cut))
        self._unit = unit = limit.row_unit(size, scale)
        (self._sum,) = rows.add(
            to_csr(excess.coefficients[None] / unit),
            np.array([-excess.constant / unit]),
        )
        free = np.full(len(base.on_thresholds), -np.inf)
        self._thresholds = rows.add_columns(free, self._sum, base.on_thresholds)
        self._batches: list[tuple[Hinges, Indices, Indices]] = []

    def add(self, hinges: Hinges) -> None:
        limit, unit = self._limit, self._unit
        columns = self._rows.add_columns(
            np.zeros(len(hinges.weights)), self._sum, hinges.weights
        )
        count = len(hinges.owners)
        shape, pieces = (count, self._rows.width), np.arange(count)
        on_z = to_csr(limit.on_columns(hinges.matrix, 1 / unit))
        matrix = sparse.csr_array(
            (on_z.data, limit.columns[on_z.indices], on_z.indptr), shape
        )
        own = np.append(self._thresholds[hinges.levels], columns[hinges.owners])
        matrix -= sparse.csr_array(
            (np.append(hinges.slopes, np.ones(count)), (np.tile(pieces, 2), own)), shape
        )
        upper = -(hinges.matrix @ limit.base + hinges.constants) / unit
        rows = self._rows.add(matrix, upper)
        self._batches.append((hinges._replace(matrix=None), rows, columns))

    def thresholds(self, solution: MasterSolution) -> Vector:
        """In the user's units."""
        assert solution.values is not None
        return self._unit * solution.values[self._thresholds]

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

    def multipliers(self, solution: MasterSolution) -> Multipliers:
        """The one cut that the duals make of these rows, and its multiplier."""
        assert solution.duals is not None
        duals, places = -solution.duals, self._rows.places
        (price,) = duals[places(np.array([self._sum]))]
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
        risk = self._limit.risk
        if (error := abs(total.sum() / risk.measure.shift_rate - 1)) > 1e-7:
            return [(price / self._unit if error < 1e-3 else np.nan, None)]
        used = np.flatnonzero(total > 0)
        return [(price / self._unit, risk.combine(used, total[used]))]
