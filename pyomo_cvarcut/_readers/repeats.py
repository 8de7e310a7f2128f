"""Decides what rows are that repeat a scenario, event and contract.

They may be parts of one loss, occurrences of one event, or versions of one loss that
must never be summed. The columns in which they differ tell which.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._errors import InputError, show, some, warn
from pyomo_cvarcut._readers import groups
from pyomo_cvarcut._readers.columns import Columns
from pyomo_cvarcut._readers.loss_table import LossRows
from pyomo_cvarcut._readers.meanings import Meaning
from pyomo_cvarcut._readers.table import Table

_NOT_PARTS = Meaning.VERSION, Meaning.CATALOGUE, Meaning.UNKNOWN
_GROUPS_TO_BE_SURE = 10


def settle_repeats(table: Table, columns: Columns, rows: LossRows) -> LossRows:
    """The rows with their occurrences told apart, unless they must not be summed."""
    if not columns.is_oasis and set(columns.others.values()) <= {Meaning.NOTHING}:
        return rows
    others = _OtherColumns(table, columns)
    if not rows.event_keys:
        _check_annual_rows(others, groups.combined(rows.scenario, rows.contract))
        return rows
    rows = _with_keys(rows, others.keys(Meaning.EVENT))
    key = groups.combined(rows.scenario, *rows.event_keys, rows.contract)
    if groups.has_repeats(key):
        rows = _settle_within_contracts(others, rows, key)
    return rows if rows.refusal else _settle_across_contracts(others, rows)


@dataclass(frozen=True)
class _Difference:
    """The columns in which rows of a group differ, and two such rows."""

    columns: list[int]
    rows: tuple[int, int]


@dataclass(frozen=True, eq=False)
class _OtherColumns:
    """The columns without a role, by meaning."""

    table: Table
    columns: Columns

    def meaning(self, *meanings: Meaning) -> list[int]:
        """The columns with these meanings, in that order."""
        others = self.columns.others
        return [c for meaning in meanings for c in others if others[c] is meaning]

    def keys(self, *meanings: Meaning) -> list[Indices]:
        """A key for each column with one of these meanings."""
        return [self.table.kinds(column)[0] for column in self.meaning(*meanings)]

    def difference(self, key: Indices, *meanings: Meaning) -> _Difference | None:
        """Where such columns differ among rows that agree in ``key``, if they do."""
        if not (candidates := self.meaning(*meanings)):
            return None
        first, found = groups.first_rows(key), {}
        for column in candidates:
            kinds = self.table.kinds(column)[0]
            differs = groups.differs(kinds, first)
            if differs.any() and not self._is_row_id(column, kinds, first):
                found[column] = int(differs.argmax())
        row = next(iter(found.values()), None)
        return None if row is None else _Difference(list(found), (first[row], row))

    def _is_row_id(self, column: int, kinds: Indices, first: Indices) -> bool:
        """Whether no label comes twice in many groups, as those of versions would."""
        return (
            self.columns.others[column] is Meaning.UNKNOWN
            and not groups.has_repeats(kinds)
            and len(np.unique(first)) >= _GROUPS_TO_BE_SURE
        )

    def describe(self, difference: _Difference, shared: str) -> str:
        """The difference, and what to do for each thing that it may mean."""
        table, column = self.table, difference.columns[0]
        names = [table.header[c] for c in difference.columns]
        kinds, labels = table.kinds(column)
        one, other = (labels[kinds[row]] for row in difference.rows)
        places = " and ".join(show(table.cells.index[row]) for row in difference.rows)
        besides = f", and others differ in {some(names[1:])}" if names[1:] else ""
        parts = [table.header[c] for c in self.columns.parts] + names
        where = {table.header[c]: value for c, value in self.columns.where.items()}
        where[names[0]] = one
        text = (
            f"{table.name}: rows {places} have the same {shared}, but {show(one)} and "
            f"{show(other)} in column {table.title(column)}{besides}. If such rows "
            f"are versions of one loss, keep one, as with where={where!r}. "
            f"If they are parts to be summed, give parts={parts!r}."
        )
        if self.columns.events:
            events = [table.header[c] for c in self.columns.events] + names
            text += f" If they are different events, give event={events!r}."
        return text


def _with_keys(rows: LossRows, keys: list[Indices]) -> LossRows:
    return replace(rows, event_keys=[*rows.event_keys, *filter(np.any, keys)])


def _check_annual_rows(others: _OtherColumns, key: Indices) -> None:
    """Without events, a year's rows repeat as a rule, so only clear signs count."""
    if not others.meaning(*_NOT_PARTS):
        return
    known = Meaning.PART, Meaning.EVENT, Meaning.TIME, Meaning.PERIL
    key, shared = groups.combined(key, *others.keys(*known)), "year and contract"
    if found := others.difference(key, Meaning.VERSION):
        raise InputError(others.describe(found, shared))
    found = others.difference(key, Meaning.CATALOGUE, Meaning.UNKNOWN)
    kinds = (others.table.kinds(c)[0] for c in found.columns) if found else ()
    if found and any(groups.is_crossed(key, kind) for kind in kinds):
        warn(f"{others.describe(found, shared)} They were summed.")


def _settle_within_contracts(
    others: _OtherColumns, rows: LossRows, key: Indices
) -> LossRows:
    # Parts come first: whatever else differs between two locations describes them.
    key = groups.combined(key, *others.keys(Meaning.PART))
    if found := others.difference(key, Meaning.TIME):
        times = [others.table.kinds(column)[0] for column in found.columns]
        rows, key = _with_keys(rows, times), groups.combined(key, *times)
    shared = "year, event and contract"
    if found := others.difference(key, Meaning.PERIL):
        rows = replace(rows, refusal=others.describe(found, shared))
        key = groups.combined(key, *others.keys(Meaning.PERIL))
    if found := others.difference(key, *_NOT_PARTS):
        raise InputError(others.describe(found, shared))
    return _count_occurrences(others, rows, key) if others.columns.is_oasis else rows


def _count_occurrences(others: _OtherColumns, rows: LossRows, key: Indices) -> LossRows:
    """Oasis writes an event's rows once for each occurrence, even on one date."""
    if groups.differs(rows.loss, groups.first_rows(key)).any():
        if not others.columns.has_summaries:
            return rows  # Oasis did not write this table, so these are parts.
        rows = replace(
            rows,
            caution=f"{others.table.name} repeats a period, event, date and SummaryId "
            "with different losses. Each row counts as an occurrence, as in Oasis. If "
            "they are parts of one loss, number them in a column called Part.",
        )
    return _with_keys(rows, [groups.ranks(key)])


def _settle_across_contracts(others: _OtherColumns, rows: LossRows) -> LossRows:
    """Notice an event number that may stand for two events on two contracts."""
    if not others.meaning(Meaning.CATALOGUE, Meaning.PERIL):
        return rows
    key, shared = groups.combined(rows.scenario, *rows.event_keys), "year and event"
    if found := others.difference(key, Meaning.CATALOGUE):
        return replace(rows, refusal=others.describe(found, shared))
    if found := others.difference(key, Meaning.PERIL):
        text = f"{others.describe(found, shared)} They were taken as one event."
        return replace(rows, caution=f"{rows.caution} {text}".lstrip())
    return rows
