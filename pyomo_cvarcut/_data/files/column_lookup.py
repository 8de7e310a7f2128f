"""Finds the columns that the user names in a keyword."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from pyomo_cvarcut._data.files.names import name_key
from pyomo_cvarcut._data.files.source import Source
from pyomo_cvarcut._errors import InputError, show, some


def as_list(given: Any) -> list[Any]:
    """None, one item or several as a list."""
    if given is None:
        return []
    return [*given] if pd.api.types.is_list_like(given) else [given]


def as_names(source: Source, given: Any) -> list[Any]:
    """One name or several as a list. Among tuples, a tuple is one name."""
    has_tuples = any(isinstance(name, tuple) for name in source.header)
    return [given] if has_tuples and isinstance(given, tuple) else as_list(given)


def columns_named(source: Source, keyword: str, given: Any) -> list[int]:
    """All columns that have one of the given names."""
    found = []
    for name in as_names(source, given):
        if not (columns := _matches(source, name)):
            raise no_column(
                source, f"column {show(name)}, which was given as {keyword}="
            )
        found += columns
    return found


def column_named(source: Source, keyword: str, name: Hashable) -> int:
    """The one column of this name."""
    return only(source, columns_named(source, keyword, [name]))


def only(source: Source, columns: list[int]) -> int:
    """The column, which must be the only one."""
    if len(columns) != 1:
        names = some(source.header[column] for column in columns)
        raise InputError(f"{source.name} has columns that are named alike: {names}.")
    return columns[0]


def no_column(source: Source, what: str) -> InputError:
    """The error for a column that is not there."""
    names = some((name for name in source.header if name != ""), most=20)
    return InputError(f"{source.name} has no {what}. Its columns are {names}.")


def _matches(source: Source, name: Any) -> list[int]:
    """The columns named so exactly, or else alike, or else so on one level."""
    if not pd.api.types.is_hashable(name) or name is pd.NA:
        return []
    header, key = list(enumerate(source.header)), name_key(name)
    if isinstance(name, tuple):
        parts = list(map(name_key, name))
        alike = [c for c, other in header if _level_keys(other) == parts]
    else:
        alike = [c for c, other in header if key and name_key(other) == key]
    exact = [c for c, other in header if other == name]
    return exact or alike or [c for c, other in header if key in _level_keys(other)]


def _level_keys(name: Any) -> list[str]:
    return list(map(name_key, name)) if isinstance(name, tuple) else []
