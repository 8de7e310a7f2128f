"""Excel workbooks."""

from collections.abc import Collection
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_cvarcut._data.files.header import ROWS_TO_SEE, find_layout
from pyomo_cvarcut._data.files.names import as_text
from pyomo_cvarcut._data.files.numerals import is_number
from pyomo_cvarcut._data.files.source import PREVIEW_ROWS, FrameSource
from pyomo_cvarcut._errors import InputError, require, show, some

#: Excel's own limit.
MOST_ROWS = 2**20


def open_workbook(
    path: Path, sheet: str | None, expected: Collection[str]
) -> FrameSource:
    """The named sheet, or else the only one that holds a table."""
    openpyxl = require("openpyxl", extra="excel", purpose="Reading an Excel workbook")
    with (
        path.open("rb") as stream,
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
    ):
        sheets = {page.title: page for page in book.worksheets}
        for page in sheets.values():
            page.reset_dimensions()  # Some programs record too small a size.
        sheet = _choose(sheets, sheet, path)
        name = f"{path}, sheet {show(sheet)}"
        is_merged = partial(_is_merged, openpyxl, path, sheet)
        first_rows = _first_rows(sheets[sheet], ROWS_TO_SEE)
        layout = find_layout(first_rows, name, expected, is_merged)
        rows = _all_rows(sheets[sheet])
    return FrameSource(name, layout, rows.loc[layout.header_row + 1 :])


def _choose(sheets: dict[str, Any], wanted: str | None, path: Path) -> str:
    if wanted is not None:
        if wanted not in sheets:
            raise InputError(f"{path} has no sheet {wanted!r}, only {some(sheets)}.")
        return wanted
    tables = [title for title, page in sheets.items() if _holds_table(page)]
    if len(tables) > 1:
        raise InputError(
            f"{path} has numbers on the sheets {some(tables)}. Choose one with sheet=."
        )
    return (tables or list(sheets))[0]


def _is_merged(openpyxl: Any, path: Path, sheet: str, place: int) -> bool:
    """Whether a row has cells merged across columns. Only a slow, full load tells."""
    with path.open("rb") as stream:
        spans = openpyxl.load_workbook(stream)[sheet].merged_cells.ranges
    return any(s.min_row == place + 1 and s.max_col > s.min_col for s in spans)


def _first_rows(page: Any, count: int = PREVIEW_ROWS) -> list[list[str]]:
    return [list(map(as_text, row)) for row in islice(page.values, count)]


def _all_rows(page: Any) -> pd.DataFrame:
    """Those that are not empty, by number. A stray cell may lie far below the rest."""
    numbered = enumerate(islice(page.values, MOST_ROWS + 1), 1)
    rows, number = {}, 0
    for number, row in numbered:
        if row.count(None) < len(row):
            rows[number] = row
    if number > MOST_ROWS:
        raise ValueError(f"a sheet has at most {MOST_ROWS:,} rows.")
    width = max(map(len, rows.values()))
    padded = [[*row, *[None] * (width - len(row))] for row in rows.values()]
    return pd.DataFrame(padded, index=list(rows), dtype=object)


def _holds_table(page: Any) -> bool:
    """Whether at least half of the first rows hold a number, as notes seldom do."""
    numeric = [any(map(is_number, row)) for row in _first_rows(page) if any(row)]
    return len(numeric) > 1 and 2 * sum(numeric) >= len(numeric)
