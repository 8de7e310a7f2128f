"""The cells under a header, read column by column as numbers or labels."""

import math
import re
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Mask
from pyomo_cvarcut._data.cells import where_gaps_are
from pyomo_cvarcut._data.files import numerals
from pyomo_cvarcut._data.files.names import (
    TOTAL,
    as_text,
    caseless,
    integers_if_all,
    name_key,
    tidy,
)
from pyomo_cvarcut._data.files.row_groups import combined
from pyomo_cvarcut._errors import InputError, show

_EMPTY = "the cell is empty."
_SUMMARY = re.compile(rf"({TOTAL})\d*|average|mean")


class GapError(InputError):
    """A cell is empty."""


@dataclass(frozen=True, eq=False)
class Table:
    """Raw cells that know where they came from. Rows and columns go by position."""

    name: str
    #: A name per column, or "" for none.
    header: list[Any]
    #: Indexed by the rows as the user knows them.
    cells: pd.DataFrame
    #: None where nothing shows which mark the numbers use.
    decimal: str | None
    #: Whether the format tells the label 7 from the label "7".
    typed: bool
    _kinds: dict[int, tuple[Indices, list[Any]]] = field(
        init=False, default_factory=dict
    )

    def rows(self, keep: Mask) -> "Table":
        """The table with only some of its rows."""
        return self if keep.all() else replace(self, cells=self.cells[keep])

    def take(self, places: Indices) -> "Table":
        """The same, for rows by their places."""
        return replace(self, cells=self.cells.iloc[places])

    def title(self, column: int) -> str:
        """The column's name for a message, or its number if it has none."""
        name = self.header[column]
        return str(column + 1) if name == "" else show(name)

    def error(
        self, row: int, column: int, cause: str, kind: type[InputError] = InputError
    ) -> InputError:
        """The error for one cell."""
        return kind(
            f"{self.name}, row {show(self.cells.index[row])}, "
            f"column {self.title(column)}: {cause}"
        )

    def refuse(self, faulty: Mask, column: int, cause: str) -> None:
        """Raise for the first faulty row, if any. ``cause`` follows its value."""
        if faulty.any():
            row = int(faulty.argmax())
            cell = tidy(self.cells[column].iloc[row])
            raise self.error(row, column, f"{show(cell)} {cause}")

    def filled(self, column: int) -> Mask:
        """Which of the column's cells hold something."""
        return ~is_empty(self.cells[column])

    @contextmanager
    def counting_gaps(self, columns: Iterable[int], remedy: str) -> Iterator[None]:
        """Add to the error for one empty cell how many these columns have."""
        try:
            yield
        except GapError as first:
            rows, counts = np.zeros(len(self.cells), dtype=bool), []
            for column in sorted(columns):
                rows |= (is_gap := ~self.filled(column))
                counts.append((self.title(column), is_gap.sum()))
            where = where_gaps_are(rows.sum(), len(rows), counts)
            raise InputError(f"{first} There are gaps {where}. {remedy}") from None

    def numbers(self, column: int) -> np.ndarray:
        """A column of finite numbers, in its own numeric type if it has one."""
        cells = self.cells[column]
        self._refuse_empty(cells.isna().to_numpy(), column)
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(getattr(cells.dtype, "numpy_dtype", None))
        else:
            values = self._parse(cells.tolist(), column)
        self.refuse(~np.isfinite(values), column, "is not a finite number.")
        return values

    def integers(self, column: int) -> np.ndarray:
        """A column of whole numbers."""
        values = self.numbers(column)
        if values.dtype.kind == "f":
            self.refuse(values != np.rint(values), column, "is not a whole number.")
            self.refuse(np.abs(values) > 2**53, column, "is too large to be exact.")
        return values.astype(np.int64, copy=False)

    def labels(self, column: int) -> tuple[Indices, pd.Index]:
        """Each row's place among the column's distinct labels, and these in order."""
        try:
            codes, found = pd.factorize(cells := self.cells[column])
        except TypeError:
            is_label = np.array([isinstance(cell, Hashable) for cell in cells.tolist()])
            self.refuse(~is_label, column, "cannot be a label.")
            raise
        self._refuse_empty(codes < 0, column)
        if found.dtype.kind != "M" and found.dtype != np.int64:
            found = self._tidy_labels(found.tolist())
            self._refuse_empty(np.asarray(found == "")[codes], column)
        places, labels = pd.factorize(found, sort=True)
        return places[codes], labels

    def kinds(self, column: int) -> tuple[Indices, list[Any]]:
        """As ``labels``, but unsorted, for cells of any sort and case. None is ""."""
        if column not in self._kinds:
            self._kinds[column] = self._find_kinds(column)
        return self._kinds[column]

    def _find_kinds(self, column: int) -> tuple[Indices, list[Any]]:
        cells = self.cells[column]
        try:
            codes, found = pd.factorize(cells, use_na_sentinel=False)
        except TypeError:  # Cells such as lists have no hash.
            codes, found = pd.factorize(cells.map(str))
        if found.dtype.kind in "iu" and not found.hasnans:
            return codes, found.tolist()
        if found.dtype == np.float32:  # Shows 0.9 as 0.9.
            found = found.to_numpy().astype(str).astype(float)
        labels = found.tolist()
        places = pd.factorize(pd.Index(map(caseless, labels), dtype=object))[0]
        first = np.unique(places, return_index=True)[1].tolist()
        return places[codes], [_plain(labels[place]) for place in first]

    def key(self, columns: Iterable[int]) -> Indices:
        """A number for each row, shared by those that agree in all these columns."""
        zeros = np.zeros(len(self.cells), np.intp)
        return combined(zeros, *(self.kinds(column)[0] for column in columns))

    def words(self, column: int, most: int | None = None) -> list[str]:
        """The distinct cells of a column of text."""
        cells = self.cells[column]
        try:
            found = cells.unique()[:most] if cells.dtype.kind == "O" else []
        except TypeError:
            return []
        return [cell for cell in np.asarray(found, object) if isinstance(cell, str)]

    def in_one_case(self, column: int) -> "Table":
        """With each label that is written in several cases in its commonest one."""
        cells = self.cells[column]
        if cells.dtype.kind != "O":
            return self
        try:
            codes, labels = pd.factorize(cells)
        except TypeError:  # A cell is no label, which reading it will report.
            return self
        commonest = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")
        usual: dict[str, str] = {}
        respelled = {
            label: spelling
            for label in labels[commonest].tolist()
            if isinstance(label, str)
            and (spelling := usual.setdefault(caseless(label), label)) != label
        }
        if not respelled:
            return self
        changed = self.cells.copy(deep=False)
        changed[column] = cells.astype(object).map(lambda c: respelled.get(c, c))
        return replace(self, cells=changed)

    def scenario_labels(self, column: int) -> tuple[Indices, pd.Index]:
        """As ``labels``, but refusing totals, which would pass for a disaster."""
        codes, labels = self.labels(column)
        if labels.dtype.kind == "O":
            totals = np.array([bool(_SUMMARY.fullmatch(name_key(x))) for x in labels])
            self.refuse(totals[codes], column, "marks a summary row. Remove the row.")
        return codes, labels

    def _tidy_labels(self, labels: list[Any]) -> pd.Index:
        if self.typed:
            return pd.Index([tidy(label) for label in labels], tupleize_cols=False)
        return pd.Index(integers_if_all([as_text(label) for label in labels]))

    def _refuse_empty(self, empty: Mask, column: int) -> None:
        if empty.any():
            raise self.error(int(empty.argmax()), column, _EMPTY, GapError)

    def _parse(self, cells: list[Any], column: int) -> np.ndarray:
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = _number(cell, self.decimal)
            except InputError as cause:
                raise self.error(row, column, str(cause), type(cause)) from None
        self._refuse_mixed_currencies(cells, column)
        return values

    def _refuse_mixed_currencies(self, cells: list[Any], column: int) -> None:
        text = "".join(cell for cell in cells if isinstance(cell, str))
        signs = sorted((s for s in numerals.CURRENCY_SIGNS if s in text), key=text.find)
        if len(signs) > 1:
            other = np.array([signs[1] in str(cell) for cell in cells])
            self.refuse(other, column, f"is in a column of amounts in {signs[0]}.")


