"""Tells the columns that label a wide table's scenarios from its instruments."""

import re
from collections.abc import Sequence
from itertools import takewhile

from pyomo_cvarcut._readers.labels import (
    is_date,
    names_a_counter,
    names_an_index,
)
from pyomo_cvarcut._readers.numerals import is_number
from pyomo_cvarcut._readers.source import Source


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
    return column == first and (name == "" or _are_names(cells))


def _are_names(cells: list[str]) -> bool:
    """Whether the cells name scenarios, and are not numbers gone wrong."""
    if len(set(cells)) < max(len(cells), 2):
        return False
    if any(is_number(cell) or re.search(r"\d[.,]\d", cell) for cell in cells):
        return False
    return any(re.match(r"[^\W\d]|\d{4}\W?[QMW-]\d\d?$", cell) for cell in cells)
