"""Tells Oasis's samples from its statistics, and counts the samples."""

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Mask
from pyomo_cvarcut._data.files.cell_table import Table
from pyomo_cvarcut._data.files.column_lookup import as_list
from pyomo_cvarcut._data.loss_tables.column_roles import ColumnRoles
from pyomo_cvarcut._errors import InputError

#: Samples are alike, so if each one seen has a loss in this many events, the chance
#: that another has none at all is about exp(-20).
_EVENTS_TO_BE_SURE = 20


def loss_rows(table: Table, columns: ColumnRoles) -> Mask:
    """The rows to sum: no statistics beside samples, and only one kind of mean."""
    keep = np.ones(len(table.cells), dtype=bool)
    if columns.sample_type is not None:
        kinds = table.integers(columns.sample_type)
        table.refuse(
            ~np.isin(kinds, (1, 2)), columns.sample_type, "is neither 1 nor 2."
        )
        keep &= kinds == kinds.min()  # The analytical mean, 1, if it is there.
    if columns.sample is not None:
        ids = table.integers(columns.sample)
        table.refuse(ids == 0, columns.sample, "is no sample: they count from 1.")
        keep &= ids > 0
        if not keep.any():
            raise InputError(
                f"{table.name} has only statistics (negative SampleIds), and no "
                "samples. For mean losses, read the moment period loss table."
            )
    return keep


def count_samples(table: Table, columns: ColumnRoles, count: int | None) -> int | None:
    """How many samples were drawn, or None for a table without samples."""
    if columns.sample is None:
        return None
    table = table.rows(loss_rows(table, columns))
    ids = table.integers(columns.sample)
    if count is None:
        events = table.key(columns.events or [columns.year])
        count = _evident_count(ids, events, table.name)
    table.refuse(ids > count, columns.sample, f"is more than samples={count}.")
    listed = columns.where.get(columns.sample, range(count))
    if columns.by == columns.sample or len(as_list(listed)) < count:
        raise InputError(
            f"Of the {count:,} samples of {table.name}, those left out would count as "
            "having no loss. Select the first few with where=, and give their number "
            "as samples=."
        )
    return count


def _evident_count(ids: Indices, events: Indices, name: str) -> int:
    highest = int(ids.max())
    events_seen = pd.Series(events).groupby(ids).nunique()
    if len(events_seen) < highest or events_seen.min() < _EVENTS_TO_BE_SURE:
        raise InputError(
            f"{name} does not show how many samples were drawn: at least {highest:,}, "
            "but a sample without a loss leaves no row. Give samples=."
        )
    return highest
