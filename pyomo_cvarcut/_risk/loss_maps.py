"""From the losses of the matrix's rows to those of the scenarios, and back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector, ranges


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
        is_worst = row_losses[rows] == losses[scenarios[owner]]
        return rows[is_worst][np.unique(owner[is_worst], return_index=True)[1]]

    def regrouped(self, owners: Indices) -> RowGroups:
        return LargestEvent(np.searchsorted(owners, np.arange(owners[-1] + 2)))
