"""Finds and counts the cells of a matrix that are NaN or infinite."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, dense
from pyomo_cvarcut._data.cells import bad_cell, where_gaps_are
from pyomo_cvarcut._data.storage.base import Scenarios, row_blocks
from pyomo_cvarcut._errors import InputError, show

#: Cells of the affected rows that are held at a time.
COUNTING_CELLS = 2**19
#: From this size, a source keeps the sums of its rows, which spare a solve one pass.
HINTED_CELLS = 2**24


class Gaps(NamedTuple):
    """The first gap, and how many there are."""

    row: int
    column: int
    cell: object
    affected_rows: int
    by_column: Indices


def find_gaps(source: Scenarios) -> Gaps | None:
    """Takes one product if there are none."""
    # NaN and infinity survive a sum, so the product finds the rows to look at.
    with np.errstate(invalid="ignore", over="ignore"):
        sums = source.product(np.full(source.shape[1], 2.0**-40))
    rows = np.flatnonzero(~np.isfinite(sums))
    if not len(rows):
        source.row_sums = sums if source.cells >= HINTED_CELLS else None
        return None
    by_column = np.zeros(source.shape[1], np.intp)
    for block in row_blocks(len(rows), source.shape[1], COUNTING_CELLS):
        by_column += (~np.isfinite(dense(source.rows(rows[block])))).sum(axis=0)
    first = dense(source.rows(rows[:1]))[0]
    column = int(np.argmin(np.isfinite(first)))
    return Gaps(int(rows[0]), column, float(first[column]), len(rows), by_column)


def join_gaps(parts: Iterable[Gaps | None], starts: Indices) -> Gaps | None:
    """The gaps of a matrix, from those of its chunks, which begin at ``starts``."""
    found = [(g, start) for g, start in zip(parts, starts, strict=False) if g]
    if not found:
        return None
    first, start = found[0]
    return first._replace(
        row=int(start) + first.row,
        affected_rows=sum(gaps.affected_rows for gaps, _ in found),
        by_column=np.sum([gaps.by_column for gaps, _ in found], axis=0),
    )


def gaps_error(gaps: Gaps, name: str, index: pd.Index, columns: pd.Index) -> InputError:
    """Names the first gap, and the columns that have the most."""
    counts = zip(map(show, columns), gaps.by_column, strict=True)
    where = where_gaps_are(gaps.affected_rows, len(index), counts)
    return InputError(
        f"{bad_cell(name, index[gaps.row], columns[gaps.column], gaps.cell)} Values "
        f"are missing or infinite {where}. Fill them, or drop those rows or columns."
    )
