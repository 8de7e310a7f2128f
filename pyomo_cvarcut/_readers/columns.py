"""Finds which column of a long table holds what."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._readers.caution import warn
from pyomo_cvarcut._readers.labels import name_key
from pyomo_cvarcut._readers.lookup import column_named, no_column, only
from pyomo_cvarcut._readers.source import Source

#: Keys of the usual names for each role. An earlier one wins over a later one.
_USUAL_NAMES = {
    "year": ("year", "yearid", "period", "periodid"),
    "event": ("event", "eventid"),
    "contract": ("contract", "contractid", "summaryid", "treaty", "treatyid"),
    "loss": ("loss", "meanloss"),
    "weight": ("periodweight",),
    "sample": ("sampleid", "sample"),
    "sample_type": ("sampletype",),
}
_REQUIRED = ("year", "contract", "loss")
_OASIS_DATE = ("year", "month", "day", "hour", "minute")
_LOOKS_LIKE_WEIGHT = {"weight", "probability", "prob"}


@dataclass(frozen=True)
class Columns:
    """The position of each role's column."""

    year: int
    contract: int
    loss: int
    event: int | None
    weight: int | None
    sample: int | None
    sample_type: int | None
    #: The parts of the date on which an Oasis event occurs.
    date: list[int]
    is_oasis: bool


def expected_names(given: Mapping[str, Hashable]) -> set[str]:
    """Keys of the names by which the header can be recognised."""
    usual = {key for keys in _USUAL_NAMES.values() for key in keys}
    return usual | {name_key(name) for name in given.values()}


def find_columns(source: Source, given: Mapping[str, Hashable]) -> Columns:
    """The columns that the user named, by role, and the usual ones for other roles."""
    keys = [name_key(name) for name in source.header]
    is_oasis = "period" in keys and ("summaryid" in keys or "periodweight" in keys)
    # In an Oasis table, Year is only a part of the event's date.
    usual = _USUAL_NAMES | ({"year": ("period",)} if is_oasis else {})
    found = {role: column_named(source, role, name) for role, name in given.items()}
    if len(set(found.values())) < len(found):
        raise InputError(f"{', '.join(given)} must name different columns.")
    free = {c: key for c, key in enumerate(keys) if c not in found.values()}
    for role, names in usual.items():
        key = next((key for key in names if key in free.values()), None)
        if role not in found and key:
            found[role] = only(source, [c for c in free if free[c] == key])
    for role in _REQUIRED:
        if role not in found:
            raise no_column(source, f"{role} column. Name it with {role}=")
    unused = {c: key for c, key in free.items() if c not in found.values()}
    _warn_of_unused_weights(source, unused)
    return Columns(
        **{role: found[role] for role in _REQUIRED},
        event=found.get("event"),
        weight=found.get("weight"),
        sample=found.get("sample"),
        sample_type=found.get("sample_type"),
        date=[c for c, key in unused.items() if is_oasis and key in _OASIS_DATE],
        is_oasis=is_oasis,
    )


def _warn_of_unused_weights(source: Source, unused: Mapping[int, str]) -> None:
    for column, key in unused.items():
        if key in _LOOKS_LIKE_WEIGHT:
            warn(
                f"{source.name}: the column {source.header[column]!r} is ignored. If "
                "it holds each year's probability, name it PeriodWeight."
            )
