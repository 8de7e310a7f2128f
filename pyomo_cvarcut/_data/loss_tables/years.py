"""The simulated years, with those that had no loss and so are not in the table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._data.files.cell_table import Table
from pyomo_cvarcut._data.files.memory import check_scenarios_fit
from pyomo_cvarcut._data.loss_tables.column_roles import ColumnRoles
from pyomo_cvarcut._data.loss_tables.meanings import Meaning
from pyomo_cvarcut._data.loss_tables.other_columns import OtherColumns
from pyomo_cvarcut._data.loss_tables.weights import (
    as_probabilities,
    implied_count,
    read_weights,
)
from pyomo_cvarcut._errors import InputError

#: Numbers that spread over more than so many times the years are ids, and no count.
_SPREAD_OF_IDS = 100
_FIRST_CALENDAR_YEAR = 1000
#: A zone with fewer years than this may fit too small a count by chance.
_YEARS_TO_BE_SURE = 10


@dataclass(frozen=True, eq=False)
class Years:
    """All simulated years."""

    labels: pd.Index
    #: None if the years are equally likely.
    probabilities: Vector | None
    column: int
    are_numbers: bool

    def of_rows(self, table: Table) -> Indices:
        """Where the table's rows fall among them."""
        if self.are_numbers:
            return self.labels.get_indexer(pd.Index(table.integers(self.column)))
        codes, present = table.scenario_labels(self.column)
        return self.labels.get_indexer(present)[codes]


def find_years(
    others: OtherColumns, selected: Table, count: int | None, numeric: bool
) -> Years:
    """Those of the whole table, unless the selected rows are a simulation by itself.

    A zone has the years and weights of all zones. One of two catalogues has its own.
    """
    whole, columns = others.table, others.columns
    try:
        return _years_in(whole, columns, count, numeric)
    except InputError:
        parts = {*others.meaning(Meaning.PART), *columns.contracts}
        is_short = len(selected.kinds(columns.year)[1]) < _YEARS_TO_BE_SURE
        if selected is whole or (parts.issuperset(columns.where) and is_short):
            raise
        own = _years_in(selected, columns, count, numeric)
        if own.probabilities is not None and _has_one_weighting(whole, columns):
            raise
        return own


def _has_one_weighting(table: Table, columns: ColumnRoles) -> bool:
    """Whether no year has two weights."""
    both = table.cells[[columns.year, columns.weight]].drop_duplicates()
    return bool(both[columns.year].is_unique)


def _years_in(
    table: Table, columns: ColumnRoles, count: int | None, numeric: bool
) -> Years:
    """The ``count`` years or, without a count, as many as the period weights imply."""
    if numeric:
        codes, present = pd.factorize(
            pd.Series(table.integers(columns.year)), sort=True
        )
    else:
        codes, present = table.scenario_labels(columns.year)
    weight = columns.weight
    weights = None if weight is None else read_weights(table, weight, codes)
    count = count or implied_count(weights, present, table.name)
    check_scenarios_fit(count)
    if len(present) > count:
        raise InputError(
            f"{table.name} has {len(present):,} different years, but only {count:,} "
            "were simulated. Check years=."
        )
    if numeric and columns.year not in columns.where:
        _check_numbers(table, columns, int(present[0]), int(present[-1]), count)
    labels, chances = _with_absent_years(present, count), None
    if weight is not None and weights is not None:
        chances = as_probabilities(weights, count, table, weight)
    if chances is not None:
        by_label = np.full(count, chances[-1])  # Absent years are alike.
        by_label[labels.get_indexer(present)] = chances[: len(present)]
        chances = by_label
    return Years(labels.rename("year"), chances, columns.year, numeric)


def _check_numbers(
    table: Table, columns: ColumnRoles, first: int, last: int, count: int
) -> None:
    """Refuse year numbers which show that more than ``count`` were simulated."""
    span = last - first + 1
    if columns.is_oasis and not columns.is_older_oasis:
        is_more = first < 0 or last > count
    elif first > count:
        is_more = count < span <= _SPREAD_OF_IDS * count
    else:  # They count from 0 or 1, unless they are calendar years or a whole run.
        is_shifted = first >= _FIRST_CALENDAR_YEAR or span == count
        is_more = span > count or (last > count and not is_shifted)
    if is_more:
        raise InputError(
            f"{table.name}: column {table.title(columns.year)} runs from {first} to "
            f"{last}, which contradicts years={count}. Give years= as the number that "
            "were simulated, counting those without a loss. If these are only some of "
            "them, select them with where=, or number them from 1."
        )


def _with_absent_years(present: pd.Index, count: int) -> pd.Index:
    """Labels for all years: a run of numbers if one is evident, else placeholders."""
    absent = count - len(present)
    if present.dtype.kind != "i":
        placeholders = [f"absent {number + 1}" for number in range(absent)]
        return present.append(pd.Index(placeholders)) if absent else present
    first, last = int(present[0]), int(present[-1])
    if first >= 1 and last <= count:
        return pd.RangeIndex(1, count + 1)
    if last - first + 1 == count or (first == 0 and last < count):
        return pd.RangeIndex(first, first + count)
    return present.append(pd.Index(min(first, 0) - 1 - np.arange(absent)))
