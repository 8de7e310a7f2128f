"""A loss table in memory, as sparse annual and per-event losses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Vector
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._scenarios.view import LossView


@dataclass(frozen=True, eq=False)
class LossRows:
    """A long table's rows, with each label replaced by its place among its kind."""

    loss: Vector
    scenario: Indices
    contract: Indices
    #: Rows of a scenario are one occurrence if they agree in all of these.
    event_keys: list[Indices]

    def summed(self, into: Indices, shape: tuple[int, int]) -> Matrix:
        """The losses by contract, each added to the row that ``into`` gives for it."""
        matrix = sparse.csr_array((self.loss, (into, self.contract)), shape=shape)
        matrix.eliminate_zeros()
        return matrix


class LossTable:
    """Simulated losses by year, event and contract, from :func:`read_loss_table`.

    A scenario is a year or, in a sampled table, a (year, sample) pair. Scenarios
    without a loss count like any other.
    """

    def __init__(
        self,
        rows: LossRows,
        scenarios: pd.Index,
        contracts: pd.Index,
        probabilities: Vector | None,
    ) -> None:
        self._rows = rows
        annual = rows.summed(rows.scenario, (len(scenarios), len(contracts)))
        self._aggregate = LossView(annual, contracts, scenarios, probabilities)

    @property
    def contracts(self) -> pd.Index:
        """The contracts' labels, sorted. They can index a Pyomo ``Var``."""
        return self._aggregate.columns

    def aggregate(self) -> LossView:
        """Each year's total loss.

        Returns
        -------
        LossView
            For ``CVaRConstraint(losses=...)``, whose risk is then the aggregate TVaR.
        """
        return self._aggregate

    def occurrence(self) -> LossView:
        """Each year's largest event loss to the whole portfolio, and at least 0.

        Returns
        -------
        LossView
            For ``CVaRConstraint(losses=...)``, whose risk is then the occurrence TVaR.

        Raises
        ------
        InputError
            If the table has no event column.
        """
        if not self._rows.event_keys:
            raise InputError(
                "Occurrence losses need events, and this table has no event column. "
                "Name one with read_loss_table(..., event=...)."
            )
        return self._occurrence

    def expected_losses(self) -> pd.Series:
        """Each contract's mean annual loss, over all years.

        Returns
        -------
        pandas.Series
            Indexed by contract.
        """
        view = self._aggregate
        if view.probabilities is None:
            means = view.matrix.sum(axis=0) / len(view.index)
        else:
            means = view.probabilities @ view.matrix
        return pd.Series(means, index=self.contracts, name="expected_loss")

    @cached_property
    def _occurrence(self) -> LossView:
        places, starts = _occurrence_rows(self._rows, len(self._aggregate.index))
        matrix = self._rows.summed(places, (int(starts[-1]), len(self.contracts)))
        return replace(self._aggregate, matrix=matrix, starts=starts)

    def __repr__(self) -> str:
        scenarios = _counted(len(self._aggregate.index), "scenario")
        contracts = _counted(len(self.contracts), "contract")
        events = "with" if self._rows.event_keys else "without"
        return f"<LossTable: {scenarios}, {contracts}, {events} events>"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _occurrence_rows(rows: LossRows, scenario_count: int) -> tuple[Indices, Indices]:
    """Each loss's row in the occurrence matrix, and each scenario's first row."""
    occurrence = rows.scenario
    for key in rows.event_keys:
        # Renumbering after each key keeps the order, and the product within 64 bits.
        combined = occurrence * (key.max() + 1) + key
        occurrence = np.unique(combined, return_inverse=True)[1]
    owner = np.empty(occurrence.max() + 1, dtype=np.intp)
    owner[occurrence] = rows.scenario
    # Each scenario ends with an empty row, so that its largest loss is at least 0.
    row_counts = np.bincount(owner, minlength=scenario_count) + 1
    return occurrence + rows.scenario, np.concatenate([[0], np.cumsum(row_counts)])
