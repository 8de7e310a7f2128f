"""The simulated years, with those that had no loss and so are not in the table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._readers.columns import Columns
from pyomo_cvarcut._readers.sizes import check_scenarios_fit
from pyomo_cvarcut._readers.table import Table
from pyomo_cvarcut._readers.weights import as_probabilities, implied_count, read_weights


@dataclass(frozen=True, eq=False)
class Years:
    """All simulated years, and where the table's rows fall among them."""

    labels: pd.Index
    of_row: Indices
    #: None if the years are equally likely.
    probabilities: Vector | None


def find_years(
    table: Table, columns: Columns, count: int | None, numeric: bool
) -> Years:
    """The ``count`` years or, without a count, as many as the period weights imply."""
    if numeric:
        codes, present = pd.factorize(
            pd.Series(table.integers(columns.year)), sort=True
        )
    else:
        codes, present = table.scenario_labels(columns.year)
    weights = (
        None if columns.weight is None else read_weights(table, columns.weight, codes)
    )
    count = count or implied_count(weights, present, table.name)
    check_scenarios_fit(count)
    if len(present) > count:
        raise InputError(
            f"{table.name} has {len(present):,} different years, but only {count:,} "
            "were simulated. Check years=."
        )
    if columns.is_oasis and not columns.is_older_oasis and numeric:
        outside = np.asarray((present < 0) | (present > count))[codes]
        table.refuse(outside, columns.year, f"is not among the {count:,} periods.")
    chances = None if weights is None else as_probabilities(weights, count, table.name)
    labels = _with_absent_years(present, count if chances is None else len(chances))
    places = labels.get_indexer(present)
    if chances is not None:
        by_label = np.full(len(labels), chances[-1])  # Absent years are alike.
        by_label[places] = chances[: len(present)]
        chances = by_label
    return Years(labels.rename("year"), places[codes], chances)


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
