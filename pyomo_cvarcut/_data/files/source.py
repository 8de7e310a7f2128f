"""A table whose header and first rows are known, and whose cells can be loaded."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Mask
from pyomo_cvarcut._data.files.cell_table import Table, is_empty
from pyomo_cvarcut._data.files.names import as_text, tidy
from pyomo_cvarcut._data.files.numerals import evident_decimal_mark
from pyomo_cvarcut._errors import InputError

#: How many rows are looked at to learn what a column holds.
PREVIEW_ROWS = 100


@dataclass(frozen=True)
class TableLayout:
    """A table's header, and what that says of the columns."""

    #: A name per column, or "" for none.
    names: list[Any]
    #: The number of its last row, from 1. It is 0 in formats where it is no row.
    header_row: int = 0
    #: How many leading columns the format itself marks as an index.
    index_levels: int = 0
    #: The names of the header's levels, if it has several. Its names are then tuples.
    level_names: list[Any] | None = None
    #: A limit of ours that it seems to exceed, as a sentence.
    caution: str = ""


class Source(ABC):
    """What the readers need of any format. Columns go by position."""

    def __init__(self, name: str, layout: TableLayout, width: int) -> None:
        self.name, self.layout = name, layout
        self.header = [*map(tidy, layout.names)] + [""] * (width - len(layout.names))

    @contextmanager
    def naming_limits(self) -> Iterator[None]:
        """Add the caution to a refusal, which may be only a symptom of that."""
        try:
            yield
        except InputError as error:
            if self.layout.caution:
                error.args = (f"{error} {self.layout.caution}",)
            raise

    @abstractmethod
    def preview(self, column: int) -> list[str]:
        """The column's first cells that are not empty, as text."""

    @abstractmethod
    def _read(
        self, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> tuple[pd.DataFrame, str | None]:
        """All cells, and the decimal mark if it is settled."""

    def load(
        self, *, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> Table:
        """The rows that are not empty.

        The columns in ``labels`` are kept as written. Those in ``numbers`` share one
        decimal mark, which they reveal unless it is given.
        """
        cells, decimal = self._read(labels, numbers, decimal)
        texts = (cells[c] for c in numbers if cells[c].dtype.kind == "O")
        decimal = decimal or evident_decimal_mark(chain.from_iterable(texts))
        header = self.header + [""] * (cells.shape[1] - len(self.header))
        table = Table(
            self.name, header, cells, decimal, typed=not self.layout.header_row
        )
        table = table.rows(~_empty_rows(cells))
        if table.cells.empty:
            raise InputError(f"{self.name} has no rows of data.")
        if not table.typed:
            _refuse_overflow(table)
        return table


class FrameSource(Source):
    """Cells that are in memory already."""

    def __init__(self, name: str, layout: TableLayout, frame: pd.DataFrame) -> None:
        super().__init__(name, layout, frame.shape[1])
        self._cells = frame.set_axis(range(frame.shape[1]), axis="columns")

    def preview(self, column: int) -> list[str]:
        cells = self._cells[column].iloc[:PREVIEW_ROWS]
        return [text for text in map(as_text, cells) if text]

    def _read(
        self, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> tuple[pd.DataFrame, str | None]:
        return self._cells, decimal


def _empty_rows(cells: pd.DataFrame) -> Mask:
    empty = np.ones(len(cells), dtype=bool)
    # Numeric columns go first: they are quick to test and rule out most rows.
    for column in np.argsort(
        [kind.kind == "O" for kind in cells.dtypes], kind="stable"
    ):
        empty[empty] = is_empty(cells[column][empty])
        if not empty.any():
            break
    return empty


def _refuse_overflow(table: Table) -> None:
    """Refuse cells to the right of the last named column."""
    for column in reversed(range(len(table.header))):
        if table.header[column] != "":
            break
        table.refuse(
            table.filled(column),
            column,
            "lies beyond the last named column. Name the column or, if a number or "
            "label holds the separator, put it in quotes.",
        )
