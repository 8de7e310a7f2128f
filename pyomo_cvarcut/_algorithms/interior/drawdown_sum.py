"""A limit on drawdowns as a sum of hinges, in the symbols of ``system.py``.

The hinges u are each period's drawdown h, and each level's excess x over its threshold
v (Chekhlov, Uryasev and Zabarankin, 2005). The rows ``P y + k <= R u`` are

    loss[t] <= h[t] - h[t - 1]    with the weight D of its row in the Newton system,
    -v[l]   <= x[l, t] - h[t]     with the weight D_x,

and h and x have the weights F and F_x on their floors at 0. Eliminating x leaves each
h[t] tied to v[l] with the weight ``tie = D_x F_x / (D_x + F_x)``. So h is the state of
a Kalman filter: a random walk with the variance 1 / D, which is observed with the
precision ``F + sum_l tie`` to be ``sum_l tie * v[l] / precision``. C is the Gram matrix
of the filter's innovations. That takes one sweep, and nothing cancels on the way.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pyomo_cvarcut._algorithms.interior.hinge_sum import (
    Eliminated,
    Frame,
    HingeSum,
    Start,
    gram,
)
from pyomo_cvarcut._arrays import Indices, Mask, Vector, dense
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._risk.drawdown import Drawdown
from pyomo_cvarcut._risk.function import Cut, RiskFunction
from pyomo_cvarcut._risk.limit import Limit


@dataclass(frozen=True, eq=False)
class DrawdownSum(HingeSum):
    """``matrix`` has the periods' losses, path by path, and ``thresholds`` is v."""

    #: Whether a period follows another on its path.
    is_linked: Mask
    #: Of the Gram matrix. The sweep is always in double precision.
    precision: type = np.float64

    #: Long drawdowns take many steps to form.
    iterations_to_halve_gap = 40

    def pieces(self, y: Vector) -> Vector:
        thresholds = np.repeat(y[self.thresholds], len(self.is_linked))
        return np.append(self.matrix @ y[self.columns], -thresholds)

    def pieces_t(self, values: Vector) -> Vector:
        on_periods, on_excesses = self._split(values)
        total = np.zeros(len(self.linear))
        total[self.columns] = on_periods @ self.matrix
        total[self.thresholds] = -on_excesses.sum(axis=1)
        return total

    def covers(self, hinges: Vector) -> Vector:
        drawdowns, excesses = self._split(hinges)
        return np.append(drawdowns - self._before(drawdowns), excesses - drawdowns)

    def covers_t(self, values: Vector) -> Vector:
        on_periods, on_excesses = self._split(values)
        own = on_periods - self._after(on_periods) - on_excesses.sum(axis=0)
        return np.append(own, on_excesses)

    def iteration_cost(self) -> float:
        return COSTS.drawdown_sweep(*self.matrix.shape)

    def start(self, y: Vector) -> Start:
        """The same in every period. Following the losses at y takes more steps."""
        run, largest_share = 10, 0.9  # A drawdown's length, and duals within bounds.
        losses = self._split(self.pieces(y) + self.constants)[0]
        most = self._split(self.weights)[1]
        shares = self.linear[self.thresholds] / most.sum(axis=1)
        on_excesses = most * np.minimum(shares, largest_share)[:, None]
        even = on_excesses.sum(axis=0)
        row_duals = np.append(run * even, on_excesses)
        hinge_duals = np.append(even, most - on_excesses)
        product = run * (abs(losses).mean() + 1e-6) * on_excesses.mean()
        return Start(product / hinge_duals, product / row_duals, row_duals, hinge_duals)

    def eliminate(self, D_rows: Vector, D_hinges: Vector) -> Eliminated:
        (D, D_x), (F, F_x) = self._split(D_rows), self._split(D_hinges)
        B_x = D_x + F_x
        follows = D_x / B_x  # The share of a change in h by which x changes.
        ties = follows * F_x
        precisions = F + ties.sum(axis=0)
        variances = _predicted_variances(1 / D, precisions, self.is_linked)
        # The LDL' factors of the tridiagonal system in h.
        following = self._after(D)
        pivots = 1 / variances + precisions + following
        below = -(following / pivots)[: max(1, len(D) - 1)]

        def solve(right: Vector) -> Vector:
            of_h, of_x = self._split(right)
            h = lapack.dpttrs(pivots, below, of_h + (follows * of_x).sum(axis=0))[0]
            return np.append(h, of_x / B_x + follows * h)

        def add_curvature(total: Vector, places: Indices) -> None:
            kept = 1 / (1 + variances * precisions)  # One less the Kalman gain.
            observed = ties / precisions
            updates = self._before(observed * (kept * variances * precisions))
            # For each period, its innovation's coefficients of the positions and of v.
            count = len(self.columns)
            innovations = np.empty((len(D), count + len(ties)))
            innovations[:, :count] = dense(self.matrix)
            innovations[:, count:] = updates.T
            _carry(self._before(kept)[:, None], innovations)
            innovations[:, count:] -= observed.T
            every = places[np.append(self.columns, self.thresholds)]
            total[np.ix_(every, every)] += gram(
                innovations, precisions * kept, self.precision
            )
            # The thresholds are also tied to each other and to 0, through each h.
            among = -ties @ observed.T
            np.fill_diagonal(among, 0.0)
            among += np.diag(observed @ F - among.sum(axis=1))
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


