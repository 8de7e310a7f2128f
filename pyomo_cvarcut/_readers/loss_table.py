"""A loss table in memory, as sparse annual and per-event losses."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Vector
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._scenarios.view import LossView


class LossTable:
    """Simulated losses by year, event and contract, from :func:`read_loss_table`.

    A scenario is a year or, in a sampled table, a (year, sample) pair. Scenarios
    without a loss count like any other.
    """

    def __init__(self, aggregate: LossView, occurrence: LossView | None) -> None:
        self._aggregate = aggregate
        self._occurrence = occurrence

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
        if self._occurrence is None:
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

    def __repr__(self) -> str:
        events = "without" if self._occurrence is None else "with"
        return (
            f"<LossTable: {len(self._aggregate.index):,} scenarios, "
            f"{len(self.contracts):,} contracts, {events} events>"
        )


def build_loss_table(
    losses: Vector,
    *,
    scenario: Indices,
    contract: Indices,
    event_keys: list[Indices],
    scenarios: pd.Index,
    contracts: pd.Index,
    probabilities: Vector | None,
) -> LossTable:
    """Sum rows of losses into a table.

    ``scenario`` and ``contract`` give each row's place among those labels. Rows of a
    scenario are one occurrence if they agree in all ``event_keys``, which count from 0.
    """
    annual = _summed(losses, scenario, contract, (len(scenarios), len(contracts)))
    aggregate = LossView(annual, contracts, scenarios, probabilities)
    if not event_keys:
        return LossTable(aggregate, None)
    rows, starts = _occurrence_rows(scenario, event_keys, len(scenarios))
    by_event = _summed(losses, rows, contract, (int(starts[-1]), len(contracts)))
    return LossTable(aggregate, replace(aggregate, matrix=by_event, starts=starts))


def _summed(
    losses: Vector, rows: Indices, columns: Indices, shape: tuple[int, int]
) -> Matrix:
    matrix = sparse.csr_array((losses, (rows, columns)), shape=shape, dtype=np.float64)
    matrix.eliminate_zeros()
    return matrix


def _occurrence_rows(
    scenario: Indices, event_keys: list[Indices], scenario_count: int
) -> tuple[Indices, Indices]:
    """Each loss's row in the occurrence matrix, and each scenario's first row."""
    occurrence = scenario
    for key in event_keys:
        # Renumbering after each key keeps the order, and the product within 64 bits.
        combined = occurrence * (key.max() + 1) + key
        occurrence = np.unique(combined, return_inverse=True)[1]
    owner = np.empty(occurrence.max() + 1, dtype=np.intp)
    owner[occurrence] = scenario
    # Each scenario ends with an empty row, so that its largest loss is at least 0.
    row_counts = np.bincount(owner, minlength=scenario_count) + 1
    return occurrence + scenario, np.concatenate([[0], np.cumsum(row_counts)])
