"""CSV and its kin."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from pyomo_cvarcut._data.files.decoding import check_text, open_text
from pyomo_cvarcut._data.files.header import ROWS_TO_SEE, find_layout
from pyomo_cvarcut._data.files.numerals import evident_decimal_mark
from pyomo_cvarcut._data.files.source import Source
from pyomo_cvarcut._errors import InputError

#: The comma comes last, and so loses ties, because numbers may hold commas too.
_SEPARATORS = "\t;|,"
#: With this as its decimal mark, pandas leaves all but whole numbers as text.
_NO_DECIMAL_MARK = "\x01"
#: Before 3.1, pandas by default reads the last digit of a float inexactly.
#: That release deprecates the option, and needs Python 3.11.
_EXACT_FLOATS = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)


class DelimitedSource(Source):
    """A text file. The first rows give its layout, and pandas parses the rest."""

    def __init__(self, path: Path, encoding: str | None, expected: Collection[str]):
        self._path, self._encoding = path, encoding
        check_text(path, encoding)
        with open_text(path, encoding) as stream:
            # Some encodings, such as "utf-8", leave the byte-order mark in the text.
            lines = [line.lstrip("\ufeff") for line in islice(stream, ROWS_TO_SEE)]
        if lines and (hint := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):  # For Excel.
            self._separator, lines[0] = hint[1], "\n"
        else:
            self._separator = max(_SEPARATORS, key=lambda s: _regularity(lines, s))
        rows = [
            [cell.strip() for cell in row] for row in _split(lines, self._separator)
        ]
        layout = find_layout(rows, str(path), expected)
        below = rows[layout.header_row :]
        width = max(map(len, [layout.names, *below]))
        super().__init__(str(path), layout, width)
        self._first_rows = [row + [""] * (width - len(row)) for row in below]

    def preview(self, column: int) -> list[str]:
        return [row[column] for row in self._first_rows if row[column]]

    def _read(
        self, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> tuple[pd.DataFrame, str | None]:
        decimal = decimal or self._decimal_mark(numbers)
        try:
            cells = self._parse(labels, decimal)
        except pd.errors.ParserError as error:
            raise self._malformed(error) from None
        cells.index += self.layout.header_row + 1
        return cells, decimal

    def _decimal_mark(self, numbers: Sequence[int]) -> str | None:
        """The mark, where the first rows settle it."""
        cells = [row[column] for row in self._first_rows for column in numbers]
        if mark := evident_decimal_mark(cells):
            return mark
        text = "".join(cells)
        is_ordinary_csv = self._separator == "," and ("." in text or "," not in text)
        return "." if is_ordinary_csv else None

    def _parse(self, labels: Sequence[int], decimal: str | None) -> pd.DataFrame:
        with open_text(self._path, self._encoding) as stream, warnings.catch_warnings():
            # A column of mixed types is no problem: its cells are read one by one.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            for _ in islice(_split(stream, self._separator), self.layout.header_row):
                pass
            return pd.read_csv(
                stream,
                sep=self._separator,
                decimal=decimal or _NO_DECIMAL_MARK,
                # The spare column catches overlong rows that pandas would cut short.
                names=range(len(self.header) + 1),
                index_col=False,
                dtype=dict.fromkeys(labels, object),
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,  # Keeps the row numbers true.
                **_EXACT_FLOATS,
            )

    def _malformed(self, error: Exception) -> InputError:
        above = self.layout.header_row
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            return InputError(
                f"{self.name}, row {int(found[1]) + above}: {found[2]} cells "
                f"under a header of {len(self.header)}. If a number or label holds "
                f"{self._separator!r}, put it in quotes."
            )
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            row = int(found[1]) + above + 1
            return InputError(f"{self.name}, row {row}: a quote is never closed.")
        return InputError(f"{self.name} cannot be read as a table: {error}")


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _regularity(lines: list[str], separator: str) -> tuple[int, bool]:
    """How many rows the separator splits alike. With one column, a comma does best."""
    try:
        rows = _split((line.rstrip(f"{separator} \n") for line in lines), separator)
        widths = Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:  # A long row, left unsplit, is too large for one cell.
        return -1, False
    return max(widths.values(), default=0), not widths and separator == ","
