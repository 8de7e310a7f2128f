"""One limit in the master as a linear base plus hinges. See ``finish/band.py``."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, SparseRows, Vector, ranges, sum_by
from pyomo_cvarcut._engine.master.backend import MasterSolution
from pyomo_cvarcut._engine.master.numbered_rows import NumberedRows
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: Cuts, each with the rate at which the objective would fall if it were loosened.
#: A cut is None where the duals were too inexact to make a valid one, and its rate is
#: NaN where they were plainly wrong.
Multipliers: TypeAlias = list[tuple[float, Cut | None]]
#: The weights of a cut may be off by this much for a solver's tolerance alone.
INEXACT = 1e-3


class Base(NamedTuple):
    """The linear part of a risk: its terms in x, and those in the thresholds."""

    cut: Cut
    on_thresholds: Vector


class Differences(NamedTuple):
    """For each piece, a row to add and one to subtract. The place -1 means none."""

    added: Indices
    subtracted: Indices

    def of(self, rows: Matrix) -> Matrix:
        """The pieces, from the rows of a matrix or the numbers of a vector."""
        if sparse.issparse(rows):
            padded = sparse.vstack([rows, sparse.csr_array((1, rows.shape[1]))], "csr")
            return padded[self.added] - padded[self.subtracted]
        if not len(rows):
            return np.zeros((len(self.added), *rows.shape[1:]))
        pieces, has_second = rows[self.added], self.subtracted >= 0
        pieces[self.added < 0] = 0.0
        pieces[has_second] -= rows[self.subtracted[has_second]]
        return pieces

    def on_rows(self, weights: Vector, count: int) -> Vector:
        """What weights on the pieces come to, on each of so many rows."""
        added, subtracted = (sum_by(each + 1, weights, count + 1) for each in self)
        return (added - subtracted)[1:]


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
    #: Each piece in terms of the scenario matrix's ``rows``.
    pieces: Differences
    rows: Indices


class HingeRows:
    """Thresholds and hinges become master columns, in the unit of the limit's row."""

    def __init__(
        self, rows: NumberedRows, limit: Limit, base: Base, scale: float
    ) -> None:
        self._rows, self._limit, self._base = rows, limit, base.cut
        excess = limit.excess(base.cut)
        size = abs(excess.coefficients).max(initial=limit.loss_size(base.cut))
        self._unit = unit = limit.row_unit(size, excess.constant, scale)
        (self._sum,) = rows.add(
            SparseRows.of(excess.coefficients[None] / unit),
            np.array([-excess.constant / unit]),
        )
        self._on_thresholds = base.on_thresholds
        free = np.full(len(base.on_thresholds), -np.inf)
        self._thresholds = rows.add_columns(free, self._sum, base.on_thresholds)
        self._batches: list[tuple[Hinges, Indices, Indices]] = []

    def add(self, hinges: Hinges) -> None:
        limit, unit = self._limit, self._unit
        columns = self._rows.add_columns(
            np.zeros(len(hinges.weights)), self._sum, hinges.weights
        )
        on_z = SparseRows.of(limit.on_columns(hinges.matrix, 1 / unit))
        matrix = _with_last_entries(
            on_z._replace(indices=limit.columns[on_z.indices]),
            np.column_stack([self._thresholds[hinges.levels], columns[hinges.owners]]),
            -np.column_stack([hinges.slopes, np.ones(len(hinges.owners))]),
        )
        upper = -(hinges.matrix @ limit.base + hinges.constants) / unit
        rows = self._rows.add(matrix, upper)
        self._batches.append((hinges._replace(matrix=None), rows, columns))

    def take_over(self, limit: Limit) -> tuple[int, float]:
        """Stand for the limit at another level. Gives the row and its new bound."""
        self._limit = limit
        return self._sum, -limit.excess_at_zero(self._base) / self._unit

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
        rows, weights = [self._base.rows], [self._base.weights]
        shared = [
            (h, np.clip(duals[places(hinge_rows)] / price, 0, h.weights[h.owners]))
            for h, hinge_rows, _ in self._batches
        ]
        for hinges, shares in _evened(shared, self._on_thresholds):
            rows.append(hinges.rows)
            weights.append(hinges.pieces.on_rows(shares, len(hinges.rows)))
        used, places_in_used = np.unique(np.concatenate(rows), return_inverse=True)
        total = sum_by(places_in_used, np.concatenate(weights))
        risk = self._limit.risk
        if (error := abs(total.sum() / risk.measure.shift_rate - 1)) > 1e-7:
            # Where cuts carry the limit's dual, what is left here is mostly noise.
            is_wrong = error > INEXACT and error * price > 1e-6
            return [(np.nan if is_wrong else price / self._unit, None)]
        return [(price / self._unit, risk.combine(used[total > 0], total[total > 0]))]


def _evened(
    shared: list[tuple[Hinges, Vector]], wanted: Vector
) -> list[tuple[Hinges, Vector]]:
    """Shrink the shares on one side of each threshold until they add up as they must.

    A cut is valid only if they do, and an interior point's duals do so only nearly.
    """
    count = len(wanted)
    up, down = np.zeros((2, count))
    for hinges, shares in shared:
        up += sum_by(hinges.levels, shares * (hinges.slopes > 0), count)
        down += sum_by(hinges.levels, shares * (hinges.slopes < 0), count)
    surplus = up - down - wanted
    side = np.where(surplus > 0, up, down)
    can_shrink = abs(surplus) < np.minimum(side, INEXACT)
    parts = np.divide(surplus, side, out=np.zeros(count), where=can_shrink)
    return [
        (h, shares * (1 - np.maximum(0.0, h.slopes * parts[h.levels])))
        for h, shares in shared
    ]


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
