"""Swaps within a quadratic model, as stepwise regression makes them.

The free moves follow any change in the best way, which is a least-squares problem. One
inverse then prices every move that could enter, every one that could leave, and all
their pairs.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Sparse, Vector
from pyomo_cvarcut._backends.cost_model import COSTS

#: Only so many of the best swaps are ranked.
RANKED = 1000


class MoveOptions(NamedTuple):
    """Each lets one of the model's moves be free while it is *open*."""

    moves: Indices
    #: Opening it takes this step of this switch, and costs the fee.
    switches: Indices
    steps: Vector
    fees: Vector
    #: Where the move rests while it is closed, and the range in which it can open.
    rests: Vector
    least: Vector
    most: Vector


class RankedSwaps(NamedTuple):
    """Swaps, the best first. In place of either option, one may have -1 for none."""

    closed: Indices
    opened: Indices
    changes: Vector


class Stepwise:
    """At first, so many of the moves are free, and their options are open."""

    def __init__(
        self, slopes: Vector, hessian: Vector, options: MoveOptions, free: int
    ) -> None:
        self._slopes, self._hessian, self._options = slopes, hessian, options
        self._is_free = np.arange(len(slopes)) < free
        self._is_open, self._values = options.moves < free, np.zeros(len(slopes))

    @property
    def step_cost(self) -> float:
        """Of a ranking, by the cost model."""
        free, pairs = self._is_free.sum(), self._is_open.sum() * (~self._is_open).sum()
        algebra = 4 * COSTS.dense_gram(len(self._slopes), free)
        return float(2 * COSTS.per_round + algebra + 8 * COSTS.per_copied_cell * pairs)

    def ranking(self) -> RankedSwaps:
        hessian, options = self._hessian, self._options
        free = np.flatnonzero(self._is_free)
        inverse, d = (
            np.linalg.inv(hessian[np.ix_(free, free)]),
            self._values * ~self._is_free,
        )
        d[free] = -inverse @ (self._slopes[free] + hessian[free] @ d)
        (leaving,) = (self._is_open & self._is_free[options.moves]).nonzero()
        (entering,) = (~self._is_open).nonzero()
        held, new = options.moves[leaving], options.moves[entering]
        places, across = np.searchsorted(free, held), hessian[np.ix_(free, new)]
        responses = -inverse @ across
        bends = hessian[new, new] + (across * responses).sum(axis=0)
        reach = np.array([options.least, options.most])[:, entering] - d[new]
        changes = _least_changes(
            _or_none(self._slopes[new] + hessian[new] @ d),
            np.append(np.maximum(bends, 1e-12 * hessian[new, new]), 1.0),
            np.pad(reach, ((0, 0), (0, 1))),
            _or_none(options.rests[leaving] - d[held])[:, None],
            _or_none(1 / inverse[places, places])[:, None],
            np.pad(responses[places], (0, 1)),
        )
        changes += (
            _or_none(options.fees[entering]) - _or_none(options.fees[leaving])[:, None]
        )
        flat = changes.ravel()[:-1]
        best = (
            np.argpartition(flat, RANKED)[:RANKED]
            if len(flat) > RANKED
            else np.arange(len(flat))
        )
        best = best[np.argsort(flat[best])]
        rows, columns = np.unravel_index(best, changes.shape)
        return RankedSwaps(
            np.append(leaving, -1)[rows], np.append(entering, -1)[columns], flat[best]
        )

    def steps(self, ranking: RankedSwaps, width: int) -> Sparse:
        """A row for each swap, with the steps of its switches."""
        options, count = self._options, len(self._options.steps)
        places = np.arange(count), options.switches
        opening = sparse.csr_array((options.steps, places), (count + 1, width))
        return sparse.csr_array(opening[ranking.opened] - opening[ranking.closed])

    def swap(self, closed: int, opened: int) -> None:
        for option, is_open in (closed, False), (opened, True):
            if option >= 0:
                move = self._options.moves[option]
                self._is_open[option] = self._is_free[move] = is_open
                self._values[move] = self._options.rests[option]


def _or_none(numbers: Vector) -> Vector:
    """With a last entry for no option at all."""
    return np.append(numbers, 0.0)


def _least_changes(
    rates: Vector,
    bends: Vector,
    reach: Vector,
    shifts: Vector,
    firmness: Vector,
    responses: Vector,
) -> Vector:
    """For each pair, the least over the entering amount t within its ``reach`` of

        rate * t + bend * t**2 / 2 + firmness * (shift - response * t)**2 / 2.

    The leaving move has to go by its shift, and would by itself go by its response to
    each unit that enters.
    """
    t = (firmness * shifts * responses - rates) / (bends + firmness * responses**2)
    t = t.clip(*reach)
    return t * (rates + bends * t / 2) + firmness * (shifts - responses * t) ** 2 / 2
