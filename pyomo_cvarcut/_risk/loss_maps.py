"""From the losses of the matrix's rows to those of the scenarios, and back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Sparse, Vector, ranges, sum_by
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._risk.measure import Support

#: Tied scenarios are priced only if their rows have no more cells.
MOST_TIED_CELLS = 10**8


class LossMap(ABC):
    """Each scenario's loss is a convex function of the rows' losses.

    Unless it is linear, the measure must never fall when a loss rises.
    """

    @abstractmethod
    def losses(self, row_losses: Vector) -> Vector:
        """The loss of each scenario."""

    @abstractmethod
    def pull_back(
        self, scenarios: Indices, weights: Vector, row_losses: Vector, losses: Vector
    ) -> tuple[Indices, Vector]:
        """Rows and weights that give the same sum here, and at most that elsewhere."""

    @abstractmethod
    def pieces(
        self, scenarios: Indices, row_losses: Vector, losses: Vector, gap: float
    ) -> tuple[Sparse, Indices]:
        """All sums of rows that come within the gap of a scenario's loss.

        Each is a row of weights, and has its scenario's place in ``scenarios``.
        """

    def intercept(self, support: Support, row_losses: Vector) -> float:
        """What the rows of :meth:`pull_back` lack of the support's sum."""
        return 0.0

    def scenario_weights(
        self, rows: Indices, weights: Vector, losses: Vector
    ) -> Vector:
        """Undoes :meth:`pull_back`. A scenario without rows there gets no weight."""
        return sum_by(self.owners(rows), weights, len(losses))

    def owners(self, rows: Indices) -> Indices:
        """The scenario whose probability and offset each row has."""
        return rows


class RowGroups(LossMap):
    """Each scenario has rows of its own, and loses the largest of their losses.

    So scenarios can be taken one at a time, as the working set and bands need.
    """

    @abstractmethod
    def rows_of(self, scenarios: Indices) -> tuple[Indices, Indices]:
        """All rows of the scenarios, and for each its place in ``scenarios``."""

    @abstractmethod
    def worst_rows(
        self, scenarios: Indices, row_losses: Vector, losses: Vector
    ) -> Indices:
        """For each scenario, the row that sets its loss."""

    @abstractmethod
    def regrouped(self, owners: Indices) -> "RowGroups":
        """A map of this kind for rows with these owners, which count up from 0."""

    def pull_back(
        self, scenarios: Indices, weights: Vector, row_losses: Vector, losses: Vector
    ) -> tuple[Indices, Vector]:
        return self.worst_rows(scenarios, row_losses, losses), weights

    def pieces(
        self, scenarios: Indices, row_losses: Vector, losses: Vector, gap: float
    ) -> tuple[Sparse, Indices]:
        rows, owners = self.rows_of(scenarios)
        is_near = row_losses[rows] >= losses[scenarios[owners]] - gap
        return sums_of(rows[is_near], 1, len(row_losses)), owners[is_near]


class Identity(RowGroups):
    """Each row is a scenario."""

    def losses(self, row_losses: Vector) -> Vector:
        return row_losses

    def rows_of(self, scenarios: Indices) -> tuple[Indices, Indices]:
        return scenarios, np.arange(len(scenarios))

    def worst_rows(
        self, scenarios: Indices, row_losses: Vector, losses: Vector
    ) -> Indices:
        return scenarios

    def regrouped(self, owners: Indices) -> RowGroups:
        return self


@dataclass(frozen=True, eq=False)
class LargestEvent(RowGroups):
    """Scenario j owns rows ``starts[j]:starts[j + 1]``, as a year does its events."""

    starts: Indices

    def losses(self, row_losses: Vector) -> Vector:
        return np.maximum.reduceat(row_losses, self.starts[:-1])

    def owners(self, rows: Indices) -> Indices:
        return np.searchsorted(self.starts, rows, "right") - 1

    def rows_of(self, scenarios: Indices) -> tuple[Indices, Indices]:
        first, last = self.starts[scenarios], self.starts[scenarios + 1]
        return ranges(first, last), np.repeat(np.arange(len(scenarios)), last - first)

    def worst_rows(
        self, scenarios: Indices, row_losses: Vector, losses: Vector
    ) -> Indices:
        rows, owner = self.rows_of(scenarios)
        worst = np.flatnonzero(row_losses[rows] == losses[scenarios[owner]])
        return rows[worst[np.diff(owner[worst], prepend=-1) > 0]]

    def leads(self, row_losses: Vector, losses: Vector) -> Vector:
        """By how much each scenario's worst row exceeds its next, if it has one."""
        others = row_losses.copy()
        others[self.worst_rows(np.arange(len(losses)), row_losses, losses)] = -np.inf
        return losses - self.losses(others)

    def regrouped(self, owners: Indices) -> RowGroups:
        return type(self)(np.searchsorted(owners, np.arange(owners[-1] + 2)))


class LargestLine(LargestEvent):
    """A scenario's rows are the lines of a convex function, in the order of slopes."""

    def losses(self, row_losses: Vector) -> Vector:
        return reduce(np.maximum, self._by_line(row_losses))

    def owners(self, rows: Indices) -> Indices:
        return np.asarray(rows // self.starts[1])

    def worst_rows(
        self, scenarios: Indices, row_losses: Vector, losses: Vector
    ) -> Indices:
        rows, worst = self.starts[scenarios], losses[scenarios]
        for _ in range(self.starts[1] - 1):
            rows += row_losses[rows] != worst
        return rows

    def distances_from_kinks(self, row_losses: Vector, slopes: Vector) -> Vector:
        """Each loss's distance from its nearest kink, times the mean jump in slope."""
        jumps, gaps = np.diff(slopes).T, abs(np.diff(self._by_line(row_losses), axis=0))
        jumps = jumps.reshape(len(gaps), -1)
        shares = jumps / (jumps.mean(axis=0) + np.finfo(float).tiny)
        far = np.full(gaps.shape, np.inf)
        return np.asarray(np.divide(gaps, shares, far, where=shares > 0).min(axis=0))

    def _by_line(self, row_losses: Vector) -> Vector:
        return row_losses.reshape(-1, self.starts[1]).T


def sums_of(rows: Indices, counts: Indices | int, height: int) -> Sparse:
    """Weights for the sums of so many of these rows after another."""
    ends = np.cumsum(np.full(len(rows), counts) if isinstance(counts, int) else counts)
    entries = np.ones(len(rows)), rows, np.append(0, ends)
    return sparse.csr_array(entries, (len(ends), height))


def require_few_ties(cells: float) -> None:
    if cells > MOST_TIED_CELLS:
        raise InputError(
            "So many scenarios tie, as they do if nothing is at risk, that pricing "
            f"them would take over {MOST_TIED_CELLS:,} numbers. Fix a position a "
            "little higher and solve again, for what that costs."
        )
