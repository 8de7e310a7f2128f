"""Numbers that may be given as Pyomo Params, alone or in a collection."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.linear import (
    current_value,
    is_indexed,
    is_pyomo_number,
    members,
)


def is_collection(given: Any) -> bool:
    if hasattr(given, "is_indexed"):
        return bool(given.is_indexed())
    return isinstance(given, Mapping | list | tuple | range) or np.ndim(given) > 0


def holds_components(given: Any) -> bool:
    if isinstance(given, Mapping):
        given = list(given.values())
    items = given if isinstance(given, list | tuple) else [given]
    return any(hasattr(item, "is_indexed") for item in items)


def evaluate(given: Any, name: str) -> Any:
    """``given``, with each Param replaced by its current value."""
    if not holds_components(given):
        return given
    if is_indexed(given):
        given = members(given)
        given = list(given.values()) if name == "spectrum" else given
    if isinstance(given, Mapping):
        return {key: evaluate(item, name) for key, item in given.items()}
    if isinstance(given, list | tuple):
        return [evaluate(item, name) for item in given]
    if not is_pyomo_number(given) or not given.is_fixed():
        raise InputError(f"{name} holds {given}; expected numbers or Params.")
    return current_value(given, name)
