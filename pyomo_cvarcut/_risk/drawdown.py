"""Drawdowns: ``d[t] = max(0, d[t - 1] + loss[t])`` along each path, from 0.

A drawdown is the sum of the losses since the last peak, and at least the sum since any
other period. So it is convex, and its cut weights the rows of that run.
"""

from functools import cached_property

import numpy as np

from pyomo_cvarcut._arrays import Indices, Sparse, Vector, ranges, sum_by
from pyomo_cvarcut._risk.loss_maps import LossMap, require_few_ties, sums_of


class Drawdown(LossMap):
    """Each row is a scenario. ``paths`` numbers each row's path, from 0 up."""

    def __init__(self, paths: Indices) -> None:
        self.paths, self.lengths = paths, np.bincount(paths)
        #: The rows path by path, unless they stand so, and where each path starts.
        is_sorted = (paths[1:] >= paths[:-1]).all()
        self._order = None if is_sorted else np.argsort(paths, kind="stable")
        self._starts = np.cumsum(self.lengths) - self.lengths

    @cached_property
    def previous(self) -> Indices:
        """For each row, the one before it on its path, or -1."""
        rows = self._rows(np.arange(self.lengths.sum()))
        before = np.empty_like(rows)
        before[rows] = np.roll(rows, 1)
        before[rows[self._starts]] = -1
        return before

    def rows_by_path(self) -> list[Indices]:
        return np.split(self._rows(np.arange(self.lengths.sum())), self._starts[1:])

    def losses(self, row_losses: Vector) -> Vector:
        if self._order is None and not np.ptp(self.lengths):
            return _along_rows(row_losses.reshape(len(self.lengths), -1)).ravel()
        padded = np.append(row_losses, 0.0)
        for rows in self._grids:
            padded[rows] = _along_rows(padded[rows])
        return padded[:-1]

    def pull_back(
        self, scenarios: Indices, weights: Vector, row_losses: Vector, losses: Vector
    ) -> tuple[Indices, Vector]:
        is_down = losses[scenarios] > 0
        lasts, weights = self._places[scenarios[is_down]], weights[is_down]
        if not len(lasts):
            return lasts, weights
        order = np.argsort(lasts)
        lasts, weights = lasts[order], weights[order]
        peaks = np.flatnonzero(
            (losses if self._order is None else losses[self._order]) == 0
        )
        firsts = np.maximum(
            np.append(0, peaks + 1)[np.searchsorted(peaks, lasts)],
            self._starts[np.searchsorted(self._starts, lasts, "right") - 1],
        )
        # Scenarios that share a peak share a run, which reaches to the last of them.
        is_last = np.append(firsts[1:] > firsts[:-1], True)
        runs = np.cumsum(is_last) - is_last
        firsts, stops = firsts[is_last], lasts[is_last] + 1
        ends = np.cumsum(stops - firsts)
        onward = np.cumsum(sum_by(ends[runs] - stops[runs] + lasts, weights)[::-1])[
            ::-1
        ]
        later_runs = np.repeat(np.append(onward, 0.0)[ends], stops - firsts)
        return self._rows(ranges(firsts, stops)), onward - later_runs

    def pieces(
        self, scenarios: Indices, row_losses: Vector, losses: Vector, gap: float
    ) -> tuple[Sparse, Indices]:
        """A run may start after any peak since the last that was a clear new high."""
        rows, lasts = self._rows(np.arange(len(losses))), self._places[scenarios]
        before = np.where(self.previous < 0, 0.0, losses[self.previous])
        highs = np.flatnonzero((before + row_losses)[rows] < -gap)
        earliest = np.maximum(
            np.append(0, highs + 1)[np.searchsorted(highs, lasts, "right")],
            self._starts[np.searchsorted(self._starts, lasts, "right") - 1],
        )
        starts = np.union1d(self._starts, np.flatnonzero(losses[rows] <= gap) + 1)
        lows = np.searchsorted(starts, earliest)
        stops = np.searchsorted(starts, lasts + (losses[scenarios] <= gap), "right")
        require_few_ties((stops - lows) @ (lasts + 1.0 - earliest))
        owners = np.repeat(np.arange(len(lasts)), stops - lows)
        firsts, ends = starts[ranges(lows, stops)], lasts[owners] + 1
        return sums_of(rows[ranges(firsts, ends)], ends - firsts, len(rows)), owners

    def scenario_weights(
        self, rows: Indices, weights: Vector, losses: Vector
    ) -> Vector:
        """A period weighs as much as the runs that end with it."""
        own = sum_by(rows, weights, len(losses))
        follows = self.previous >= 0
        own[self.previous[follows]] -= own[follows]
        return own.clip(0) * (losses > 0)

    def _rows(self, places: Indices) -> Indices:
        return places if self._order is None else self._order[places]

    @cached_property
    def _places(self) -> Indices:
        """Where each row stands, path by path."""
        if self._order is None:
            return np.arange(self.lengths.sum())
        return np.argsort(self._order)

    @cached_property
    def _grids(self) -> list[Indices]:
        """Paths of like length as the rows of a table, filled up with -1."""
        grids, sizes = [], np.log2(self.lengths).astype(int)
        for size in np.unique(sizes):
            lengths, starts = self.lengths[sizes == size], self._starts[sizes == size]
            is_period = np.arange(lengths.max()) < lengths[:, None]
            grids.append(np.full(is_period.shape, -1))
            grids[-1][is_period] = self._rows(ranges(starts, starts + lengths))
        return grids


def is_one_path(loss_map: LossMap) -> bool:
    return isinstance(loss_map, Drawdown) and len(loss_map.lengths) == 1


def _along_rows(losses: Vector) -> Vector:
    """With a path in each row."""
    totals = np.cumsum(losses, axis=1)
    least = np.minimum.accumulate(totals, axis=1)
    totals -= np.minimum(least, 0.0, out=least)
    return totals
