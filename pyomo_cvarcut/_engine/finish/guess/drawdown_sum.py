"""A sum of hinges on drawdowns, which are hinges on each other.

A drawdown is at least 0, and at least the one before it plus the period's loss. That
chain is eliminated from the Newton system as a Kalman filter would run along it, so the
system still has only the positions and thresholds, and nothing cancels on the way.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pyomo_cvarcut._arrays import Indices, Mask, Vector
from pyomo_cvarcut._engine.finish.guess.hinge_sum import (
    Eliminated,
    HingeStart,
    HingeSum,
    gram,
)

#: The method starts as if drawdowns lasted so many periods, and as if each period had
#: at most this share of the weight that it may have.
FIRST_RUN = 10
LARGEST_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class DrawdownSum(HingeSum):
    """The hinges are each period's drawdown, then each level's excess in each period.

    ``matrix`` has the periods' losses, path by path, and ``thresholds`` the levels'.
    """

    #: Whether a period follows another on its path.
    is_linked: Mask

    #: Long drawdowns take many steps to form.
    patience = 40

    def times(self, y: Vector) -> Vector:
        thresholds = np.repeat(y[self.thresholds], len(self.is_linked))
        return np.append(self.matrix @ y[self.columns], -thresholds)

    def transposed_times(self, values: Vector) -> Vector:
        on_periods, on_excesses = self._split(values)
        total = np.zeros(len(self.linear))
        total[self.columns] = on_periods @ self.matrix
        total[self.thresholds] = -on_excesses.sum(axis=1)
        return total

    def rises(self, hinges: Vector) -> Vector:
        drawdowns, excesses = self._split(hinges)
        return np.append(drawdowns - self._before(drawdowns), excesses - drawdowns)

    def transposed_rises(self, values: Vector) -> Vector:
        on_periods, on_excesses = self._split(values)
        own = on_periods - self._after(on_periods) - on_excesses.sum(axis=0)
        return np.append(own, on_excesses)

    def start(self, y: Vector) -> HingeStart:
        """The same in every period. Following the losses at y takes more steps."""
        losses = self._split(self.times(y) + self.constants)[0]
        most = self._split(self.weights)[1]
        shares = self.linear[self.thresholds] / most.sum(axis=1)
        on_excesses = most * np.minimum(shares, LARGEST_SHARE)[:, None]
        even = on_excesses.sum(axis=0)
        row_duals = np.append(FIRST_RUN * even, on_excesses)
        hinge_duals = np.append(even, most - on_excesses)
        product = FIRST_RUN * (abs(losses).mean() + 1e-6) * on_excesses.mean()
        return HingeStart(
            product / hinge_duals, product / row_duals, row_duals, hinge_duals
        )

    def row_weights(self, on_excesses: Vector, duals: Vector) -> Vector:
        """Each period passes on a share of its weight and of the next period's.

        Any shares from 0 to 1 give a valid cut. The duals suggest the best.
        """
        flows, own = self._split(duals)[0], on_excesses.sum(axis=0)
        shares = np.minimum(1.0, flows / (own + self._after(flows)))
        onward = shares * np.roll(self.is_linked, -1)
        return _carried(onward[::-1], (shares * own)[::-1])[::-1]

    def eliminate(self, on_rows: Vector, on_hinges: Vector) -> Eliminated:
        (rows, excess_rows), (floors, excess_floors) = map(
            self._split, (on_rows, on_hinges)
        )
        both = excess_rows + excess_floors
        shares = excess_rows / both
        pulls = shares * excess_floors
        holds = floors + pulls.sum(axis=0)
        looseness = _looseness(1 / rows, holds, self.is_linked)
        following = self._after(rows)
        pivots = 1 / looseness + holds + following
        links = -(following / pivots)[: max(1, len(rows) - 1)]

        def solve(right: Vector) -> Vector:
            own, of_excesses = self._split(right)
            own = own + (shares * of_excesses).sum(axis=0)
            drawdowns = lapack.dpttrs(pivots, links, own)[0]
            return np.append(drawdowns, of_excesses / both + shares * drawdowns)

        def add_curvature(total: Vector, places: Indices) -> None:
            kept = 1 / (1 + looseness * holds)
            targets = pulls / holds
            drawn = self._before(targets * (kept * looseness * holds))
            count = len(self.columns)
            table = np.empty((len(rows), count + len(pulls)), order="F")
            table[:, :count], table[:, count:] = self.matrix, drawn.T
            table = _carried(self._before(kept), table)
            table[:, count:] -= targets.T
            every = places[np.append(self.columns, self.thresholds)]
            total[np.ix_(every, every)] += gram(table, holds * kept)
            # Thresholds also pull on each other. This form of the diagonal is exact.
            among = -pulls @ targets.T
            np.fill_diagonal(among, 0.0)
            among += np.diag(targets @ floors - among.sum(axis=1))
            total[np.ix_(every[count:], every[count:])] += among

        return Eliminated(solve, add_curvature)

    def _split(self, values: Vector) -> tuple[Vector, Vector]:
        table = values.reshape(-1, len(self.is_linked))
        return table[0], table[1:]

    def _before(self, values: Vector) -> Vector:
        """For each period, the value of the one before it on its path, or 0."""
        return np.roll(values, 1, axis=-1) * self.is_linked

    def _after(self, values: Vector) -> Vector:
        return np.roll(values * self.is_linked, -1)


def _looseness(steps: Vector, holds: Vector, is_linked: Mask) -> Vector:
    """How freely each drawdown moves, as far as the periods before it decide."""
    found, last = [], 0.0
    for step, hold, link in zip(
        steps.tolist(), holds.tolist(), is_linked.tolist(), strict=True
    ):
        found.append(last := link * last + step)
        last /= 1 + last * hold
    return np.array(found)


def _carried(shares: Vector, values: Vector) -> Vector:
    """``result[t] = shares[t] * result[t - 1] + values[t]``, in place if it can."""
    band = np.array([np.ones(len(shares)), -np.roll(shares, -1)])
    found = lapack.dtbtrs(band, values, uplo="L", diag="U", overwrite_b=True)[0]
    return np.asarray(found).reshape(values.shape)
