"""Finds which column of a long table holds what."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_cvarcut._errors import InputError, some, warn
from pyomo_cvarcut._readers.labels import name_key
from pyomo_cvarcut._readers.lookup import (
    as_list,
    as_names,
    column_named,
    columns_named,
    no_column,
    only,
)
from pyomo_cvarcut._readers.meanings import Meaning, meaning_of
from pyomo_cvarcut._readers.source import Source

#: Keys of the usual names for each role. An earlier one wins over a later one.
_USUAL_NAMES = {
    "year": ("year", "yearid", "period", "periodid", "periodno"),
    "event": ("event", "eventid"),
    "contract": ("contract", "contractid", "summaryid", "treaty", "treatyid"),
    "loss": ("loss", "meanloss"),
    "weight": ("periodweight",),
    "sample": ("sampleid", "sample"),
    "sample_type": ("sampletype",),
}
_REQUIRED = ("year", "contract", "loss")
_OASIS_DATE = re.compile("(occ)?(year|month|day|hour|minute)|occdateid")
#: In an Oasis table, Year is only a part of the event's date.
_OASIS_NAMES: dict[str, tuple[str, ...]] = {"year": ("period",)}
_OLDER_OASIS_LOSSES = (*_USUAL_NAMES["loss"], "mean")
_LOOKS_LIKE_WEIGHT = {"weight", "probability", "prob"}


@dataclass(frozen=True)
class Columns:
    """The position of each role's column."""

    year: int
    contract: int
    loss: int
    #: The columns that together name an event, if any.
    events: list[int]
    weight: int | None
    sample: int | None
    sample_type: int | None
    #: The parts of the date on which an Oasis event occurs.
    date: list[int]
    #: The columns in ``parts=``, and those in ``where=`` with their values.
    parts: list[int]
    where: dict[int, Any]
    #: All columns without a role.
    others: dict[int, Meaning]
    #: Whether the table is Oasis's, in the present format or the older one.
    is_oasis: bool
    is_older_oasis: bool
    has_summaries: bool

    @property
    def needed(self) -> list[int]:
        """The columns that must have no gaps."""
        optional = self.weight, self.sample, self.sample_type
        events = self.events and self.events + self.date
        required = [self.year, self.contract, self.loss, *events]
        return required + [column for column in optional if column is not None]


def expected_names(given: Mapping[str, Any]) -> set[str]:
    """Keys of the names by which the header can be recognised."""
    usual = {key for keys in _USUAL_NAMES.values() for key in keys}
    return usual | {name_key(n) for names in given.values() for n in as_list(names)}


def loss_keys(given: Hashable | None) -> tuple[str, ...]:
    """Keys of the names that the column of losses may have, the likeliest first."""
    return _OLDER_OASIS_LOSSES if given is None else (name_key(given),)


def find_columns(
    source: Source, given: Mapping[str, Any], parts: Any, where: Mapping[Any, Any]
) -> Columns:
    """The columns that the user named, by role, and the usual ones for other roles."""
    keys = [name_key(name) for name in source.header]
    has_summaries = "summaryid" in keys
    is_present = "period" in keys and (has_summaries or "periodweight" in keys)
    is_older = not is_present and has_summaries and "periodno" in keys
    is_oasis = is_present or is_older
    named = _named_columns(source, given)
    found = {role: columns[0] for role, columns in named.items() if columns}
    events = named.get("event", [])
    free = {c: key for c, key in enumerate(keys) if c not in [*found.values(), *events]}
    own = _OASIS_NAMES if is_present else {}
    if is_older:
        own = _older_oasis_names(source, keys)
    for role, names in (_USUAL_NAMES | own).items():
        key = next((key for key in names if key in free.values()), None)
        if role not in found and key:
            found[role] = only(source, [c for c in free if free[c] == key])
    for role in _REQUIRED:
        if role not in found:
            raise no_column(source, f"{role} column. Name it with {role}=")
    unused = {c: key for c, key in free.items() if c not in found.values()}
    _warn_of_unused_weights(source, unused)
    date = [c for c, key in unused.items() if is_oasis and _OASIS_DATE.fullmatch(key)]
    part_columns = columns_named(source, "parts", parts)
    if taken := [source.header[c] for c in part_columns if c not in unused]:
        raise InputError(f"parts= cannot name {some(taken)}, which has a role already.")
    return Columns(
        **{role: found[role] for role in _REQUIRED},
        events=events or ([found["event"]] if "event" in found else []),
        weight=found.get("weight"),
        sample=found.get("sample"),
        sample_type=found.get("sample_type"),
        date=[column for column in date if column not in part_columns],
        parts=part_columns,
        where={column_named(source, "where", n): value for n, value in where.items()},
        others={
            c: meaning_of(source.header[c], source.preview(c))
            for c in unused
            if c not in date
        }
        | dict.fromkeys(part_columns, Meaning.PART),
        is_oasis=is_oasis,
        is_older_oasis=is_older,
        has_summaries=has_summaries,
    )


def _older_oasis_names(source: Source, keys: list[str]) -> dict[str, tuple[str, ...]]:
    """Its ``type`` is the sample type, unless the user has put something else there."""
    names = {"loss": _OLDER_OASIS_LOSSES}
    if "type" in keys and set(source.preview(keys.index("type"))) <= {"1", "2"}:
        names["sample_type"] = ("sampletype", "type")
    return names


def _named_columns(source: Source, given: Mapping[str, Any]) -> dict[str, list[int]]:
    """The columns given for each role. Only an event can have several."""
    named = {
        role: [
            column_named(source, role, name)
            for name in (as_names(source, names) if role == "event" else [names])
        ]
        for role, names in given.items()
    }
    columns = [column for columns in named.values() for column in columns]
    if len(set(columns)) < len(columns):
        raise InputError(f"{', '.join(given)} must name different columns.")
    return named


def _warn_of_unused_weights(source: Source, unused: Mapping[int, str]) -> None:
    for column, key in unused.items():
        if key in _LOOKS_LIKE_WEIGHT:
            warn(
                f"{source.name}: the column {source.header[column]!r} is ignored. If "
                "it holds each year's probability, name it PeriodWeight."
            )
