"""Tells the columns that label a wide table's scenarios from its instruments."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from pyomo_cvarcut._data.dates import is_date
from pyomo_cvarcut._data.files.names import names_a_counter, names_an_index
from pyomo_cvarcut._data.files.numerals import is_number
from pyomo_cvarcut._data.files.source import Source

#: Fewer may rise evenly by chance: among whole numbers, and beside fractions.
_LEAST_RUNS = 5, 3
#: A spreadsheet's serial dates and Unix times, up to 2099: the least, the most, a day.
_CLOCKS = (18_264, 73_050, 1), (10**8, 4.1 * 10**9, 86_400)
#: The days between two rows of a daily or weekly, monthly, quarterly and yearly series.
_DAYS_APART = (0, 7), (26, 35), (87, 95), (362, 369)


def index_columns(source: Source, kept: Sequence[int]) -> list[int]:
    """Those of the ``kept`` columns that make the index."""
    columns = [c for c in kept if source.header[c] != "" or source.preview(c)]
    leading = takewhile(lambda c: _is_leading_index(source, c, columns[0]), columns)
    named = (column for column in columns if names_an_index(source.header[column]))
    return sorted({*leading, *named})


def _is_leading_index(source: Source, column: int, first: int) -> bool:
    name, cells = source.header[column], source.preview(column)
    if column < source.layout.index_levels or names_an_index(name):
        return True
    are_labels = all(re.fullmatch(r"\d+(\.0)?", c) or not is_number(c) for c in cells)
    if names_a_counter(name) and are_labels:
        return True
    if cells and all(map(is_date, cells)):
        return True
    if column == first and (name == "" or _are_names(cells)):
        return True
    if not _is_regular(cells):
        return False
    later = (source.preview(other) for other in range(column + 1, len(source.header)))
    if (other := next((e for e in later if e and not _is_regular(e)), None)) is None:
        return False
    has_fractions = any(re.search("[.,]0*[1-9]", cell) for cell in other)
    return len(cells) >= _LEAST_RUNS[has_fractions]


def _is_regular(cells: list[str]) -> bool:
    """Whether these are row numbers, or dates such as 45293 or 20240102, in order."""
    if len(cells) < 2 or not all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", c) for c in cells):
        return False
    numbers = np.array(cells, dtype=float)
    least, most = numbers.min(), numbers.max()
    steps = np.diff(numbers) * np.sign(numbers[-1] - numbers[0])
    if steps.min() < 0 or 2 * np.count_nonzero(steps) < len(steps):
        return False
    is_whole = (numbers == numbers.round()).all()
    if is_whole and steps.min() >= 1 and (steps.max() == 1 or most <= 2 * len(cells)):
        return True
    for first, last, day in _CLOCKS:
        if first <= least and most <= last:
            days = steps / day
            return any(a <= days.min() and days.max() <= b for a, b in _DAYS_APART)
    return all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", c) for c in cells)


def _are_names(cells: list[str]) -> bool:
    """Whether the cells name scenarios, and are not numbers gone wrong."""
    if len(set(cells)) < max(len(cells), 2):
        return False
    if any(is_number(cell) or re.search(r"\d[.,]\d", cell) for cell in cells):
        return False
    return any(re.match(r"[^\W\d]|\d{4}\W?[QMW-]\d\d?$", cell) for cell in cells)
