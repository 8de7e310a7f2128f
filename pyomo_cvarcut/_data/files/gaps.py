"""Sums up a table's empty cells, so that they need not be found one by one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from pyomo_cvarcut._data.files.table import GapError, Table
from pyomo_cvarcut._errors import InputError

_MOST_COLUMNS_SHOWN = 20


@contextmanager
def summing_up_gaps(
    table: Table, columns: Sequence[int], remedy: str
) -> Iterator[None]:
    """Add to the error for one empty cell how many these columns have."""
    try:
        yield
    except GapError as first:
        raise InputError(f"{first} {_summary(table, columns)} {remedy}") from None


def _summary(table: Table, columns: Sequence[int]) -> str:
    rows, counts = np.zeros(len(table.cells), dtype=bool), []
    for column in sorted(columns):
        empty = ~table.filled(column)
        rows |= empty
        if empty.any():
            counts.append(f"{empty.sum():,} in column {table.title(column)}")
    listed = ", ".join(counts[:_MOST_COLUMNS_SHOWN])
    if (more := len(counts) - _MOST_COLUMNS_SHOWN) > 0:
        listed += f", and others in {more:,} more"
    return f"There are gaps in {rows.sum():,} of {len(rows):,} rows: {listed}."
