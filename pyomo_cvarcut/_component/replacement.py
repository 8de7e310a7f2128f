"""A block's definition with some of its data replaced, and the rest kept."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._component.arguments import open_matrix, unsliced
from pyomo_cvarcut._component.definition import (
    Definition,
    bare,
    with_numbers,
)
from pyomo_cvarcut._component.linear import is_indexed, members
from pyomo_cvarcut._errors import InputError


def replaced(old: Definition, keywords: dict[str, Any]) -> Definition:
    """The keywords are those of ``set_scenarios``."""
    keywords = {name: unsliced(given) for name, given in keywords.items()}
    if keywords["profits"] is not None and keywords["losses"] is not None:
        raise InputError("Give at most one of profits and losses.")
    new, scenarios = (
        old,
        keywords["losses" if keywords["profits"] is None else "profits"],
    )
    if old.table is None and len(getattr(scenarios, "shape", ())) > 1:
        raise InputError(
            "it has no positions, so give an expression for each scenario."
        )
    if scenarios is not None:
        positions = None if old.table is None else old.labelled_terms()
        inherited = {"positions": positions, "limit": old.limit}
        new = bare(keywords | inherited, old.measure, open_matrix)
    new = replace(new, shift=old.shift if keywords["offset"] is None else 0.0)
    kept = _kept_numbers(old, new, keywords)
    try:
        return with_numbers(new, keywords | kept, scenarios)
    except InputError as error:
        names = " and ".join(name for name in kept if name in str(error))
        if not names:
            raise
        raise InputError(
            f"Give {names} too: what the block has no longer fits. {error}"
        ) from None


def followed(old: Definition) -> Definition:
    """The same, or another if the container of its matrix has been edited."""
    try:
        if old.table is None or (table := old.table.current()) is old.table:
            return old
        if table.source.shape[1] != len(old.terms):
            raise InputError("Its number of columns has changed.")
        index, given = table.index, [n for n, v in old.numbers.items() if v is not None]
        if given and index is not None and not index.equals(old.table.index):
            raise InputError(f"Its rows are not those of the {' and '.join(given)}.")
        return with_numbers(replace(old, table=table), old.numbers)
    except InputError as error:
        raise InputError(
            f"its scenarios were edited in a way that it cannot follow. {error} Give "
            "it the data again with set_scenarios()."
        ) from None


def _kept_numbers(
    old: Definition, new: Definition, keywords: dict[str, Any]
) -> dict[str, Any]:
    """The numbers for each scenario that were left out, as they were once given."""
    kept = {
        name: given
        for name, given in old.numbers.items()
        if given is not None and keywords[name] is None
    }
    for name in kept.keys() & {"offset", *old.measure.signed}:
        if new.sign != old.sign:
            kept[name] = _negated(kept[name])  # It stays the same loss.
    return kept


def _negated(given: Any) -> Any:
    if is_indexed(given):
        return _negated(members(given))
    if isinstance(given, Mapping):
        return {label: -item for label, item in given.items()}
    if isinstance(given, np.ndarray | pd.Series):
        return -given.astype(np.float64)
    return [-item for item in given]
