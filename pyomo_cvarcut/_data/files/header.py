"""Finds the header among the first rows of a text file or worksheet."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from itertools import takewhile

from pyomo_cvarcut._data.files.names import name_key, tidy
from pyomo_cvarcut._data.files.numerals import is_number
from pyomo_cvarcut._data.files.source import TableLayout
from pyomo_cvarcut._data.files.two_row_header import find_levels
from pyomo_cvarcut._errors import InputError

#: The header must lie within so many rows. The rows below it show what it has to name.
HEADER_ROWS = 100
ROWS_TO_SEE = 2 * HEADER_ROWS
TOO_LOW = f"The header must lie within the first {HEADER_ROWS} rows."


def find_layout(
    rows: list[list[str]],
    name: str,
    expected: Collection[str],
    is_merged: Callable[[int], bool] | None = None,
) -> TableLayout:
    """Only a wide table, which has no ``expected`` names, has two header rows."""
    rows = [[tidy(cell) for cell in row] for row in rows]
    if not any(map(any, rows)):
        if len(rows) < ROWS_TO_SEE:
            raise InputError(f"{name} is empty.")
        raise InputError(f"{name} begins with empty rows. {TOO_LOW}")
    place = _header_place(rows, expected)
    if place >= HEADER_ROWS:
        raise InputError(f"{name} has its header in row {place + 1}. {TOO_LOW}")
    levels = None if expected else find_levels(rows, place, is_merged)
    layout = levels or TableLayout(rows[place], place + 1)
    return replace(layout, caution=_caution(rows, layout, is_wide=not expected))


def _caution(rows: list[list[str]], layout: TableLayout, is_wide: bool) -> str:
    """The limit that the layout seems to exceed, if any."""
    below = [row for row in rows[layout.header_row :] if any(row)]
    words = list(takewhile(lambda row: not _has_number(row), below))
    names = [name for name in layout.names if name]
    is_no_table = len(words) == len(below) or len(names) < 2
    if len(rows) >= ROWS_TO_SEE and (is_no_table or _has_number(map(str, names))):
        return TOO_LOW
    most = "two rows" if is_wide else "one row in a loss table"
    spare_rows = 1 if is_wide and not layout.level_names else 0
    is_tall = spare_rows < len(words) < len(below)
    return f"A header has at most {most}." if is_tall else ""


def _has_number(cells: Iterable[str]) -> bool:
    return any(map(is_number, cells))


def _header_place(rows: list[list[str]], expected: Collection[str]) -> int:
    """The position of a plain header, below any title.

    It is the first row with two of the ``expected`` name keys or, failing that, the
    first that spans the columns in use.
    """
    filled = {place: row for place, row in enumerate(rows) if any(row)}
    if expected:
        for place, row in filled.items():
            if len({name_key(cell) for cell in row}.intersection(expected)) > 1:
                return place
    needed = _columns_needing_names(filled.values())
    return next(
        place
        for place, row in filled.items()
        if needed <= _filled_columns(row) and not _is_title(rows, place)
    )


def _filled_columns(row: list[str]) -> frozenset[int]:
    return frozenset(column for column, cell in enumerate(row) if cell)


def _columns_needing_names(rows: Collection[list[str]]) -> frozenset[int]:
    """Those that most rows of data fill, but the first: it may be an unnamed index."""
    counts = Counter(map(_filled_columns, list(filter(_has_number, rows)) or rows))
    usual = max(counts, key=lambda columns: (counts[columns], len(columns)))
    return usual - {min(usual)} or usual


def _is_title(rows: list[list[str]], place: int) -> bool:
    """Whether only words follow, down to an empty row and a row of words as wide."""
    after_gap = False
    for row in rows[place:]:
        if _has_number(row):
            return False
        if after_gap and any(row):
            return _filled_columns(row) >= _filled_columns(rows[place])
        after_gap = not any(row)
    return False
