"""Finds which column of a long table holds what."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_cvarcut._data.files.column_lookup import (
    as_list,
    as_names,
    column_named,
    columns_named,
    no_column,
    only,
)
from pyomo_cvarcut._data.files.names import name_key
from pyomo_cvarcut._data.files.source import Source
from pyomo_cvarcut._data.loss_tables.meanings import Meaning, meaning_of_name
from pyomo_cvarcut._errors import InputError, show, some

#: Keys of the usual names for each role. An earlier one wins over a later one.
_USUAL_NAMES = {
    "year": ("year", "yearid", "groupperiod", "period", "periodid", "periodno"),
    "event": ("event", "eventid"),
    "contract": ("contract", "contractid", "summaryid", "treaty", "treatyid"),
    "loss": ("loss", "meanloss"),
    "weight": ("periodweight",),
    "sample": ("sampleid", "sample", "sampleno", "samplenumber"),
    "sample_type": ("sampletype",),
}
#: The roles that several columns may have together.
_COMPOUND = ("event", "contract")
_OASIS_DATE = re.compile("(occ)?(year|month|day|hour|minute)|occdateid")
#: In an Oasis table, Year is only a part of the event's date.
_OASIS_NAMES: dict[str, tuple[str, ...]] = {"year": ("groupperiod", "period")}
_OLDER_OASIS_LOSSES = (*_USUAL_NAMES["loss"], "mean")
NO_YEARS = (
    "An event loss table gives each event's annual rate, and no years. Simulate years "
    "from it first, by drawing each event's number of occurrences in each year from a "
    "Poisson distribution with its rate, and read the result."
)


@dataclass(frozen=True)
class ColumnRoles:
    """The position of each role's column."""

    year: int
    loss: int
    #: The columns that together name a contract and an event, if any.
    contracts: list[int]
    events: list[int]
    weight: int | None
    sample: int | None
    sample_type: int | None
    #: The parts of the date on which an Oasis event occurs.
    date: list[int]
    #: The columns in ``parts=``, and those in ``where=`` with their values.
    parts: list[int]
    where: dict[int, Any]
    #: The columns in ``drop=``, and the one in ``by=``.
    dropped: list[int]
    by: int | None
    #: Those without a role that are not dropped, and the roles that the user gave.
    others: list[int]
    given: set[str]
    #: Whether the table is Oasis's, in the present format or the older one.
    is_oasis: bool
    is_older_oasis: bool
    has_summaries: bool

    @property
    def needed(self) -> list[int]:
        """The columns that must have no gaps."""
        optional = self.weight, self.sample, self.sample_type, self.by
        events = self.events and self.events + self.date
        required = [self.year, *self.contracts, self.loss, *events]
        return [*{*required, *(column for column in optional if column is not None)}]


def expected_names(given: Mapping[str, Any]) -> set[str]:
    """Keys of the names by which the header can be recognised."""
    usual = {key for keys in _USUAL_NAMES.values() for key in keys}
    return usual | {name_key(n) for names in given.values() for n in as_list(names)}


def loss_keys(given: Hashable | None) -> tuple[str, ...]:
    """Keys of the names that the column of losses may have, the likeliest first."""
    return _OLDER_OASIS_LOSSES if given is None else (name_key(given),)


def find_columns(
    source: Source,
    given: Mapping[str, Any],
    *,
    parts: Any,
    where: Mapping[Any, Any],
    by: Hashable | None,
    drop: Any,
) -> ColumnRoles:
    """The columns that the user named, by role, and the usual ones for other roles."""
    dropped = columns_named(source, "drop", drop)
    keys = ["" if c in dropped else name_key(n) for c, n in enumerate(source.header)]
    has_summaries = "summaryid" in keys
    is_present = "period" in keys and (has_summaries or "periodweight" in keys)
    is_older = not is_present and has_summaries and "periodno" in keys
    is_oasis = is_present or is_older
    found = _named_columns(source, given, dropped)
    free = {c: key for c, key in enumerate(keys) if c not in _all(found) + dropped}
    own = _OASIS_NAMES if is_present else {}
    if is_older:
        own = _older_oasis_names(source, keys)
    for role, names in (_USUAL_NAMES | own).items():
        key = next((key for key in names if key in free.values()), None)
        if role not in found and key:
            found[role] = [only(source, [c for c in free if free[c] == key])]
    unused = {c: key for c, key in free.items() if c not in _all(found)}
    if "year" not in found:
        raise _no_year_column(source, unused)
    if "loss" not in found:
        raise no_column(source, "loss column. Name it with loss=")
    date = [c for c, key in unused.items() if is_oasis and _OASIS_DATE.fullmatch(key)]
    part_columns = columns_named(source, "parts", parts)
    if taken := [source.header[c] for c in part_columns if c not in unused]:
        raise InputError(f"parts= cannot name {some(taken)}, which has a role already.")
    date = [column for column in date if column not in part_columns]
    wanted = {column_named(source, "where", n): value for n, value in where.items()}
    if len(wanted) < len(where):
        raise InputError("where= names a column twice. Give it one list of values.")
    one = {role: columns[0] for role, columns in found.items()}
    return ColumnRoles(
        year=one["year"],
        loss=one["loss"],
        contracts=found.get("contract", []),
        events=found.get("event", []),
        weight=one.get("weight"),
        sample=one.get("sample"),
        sample_type=one.get("sample_type"),
        date=date,
        parts=part_columns,
        where=wanted,
        dropped=dropped,
        by=None if by is None else column_named(source, "by", by),
        others=[column for column in unused if column not in date],
        given=set(given),
        is_oasis=is_oasis,
        is_older_oasis=is_older,
        has_summaries=has_summaries,
    )


def _all(by_role: Mapping[str, list[int]]) -> list[int]:
    return [column for columns in by_role.values() for column in columns]


def _no_year_column(source: Source, unused: Mapping[int, str]) -> InputError:
    error = no_column(source, "year column. Name it with year=")
    for column, key in unused.items():
        if meaning_of_name(key) in (Meaning.RATE, Meaning.WEIGHT):
            return InputError(
                f"{source.name} looks like an event loss table, with rates in column "
                f"{show(source.header[column])}. {NO_YEARS} If it does have a column "
                "of years, name that with year=."
            )
    return InputError(f"{error} Is it an event loss table? {NO_YEARS}")


def _older_oasis_names(source: Source, keys: list[str]) -> dict[str, tuple[str, ...]]:
    """Its ``type`` is the sample type, unless the user has put something else there."""
    names = {"loss": _OLDER_OASIS_LOSSES}
    if "type" in keys and set(source.preview(keys.index("type"))) <= {"1", "2"}:
        names["sample_type"] = ("sampletype", "type")
    return names


def _named_columns(
    source: Source, given: Mapping[str, Any], dropped: list[int]
) -> dict[str, list[int]]:
    """The columns given for each role."""
    named = {
        role: [
            column_named(source, role, name)
            for name in (as_names(source, names) if role in _COMPOUND else [names])
        ]
        for role, names in given.items()
    }
    columns = _all(named) + list(set(dropped))
    if len(set(columns)) < len(columns):
        keywords = [*given, *["drop"] * bool(dropped)]
        raise InputError(f"{', '.join(keywords)} must name different columns.")
    return {role: columns for role, columns in named.items() if columns}
