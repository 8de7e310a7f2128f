"""A loss table's contracts: their labels and their spellings."""

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._data.files import row_groups
from pyomo_cvarcut._data.files.cell_table import Table
from pyomo_cvarcut._data.files.names import as_text, loosely
from pyomo_cvarcut._data.loss_tables.column_roles import ColumnRoles
from pyomo_cvarcut._errors import InputError, some

#: The label of the one contract of a table that names none.
WHOLE_BOOK = "book"


def find_contracts(table: Table, columns: list[int]) -> tuple[Indices, pd.Index]:
    """Each row's place among the contracts, and those in order."""
    if not columns:
        return np.zeros(len(table.cells), np.intp), pd.Index(
            [WHOLE_BOOK], name="contract"
        )
    codes, levels = zip(*map(table.labels, columns), strict=True)
    if len(columns) == 1:
        return codes[0], levels[0].rename("contract")
    _, first, places = np.unique(
        row_groups.combined(*codes), return_index=True, return_inverse=True
    )
    names = [table.header[column] for column in columns]
    return places, pd.MultiIndex(levels, [code[first] for code in codes], names=names)


def check_spellings(table: Table, columns: ColumnRoles) -> None:
    """Refuse labels that look alike, unless the rows show whether they are one.

    Those that differ only in case are taken as one, so they must never have losses side
    by side. Those that differ in punctuation are kept apart, so they must.
    """
    by = [] if columns.by is None else [columns.by]
    shared = {columns.year, *columns.events, *columns.contracts, *columns.where, *by}
    for column in columns.contracts:
        alike: dict[str, list[str]] = {}
        for word in table.words(column):
            alike.setdefault(loosely(word), []).append(word)
        for words in alike.values():
            if len(words) > 1 and len(set(map(as_text, words))) > 1:
                rows = table.rows(table.cells[column].isin(words).to_numpy())
                _check_alike(rows, column, rows.key(shared - {column}))


def _check_alike(rows: Table, column: int, key: Indices) -> None:
    (exact, labels), caseless = rows.labels(column), rows.kinds(column)[0]
    if not row_groups.is_function(exact, row_groups.combined(key, caseless)):
        cause = "case, and yet have losses side by side"
    elif caseless.any() and row_groups.is_function(caseless, key):
        cause = "spaces or punctuation"
    else:
        return
    raise InputError(
        f"{rows.name}, column {rows.title(column)}: {some(labels)} differ only in "
        f"{cause}. Spell them alike if they are one contract, or else rename one."
    )
