"""A loss table in memory, as sparse annual and per-event losses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Sparse, Vector
from pyomo_cvarcut._data.containers.loss_view import LossView
from pyomo_cvarcut._data.files.memory import within_memory
from pyomo_cvarcut._data.files.row_groups import combined
from pyomo_cvarcut._errors import InputError


@dataclass(frozen=True, eq=False)
class LossRows:
    """A long table's rows, with each label replaced by its place among its kind."""

    loss: Vector
    scenario: Indices
    contract: Indices
    #: Rows of a scenario are one occurrence if they agree in all of these.
    event_keys: list[Indices]
    #: Why occurrences cannot be told apart. The first format of pickles lacks it.
    refusal: str = ""

    def summed(self, into: Indices, shape: tuple[int, int]) -> Sparse:
        """The losses by contract, each added to the row that ``into`` gives for it."""
        matrix = sparse.csr_array((self.loss, (into, self.contract)), shape=shape)
        matrix.eliminate_zeros()
        return matrix


class LossTable:
    """Simulated losses by year, event and contract, from :func:`read_loss_table`.

    A scenario is a year or, in a sampled table, a (year, sample) pair. Scenarios
    without a loss count like any other. The class is not meant to be called directly.

    Examples
    --------
    >>> import pandas as pd
    >>> from pyomo_cvarcut import read_loss_table
    >>> rows = {"year": 1, "event": [7, 8], "contract": "Gulf", "loss": [10, 30]}
    >>> table = read_loss_table(pd.DataFrame(rows), years=10)
    >>> table
    <LossTable: 10 scenarios, 1 contract, with events>
    >>> table.contracts.tolist()
    ['Gulf']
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

        Examples
        --------
        >>> import pandas as pd
        >>> from pyomo_cvarcut import read_loss_table
        >>> rows = pd.DataFrame({"year": [1, 4], "contract": "Gulf", "loss": 30})
        >>> read_loss_table(rows, years=10).aggregate()
        <aggregate losses of shape (10, 1)>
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
            If the table has no event column, or a column such as a peril or catalogue
            leaves open whether rows under one event number are one event.

        Examples
        --------
        >>> import pandas as pd
        >>> from pyomo_cvarcut import read_loss_table
        >>> rows = pd.DataFrame({"year": 1, "event": [7, 8], "contract": 1, "loss": 30})
        >>> read_loss_table(rows, years=10).occurrence()
        <occurrence losses of shape (10, 1)>
        """
        if not self._rows.event_keys:
            raise InputError(
                "Occurrence losses need events, and this table has no event column. "
                "Name one with read_loss_table(..., event=...)."
            )
        if self._rows.refusal:
            raise InputError(f"The occurrences are unclear. {self._rows.refusal}")
        with within_memory("The table of occurrence losses"):
            return self._occurrence

    def expected_losses(self) -> pd.Series:
        """Each contract's mean annual loss, over all years.

        Returns
        -------
        pandas.Series
            Indexed by contract.

        Examples
        --------
        >>> import pandas as pd
        >>> from pyomo_cvarcut import read_loss_table
        >>> rows = pd.DataFrame({"year": [1, 4], "contract": "Gulf", "loss": 30})
        >>> read_loss_table(rows, years=10).expected_losses().to_dict()
        {'Gulf': 6.0}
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
    key = combined(rows.scenario, *rows.event_keys)
    occurrence = np.unique(key, return_inverse=True)[1]
    owner = np.empty(occurrence.max() + 1, dtype=np.intp)
    owner[occurrence] = rows.scenario
    # Each scenario ends with an empty row, so that its largest loss is at least 0.
    row_counts = np.bincount(owner, minlength=scenario_count) + 1
    return occurrence + rows.scenario, np.concatenate([[0], np.cumsum(row_counts)])
