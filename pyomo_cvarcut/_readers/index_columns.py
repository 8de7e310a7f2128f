"""Tells the columns that label a wide table's scenarios from its instruments."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from pyomo_cvarcut._readers.labels import names_a_counter, names_an_index
from pyomo_cvarcut._readers.numerals import is_number
from pyomo_cvarcut._readers.source import Source
from pyomo_cvarcut._scenarios.dates import is_date

#: Fewer whole numbers than this may rise steadily by chance.
_LEAST_RUN = 3
#: A spreadsheet's serial numbers for the days from 1950 to 2099.
_SERIAL_DATES = range(18_264, 73_051)
_MOST_DAYS_APART = 366


def index_columns(source: Source, kept: Sequence[int]) -> list[int]:
    """Those of the ``kept`` columns that make the index."""
    columns = [c for c in kept if source.header[c] != "" or source.preview(c)]
    leading = takewhile(lambda c: _is_leading_index(source, c, columns[0]), columns)
    named = (column for column in columns if names_an_index(source.header[column]))
    return sorted({*leading, *named})


def _is_leading_index(source: Source, column: int, first: int) -> bool:
    name, cells = source.header[column], source.preview(column)
    if column < source.index_levels or names_an_index(name):
        return True
    if names_a_counter(name):
        return all(cell.isdigit() or not is_number(cell) for cell in cells)
    if cells and all(map(is_date, cells)):
        return True
    if column != first:
        return False
    return name == "" or _are_names(cells) or _counts_the_rows(source, column)


def _counts_the_rows(source: Source, column: int) -> bool:
    """Whether it holds row numbers or dates, and the next column does not."""
    following = range(column + 1, len(source.header))[:1]
    return _is_steady(source.preview(column)) and any(
        not _is_steady(source.preview(other)) for other in following
    )


def _is_steady(cells: list[str]) -> bool:
    """Whether these are numbers in sequence, or dates such as 45293 or 20240102."""
    if len(cells) < _LEAST_RUN or not all(re.fullmatch("[0-9]{1,8}", c) for c in cells):
        return False
    numbers = np.array(cells, dtype=np.int64)
    steps = np.diff(numbers) * np.sign(numbers[-1] - numbers[0])
    if (steps <= 0).any():
        return False
    if all(number in _SERIAL_DATES for number in numbers.tolist()):
        return bool(steps.max() <= _MOST_DAYS_APART)
    days = pd.to_datetime(cells, format="%Y%m%d", errors="coerce")
    return bool(steps.max() == 1 or (len(cells[0]) == 8 and days.notna().all()))


def _are_names(cells: list[str]) -> bool:
    """Whether the cells name scenarios, and are not numbers gone wrong."""
    if len(set(cells)) < max(len(cells), 2):
        return False
    if any(is_number(cell) or re.search(r"\d[.,]\d", cell) for cell in cells):
        return False
    return any(re.match(r"[^\W\d]|\d{4}\W?[QMW-]\d\d?$", cell) for cell in cells)
