"""Reads a table with a row per scenario and a column per instrument."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._data.dates import dates_if_certain, is_date
from pyomo_cvarcut._data.files.cell_table import Table
from pyomo_cvarcut._data.files.column_lookup import columns_named
from pyomo_cvarcut._data.files.formats import FilePath, check_decimal, open_file
from pyomo_cvarcut._data.files.index_columns import index_columns
from pyomo_cvarcut._data.files.memory import within_memory
from pyomo_cvarcut._data.files.names import (
    as_text,
    integers_if_all,
    names_a_counter,
    names_an_index,
    tidy,
)
from pyomo_cvarcut._data.files.numerals import is_number
from pyomo_cvarcut._data.files.source import PREVIEW_ROWS, Source
from pyomo_cvarcut._errors import InputError, show, some

_GAP_REMEDY = "Fill them, remove the rows, or leave columns out with drop=."


def read_scenarios(
    path: FilePath,
    *,
    drop: Hashable | Iterable[Hashable] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table with a row per scenario and a column per instrument.

    Parameters
    ----------
    path : str or path-like
        A CSV or TSV file (also compressed), or an xlsx, Parquet or npy file.
    drop : label or list of labels, optional
        Columns to leave out, such as remarks. Under a header of two rows, give a pair
        of names, or one name for all columns that have it in either row.
    sheet : str, optional
        The worksheet's name. Needed only if several sheets hold numbers.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if the numbers leave it open, as ``1,234`` does.
    encoding : str, optional
        The encoding of a text file. Needed unless it is UTF-8.

    Returns
    -------
    pandas.DataFrame of shape (scenarios, instruments)
        Finite floats, for ``profits=`` or ``losses=``. A date, year, scenario or
        leading unnamed column is the index. A header of two rows gives MultiIndex
        columns.

    Raises
    ------
    InputError
        If a cell is empty, ambiguous or not a number, or ``drop`` names no column. The
        message names the file, row, column and cause.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "returns.csv")
    ...     _ = path.write_text("Year,Gold,Remarks\\n2023,13%,\\n2024,27%,record\\n")
    ...     returns = read_scenarios(path, drop="Remarks")
    >>> returns.to_dict()
    {'Gold': {2023: 0.13, 2024: 0.27}}
    """
    check_decimal(decimal)
    with within_memory("The table"):
        source = open_file(path, sheet, encoding)
        with source.naming_limits():
            return _read(source, drop, decimal)


def _read(source: Source, drop: Any, decimal: str | None) -> pd.DataFrame:
    _refuse_missing_header(source)
    dropped = set(columns_named(source, "drop", drop))
    kept = [column for column in range(len(source.header)) if column not in dropped]
    labels = index_columns(source, kept)
    numbers = [c for c in kept if source.header[c] != "" and c not in labels]
    if not numbers:
        raise InputError(f"{source.name} has no column of numbers besides its index.")
    table = source.load(labels=labels, numbers=numbers, decimal=decimal)
    _refuse_unnamed_columns(table, {*labels, *dropped})
    names = _instrument_names(table, numbers, source.layout.level_names)
    with table.counting_gaps(labels + numbers, _GAP_REMEDY):
        index = _index(table, labels)
        try:
            return pd.DataFrame(_matrix(table, numbers), index, names, copy=False)
        except InputError as error:
            raise _text_error(table, numbers, dropped) or error from None


def _refuse_missing_header(source: Source) -> None:
    """Refuse to take a scenario for the names of the instruments."""
    if not (row := source.layout.header_row) or source.layout.level_names:
        return
    first, names = source.header[0], [name for name in source.header if name]
    numeric = sum(is_number(name) or is_date(name) for name in names)
    counts = [[str(start + i) for i in range(len(names))] for start in (0, 1)]
    has_index = names_an_index(first) or names_a_counter(first)
    if first == "" and all(name.isdigit() for name in names):
        return
    if 2 * numeric >= len(names) and not has_index and names not in counts:
        raise InputError(
            f"{source.name}, row {row}: {some(names)} look like data, "
            "and no row above names every column. Add a header or, if these are the "
            "names, a first column called 'scenario'."
        )


def _refuse_unnamed_columns(table: Table, others: set[int]) -> None:
    for column, name in enumerate(table.header):
        if name == "" and column not in others:
            table.refuse(table.filled(column), column, "is in a column without a name.")


def _instrument_names(
    table: Table, columns: list[int], level_names: list[Any] | None
) -> Sequence[Any] | pd.MultiIndex:
    names = [table.header[column] for column in columns]
    levels = zip(*names, strict=True) if level_names else [names]
    typed = [level if table.typed else integers_if_all(level) for level in levels]
    result = (
        pd.MultiIndex.from_arrays(typed, names=level_names) if level_names else typed[0]
    )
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


def _text_error(
    table: Table, columns: list[int], dropped: set[int]
) -> InputError | None:
    """The error for columns that hold mostly text, if there are any."""
    first_words = {
        c: row for c in columns if (row := _first_word(table, c)) is not None
    }
    if not first_words:
        return None
    column, row = next(iter(first_words.items()))
    names = [table.header[c] for c in sorted({*dropped, *first_words})]
    return table.error(
        row,
        column,
        f"{show(tidy(table.cells[column].iloc[row]))} is not a number. To leave out "
        f"the columns of text, give drop={names!r}.",
    )


def _first_word(table: Table, column: int) -> int | None:
    """The first row with text, if most of the column's first filled cells are text."""
    if table.cells[column].dtype.kind in "iuf":
        return None
    rows = np.flatnonzero(table.filled(column))[:PREVIEW_ROWS]
    texts = map(as_text, table.cells[column].iloc[rows])
    words = rows[[not is_number(text) for text in texts]]
    return int(words[0]) if 2 * len(words) > len(rows) else None
