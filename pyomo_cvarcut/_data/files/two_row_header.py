"""Recognises a header of two rows, as pandas saves MultiIndex columns.

A title may stand above a plain header and units below it, so two rows of words are
not enough. Names must repeat, or the layout must be one that pandas writes.
"""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise, takewhile
from typing import Any

from pyomo_cvarcut._data.dates import is_date
from pyomo_cvarcut._data.files.names import MISSING, names_a_counter, names_an_index
from pyomo_cvarcut._data.files.numerals import is_number
from pyomo_cvarcut._data.files.source import TableLayout

_CURRENCY = "usd|eur|gbp|chf|jpy|cny|cad|aud|nzd|hkd|sgd|sek|nok|dkk|inr|[$€£¥]"
_UNIT = re.compile(
    r"[(\[].*[)\]]|in .*|.*%.*|bps?|pct|per ?cent"
    rf"|[kmt]?({_CURRENCY})([ /'].*|[kmb]n?)?",
    re.IGNORECASE,
)


def find_levels(
    rows: list[list[str]], place: int, is_merged: Callable[[int], bool] | None
) -> TableLayout | None:
    """The two-row header, if any, near the ``place`` where a plain one was found.

    In a worksheet, ``is_merged`` tells whether a row has cells merged across columns.
    """
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    # With blanks in both rows, the first row that fills all columns is one of data.
    reach = 4 if any(map(_is_value, rows[place])) else 2
    tops = [top for top in range(place, -1, -1) if any(rows[top])][:reach]
    for top in tops:
        if top + 2 < len(rows) and (two := _TwoRows(rows, top)).is_header(is_merged):
            return two.layout()
    return None


class _TwoRows:
    """Two rows that may be a header, and what stands below them."""

    def __init__(self, rows: list[list[str]], top: int) -> None:
        self.top = top
        self.upper, self.lower, self.third = rows[top : top + 3]
        filled = [place for place in range(top + 1, len(rows)) if any(rows[place])]
        below = [rows[place] for place in filled[:2]]
        #: Whether the third row holds the names of the index.
        self.has_name_row = len(below) == 2 and _is_name_row(below[1], below[0])
        self.last = filled[1] if self.has_name_row else top + 1
        if self.has_name_row:  # It leaves no doubt, even with empty rows in between.
            self.lower, self.third = below
        self.data = [row for row in rows[self.last + 1 :] if any(row)]
        columns = zip(self.upper, self.lower, *self.data, strict=True)
        used = [column for column, cells in enumerate(columns) if any(cells)]
        self.index = list(takewhile(self._is_index, used))
        self.instruments = used[len(self.index) :]
        #: The upper row's names, each once for all the cells it is merged across.
        self.groups = [self.upper[c] for c in self.instruments if self.upper[c]]
        self.names = [self.lower[c] for c in self.instruments if self.lower[c]]

    def is_header(self, is_merged: Callable[[int], bool] | None) -> bool:
        """Whether the rows name the instruments, and cannot be anything else."""
        if not self._names_every_instrument():
            return False
        if any(map(_is_value, self.names)) and not self._is_no_scenario():
            return False
        return self._has_repeats() or self._is_laid_out_by_pandas(is_merged)

    def layout(self) -> TableLayout:
        """The names, as a pair for each instrument."""
        names: list[Any] = [""] * len(self.upper)
        group, level_names = "", [None, None]
        for column in self.instruments:
            group = self.upper[column] or group
            if self.upper[column] or self.lower[column]:
                names[column] = group, self.lower[column]
        for column in self.index:
            corner: list[Any] = [self.upper[column], self.lower[column]]
            own = "" if self.has_name_row else next(filter(_names_rows, corner), "")
            names[column] = self.third[column] if self.has_name_row else own
            if any(corner) and not own:
                level_names = [cell or None for cell in corner]
        return TableLayout(names, self.last + 1, self.instruments[0], level_names)

    def _is_index(self, column: int) -> bool:
        if self.has_name_row:
            return any(self.third[column:])
        first, second = self.upper[column], self.lower[column]
        cells = [row[column] for row in self.data if row[column]]
        if not (first or second) or not any(map(is_number, cells)):
            return True
        is_repeated = first and self.upper.count(first) > 1
        if not all(map(str.isdecimal, cells)) or is_repeated:
            return False
        counts = {int(b) - int(a) for a, b in pairwise(cells)} == {1}
        return _names_rows(first) or _names_rows(second) or (counts and column == 0)

    def _names_every_instrument(self) -> bool:
        if not (self.data and self.instruments and self.upper[self.instruments[0]]):
            return False
        numeric = [c for c in self.instruments if is_number(self.data[0][c])]
        return (
            bool(numeric)
            and all(self.upper[c] or self.lower[c] for c in numeric)
            and 2 * len(self.names) >= len(numeric)
            and not all(map(MISSING.fullmatch, self.names))
        )

    def _is_no_scenario(self) -> bool:
        """Whether a lower row of numbers is set apart from the rows of data."""
        if not self.index or _is_value(label := self.lower[self.index[0]]):
            return False
        if self.has_name_row:
            return self._has_repeats() or any(map(_names_rows, self.third))
        labels = [row[self.index[0]] for row in self.data]
        is_unlike = all(labels) and (not label or all(map(_is_value, labels)))
        return self._has_repeats() and (is_unlike or not any(self.third))

    def _has_repeats(self) -> bool:
        """Whether one row alone would give two instruments the same name."""
        if self._has_blanks():
            return _repeat(self.names) and len(self.groups) > 1
        return _repeat(self.groups)

    def _has_blanks(self) -> bool:
        return any(self.lower[c] and not self.upper[c] for c in self.instruments)

    def _is_laid_out_by_pandas(self, is_merged: Callable[[int], bool] | None) -> bool:
        if not self.index:
            return False
        corner = self.upper[self.index[-1]], self.lower[self.index[-1]]
        if any(map(_names_rows, corner)):
            return False
        if self.has_name_row:
            return True
        if all(corner) != any(corner):
            return False
        if self._has_blanks():  # A workbook has the third row, names or not.
            return not any(self.third) and is_merged is not None and is_merged(self.top)
        return not any(map(_UNIT.fullmatch, self.names))


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _names_rows(cell: str) -> bool:
    return names_an_index(cell) or names_a_counter(cell)


def _is_name_row(row: list[str], above: list[str]) -> bool:
    """Whether the row has only words, and stops short of the last names above it."""
    filled = [column for column, cell in enumerate(row) if cell]
    if not filled or any(map(_is_value, row)):
        return False
    return any(above[filled[-1] + 1 :])


def _repeat(names: Sequence[str]) -> bool:
    return len(set(names)) < len(names)
