"""Reads a table with a row per scenario and a column per instrument."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._errors import InputError, some
from pyomo_cvarcut._readers.formats import FilePath, check_decimal, open_file
from pyomo_cvarcut._readers.labels import (
    dates_if_certain,
    integers_if_all,
    is_date,
    name_key,
)
from pyomo_cvarcut._readers.numerals import is_number
from pyomo_cvarcut._readers.source import Source
from pyomo_cvarcut._readers.table import Table

#: Keys of the names that always mean an index.
_INDEX_NAME = re.compile(
    r"(sim|simulation|trade|valuation|calendar|loss)?"
    r"(date|datetime|timestamp|year|scenario)s?(id|no|nr|num|number|name)?|unnamed\d+"
)
#: Keys of the names that an instrument might have too, such as Index.
_COUNTER_NAME = re.compile(
    r"(index|id|no|row|obs|period|time|day|week|month|quarter|sim|simulation|trial|run"
    r"|path|draw|sample|iteration|datum|jahr|szenario|année|año)(id|no|nr|num|number)?"
)


def read_scenarios(
    path: FilePath,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table with a row per scenario and a column per instrument.

    Parameters
    ----------
    path : str or path-like
        A CSV or TSV file (also compressed), or an xlsx, Parquet or npy file.
    sheet : str, optional
        The worksheet's name. Needed only if several sheets hold numbers.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if the numbers leave it open, as ``1,234`` does.
    encoding : str, optional
        The encoding of a text file. Needed only if it is neither Unicode nor
        Western European.

    Returns
    -------
    pandas.DataFrame of shape (scenarios, instruments)
        Finite floats, for ``profits=`` or ``losses=``. A date, year, scenario or
        leading unnamed column is the index.

    Raises
    ------
    InputError
        If a cell is empty, ambiguous or not a number. The message names the file, row,
        column and cause.
    """
    check_decimal(decimal)
    source = open_file(path, sheet, encoding)
    _refuse_missing_header(source)
    labels = _index_columns(source)
    numbers = [
        c for c, name in enumerate(source.header) if name != "" and c not in labels
    ]
    if not numbers:
        raise InputError(f"{source.name} has no column of numbers besides its index.")
    table = source.load(labels=labels, numbers=numbers, decimal=decimal)
    _refuse_unnamed_columns(table, labels)
    names = _instrument_names(table, numbers)
    index = _index(table, labels)
    return pd.DataFrame(_matrix(table, numbers), index, names, copy=False)


def _names_an_index(name: object) -> bool:
    return bool(_INDEX_NAME.fullmatch(name_key(name)))


def _refuse_missing_header(source: Source) -> None:
    """Refuse to take a scenario for the names of the instruments."""
    if source.header_row is None:
        return
    first, names = source.header[0], [name for name in source.header if name]
    numeric = sum(is_number(name) or is_date(name) for name in names)
    counts = [[str(start + i) for i in range(len(names))] for start in (0, 1)]
    has_index = _names_an_index(first) or _COUNTER_NAME.fullmatch(name_key(first))
    if first == "" and all(name.isdigit() for name in names):
        return
    if 2 * numeric >= len(names) and not has_index and names not in counts:
        raise InputError(
            f"{source.name}, row {source.header_row}: {some(names)} look like data, "
            "and no row above names every column. Add a header or, if these are the "
            "names, a first column called 'scenario'."
        )


def _index_columns(source: Source) -> list[int]:
    columns = [
        column
        for column, name in enumerate(source.header)
        if name != "" or source.preview(column)
    ]
    leading = takewhile(lambda c: _is_leading_index(source, c, columns[0]), columns)
    named = (column for column in columns if _names_an_index(source.header[column]))
    return sorted({*leading, *named})


def _is_leading_index(source: Source, column: int, first: int) -> bool:
    name, cells = source.header[column], source.preview(column)
    if column < source.index_levels or _names_an_index(name):
        return True
    if _COUNTER_NAME.fullmatch(name_key(name)):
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


def _refuse_unnamed_columns(table: Table, labels: list[int]) -> None:
    for column, name in enumerate(table.header):
        if name == "" and column not in labels:
            table.refuse(table.filled(column), column, "is in a column without a name.")


def _instrument_names(table: Table, columns: list[int]) -> Sequence[Any]:
    names = [table.header[column] for column in columns]
    result = names if table.typed else integers_if_all(names)
    if repeated := [name for name, count in Counter(result).items() if count > 1]:
        raise InputError(
            f"{table.name} has more than one column named {some(repeated)}."
        )
    return result


def _index(table: Table, columns: list[int]) -> pd.Index | None:
    levels = [_index_level(table, column) for column in columns]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels)
    return levels[0] if levels else None


def _index_level(table: Table, column: int) -> pd.Index:
    codes, labels = table.scenario_labels(column)
    if not table.typed:
        labels = dates_if_certain(labels)
    name = table.header[column]
    is_unnamed = re.fullmatch(r"(Unnamed: \d+)?", str(name))
    return labels[codes].rename(None if is_unnamed else name)


def _matrix(table: Table, columns: list[int]) -> np.ndarray:
    """The numbers as float64, or as float32 if all are stored so."""
    single = (table.cells.dtypes[columns] == np.float32).all()
    shape = len(table.cells), len(columns)
    matrix = np.empty(shape, np.float32 if single else np.float64, order="F")
    for place, column in enumerate(columns):
        matrix[:, place] = table.numbers(column)
    return matrix
