"""Finds the header among the first rows of a text file or worksheet."""

from collections import Counter
from collections.abc import Callable, Collection

from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._readers.labels import name_key, tidy
from pyomo_cvarcut._readers.levels import find_levels
from pyomo_cvarcut._readers.numerals import is_number
from pyomo_cvarcut._readers.source import Header


def find_header(
    rows: list[list[str]],
    name: str,
    expected: Collection[str],
    is_merged: Callable[[int], bool] | None = None,
) -> Header:
    """The header. Only a wide table, which has no ``expected`` names, has two rows."""
    rows = [[tidy(cell) for cell in row] for row in rows]
    place = _header_place(rows, name, expected)
    levels = None if expected else find_levels(rows, place, is_merged)
    return levels or Header(rows[place], place)


def _header_place(rows: list[list[str]], name: str, expected: Collection[str]) -> int:
    """The position of a plain header, below any title.

    It is the first row with two of the ``expected`` name keys or, failing that, the
    first that spans the columns in use.
    """
    filled = {place: row for place, row in enumerate(rows) if any(row)}
    if not filled:
        raise InputError(f"{name} is empty.")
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
    """Those that most rows fill, but for the first, which may be an unnamed index."""
    counts = Counter(map(_filled_columns, rows))
    usual = max(counts, key=lambda columns: (counts[columns], len(columns)))
    return usual - {min(usual)} or usual


def _is_title(rows: list[list[str]], place: int) -> bool:
    """Whether only words follow, down to an empty row and a row of words as wide."""
    after_gap = False
    for row in rows[place:]:
        if any(map(is_number, row)):
            return False
        if after_gap and any(row):
            return _filled_columns(row) >= _filled_columns(rows[place])
        after_gap = not any(row)
    return False
