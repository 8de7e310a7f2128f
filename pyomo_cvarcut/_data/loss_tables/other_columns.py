"""A loss table's columns without a role, and what to say where rows differ in them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._data.files import row_groups
from pyomo_cvarcut._data.files.cell_table import Table
from pyomo_cvarcut._data.files.numerals import is_number
from pyomo_cvarcut._data.files.source import Source
from pyomo_cvarcut._data.loss_tables.column_roles import ColumnRoles
from pyomo_cvarcut._data.loss_tables.meanings import Meaning, meaning_of
from pyomo_cvarcut._errors import show, some

_GROUPS_TO_BE_SURE = 10
_LABELS_TO_SEE = 30


@dataclass(frozen=True)
class Difference:
    """The columns in which rows of a group differ, and two such rows."""

    columns: list[int]
    rows: tuple[int, int]


@dataclass(frozen=True, eq=False)
class OtherColumns:
    """Those columns of some rows, by meaning."""

    table: Table
    columns: ColumnRoles
    meanings: dict[int, Meaning]
    #: Those that begin with numbers.
    numeric: set[int]

    @classmethod
    def of(cls, source: Source, table: Table, columns: ColumnRoles) -> "OtherColumns":
        first = {column: source.preview(column) for column in columns.others}
        meanings = {
            c: meaning_of(source.header[c], cells, table.words(c, _LABELS_TO_SEE))
            for c, cells in first.items()
        }
        meanings |= dict.fromkeys(columns.parts, Meaning.PART)
        numeric = {c for c, cells in first.items() if all(map(is_number, cells[:5]))}
        return cls(table, columns, meanings, numeric)

    def on(self, table: Table) -> "OtherColumns":
        """The same columns of other rows."""
        return replace(self, table=table)

    def meaning(self, *meanings: Meaning) -> list[int]:
        """The columns with these meanings, in that order."""
        return [
            c for each in meanings for c, own in self.meanings.items() if own is each
        ]

    def keys(self, *meanings: Meaning) -> list[Indices]:
        """A key for each column with one of these meanings."""
        return [self.table.kinds(column)[0] for column in self.meaning(*meanings)]

    def difference(self, key: Indices, *meanings: Meaning) -> Difference | None:
        """Where such columns differ among rows that agree in ``key``, if they do."""
        return self.difference_in(self.meaning(*meanings), key)

    def difference_in(self, columns: list[int], key: Indices) -> Difference | None:
        """The same for these columns."""
        if not columns:
            return None
        first, found = row_groups.first_rows(key), {}
        for column in columns:
            kinds = self.table.kinds(column)[0]
            differs = row_groups.differs(kinds, first)
            if differs.any() and not self._is_row_id(column, kinds, first):
                found[column] = int(differs.argmax())
        row = next(iter(found.values()), None)
        return None if row is None else Difference(list(found), (first[row], row))

    def _is_row_id(self, column: int, kinds: Indices, first: Indices) -> bool:
        """Whether no label comes twice in many groups, as those of versions would."""
        return (
            self.meanings[column] is Meaning.UNKNOWN
            and not row_groups.has_repeats(kinds)
            and len(np.unique(first)) >= _GROUPS_TO_BE_SURE
        )

    def describe(self, difference: Difference, shared: str) -> str:
        """The difference, and what to do for each thing that it may mean."""
        table, columns, column = self.table, self.columns, difference.columns[0]
        names = [table.header[c] for c in difference.columns]
        kinds, labels = table.kinds(column)
        one, other = (labels[kinds[row]] for row in difference.rows)
        places = " and ".join(show(table.cells.index[row]) for row in difference.rows)
        besides = f", and others differ in {some(names[1:])}" if names[1:] else ""
        parts = self._names(columns.parts) + names
        text = (
            f"{table.name}: rows {places} have the same {shared}, but {show(one)} and "
            f"{show(other)} in column {table.title(column)}{besides}. If such rows "
            f"are versions of one loss, keep one, as with {self.where(column, one)}. "
            f"If they are parts to be summed, give parts={parts!r}."
        )
        if columns.events:
            events = self._names(columns.events) + names
            text += f" If they are different events, give event={events!r}."
        if not columns.contracts:
            text += f" If they are different contracts, give contract={names!r}."
        return text

    def where(self, column: int, value: Any) -> str:
        """The keyword that selects this value too."""
        where = self.columns.where | {column: value}
        named = {self.table.header[c]: wanted for c, wanted in where.items()}
        return f"where={named!r}"

    def drop(self, column: int) -> str:
        """The keyword that leaves this column out too."""
        return f"drop={self._names([*self.columns.dropped, column])!r}"

    def _names(self, columns: list[int]) -> list[Any]:
        return [self.table.header[column] for column in columns]