class DrawdownBlock:
    """A limit on all its periods."""

    def __init__(self, risk: RiskFunction) -> None:
        self._risk = risk
        paths = risk.loss_map
        assert isinstance(paths, Drawdown)
        rows, form = np.concatenate(paths.rows_by_path()), risk.hinge_form
        self._rows = rows = rows[risk.probabilities[rows] > 0]
        self._is_linked = paths.previous[rows] >= 0
        #: The most weight that each level may give each period.
        self._weights = np.outer(form.weights / form.levels, risk.probabilities[rows])

    @property
    def size(self) -> int:
        return len(self._rows)

    def ahead(self, move: object) -> "DrawdownBlock":
        """No period is left out, so there is none to add or to drop."""
        return self

    narrowed = ahead

    def unit(self, limit: Limit) -> float:
        return limit.unit or 1.0

    def hinge_sum(self, limit: Limit, frame: Frame) -> HingeSum:
        (unit, thresholds, width, precision), weights = frame, self._weights
        matrix, constants = limit.fetch(self._rows, 1 / unit)
        linear = np.zeros(width)
        linear[: len(limit.room.coefficients)] = -limit.room.coefficients / unit
        linear[thresholds] = limit.risk.hinge_form.weights
        return DrawdownSum(
            columns=limit.columns,
            matrix=np.asfortranarray(dense(matrix)),
            thresholds=thresholds,
            slopes=np.ones(0),
            constants=np.append(constants, 0 * weights),
            weights=np.append(0 * constants, weights),
            linear=linear,
            upper=limit.room.constant / unit,
            names=np.arange(len(constants) + weights.size),
            is_linked=self._is_linked,
            precision=precision,
        )

    def cut(self, duals: Vector) -> Cut:
        """It is valid however far off the duals are."""
        most, risk = self._weights, self._risk
        table = duals.reshape(-1, len(self._rows))
        weights = np.clip(table[1:], 0.0, most)
        # Each level's weights must add up exactly.
        wanted = risk.hinge_form.weights[:, None]
        weights *= np.minimum(1.0, wanted / weights.sum(axis=1, keepdims=True))
        room = (most - weights) * (weights / most)
        lacking = wanted - weights.sum(axis=1, keepdims=True)
        weights += room * lacking / (room.sum(axis=1, keepdims=True) + 1e-300)
        # A period's loss gets a share of the weight of its own drawdown and of the next
        # period's loss. Any shares from 0 to 1 are valid, and the duals give the best.
        flows, own = table[0], weights.sum(axis=0)
        has_next = np.roll(self._is_linked, -1)
        shares = np.minimum(1.0, flows / (own + np.roll(flows, -1) * has_next))
        on_losses = shares * own
        _carry((shares * has_next)[::-1], on_losses[::-1])
        return risk.combine(self._rows, on_losses)


def _predicted_variances(steps: Vector, precisions: Vector, is_linked: Mask) -> Vector:
    """Of each drawdown, given the periods before it: the filter's Riccati recursion."""
    found, last = [], 0.0
    each = zip(steps.tolist(), precisions.tolist(), is_linked.tolist(), strict=True)
    for step, precision, link in each:
        found.append(last := link * last + step)
        last /= 1 + last * precision
    return np.array(found)


def _carry(shares: Vector, values: Vector) -> None:
    """``values[t] += shares[t] * values[t - 1]`` for each t in turn.

    By cyclic reduction: the odd periods have a recursion of the same form.
    """
    if len(values) > 1:
        values[1::2] += shares[1::2] * values[:-1:2]
        _carry(shares[1::2] * shares[:-1:2], values[1::2])
        values[2::2] += shares[2::2] * values[1:-1:2]