def _plain(label: Any) -> Any:
    """A number as it is, and anything else as text."""
    text, number = as_text(label), tidy(label)
    return number if text and isinstance(number, int | float) else text


def is_empty(cells: pd.Series) -> Mask:
    """Which cells hold nothing, or only spaces."""
    empty = cells.isna().to_numpy(copy=True)
    if cells.dtype.kind == "O":
        empty[~empty] = [as_text(cell) == "" for cell in cells[~empty].tolist()]
    return empty


def _number(cell: object, decimal: str | None) -> float:
    if isinstance(cell, str):
        number = numerals.parse(cell, decimal) if decimal else None
        return _only_reading(cell.strip(), decimal) if number is None else number
    if isinstance(cell, bool) or not isinstance(cell, Real | Decimal):
        raise InputError(f"{show(cell)} is not a number.")
    try:
        return float(cell)
    except OverflowError:
        return math.inf


def _only_reading(text: str, decimal: str | None) -> float:
    """The number that ``text`` is under either decimal mark, or else an error."""
    numbers = numerals.readings(text)
    if not text:
        raise GapError(_EMPTY)
    if not numbers:
        raise InputError(f"{show(text)} is not a number.")
    if decimal:
        raise InputError(
            f"{show(text)} is not a number where the decimal mark is {decimal!r}. "
            "Write all numbers alike, and give decimal= if that mark is wrong."
        )
    if len(set(numbers.values())) > 1:
        raise InputError(
            f"{show(text)} is ambiguous. Give decimal='.' if it means "
            f"{tidy(numbers['.'])}, or decimal=',' if it means {tidy(numbers[','])}."
        )
    return next(iter(numbers.values()))
