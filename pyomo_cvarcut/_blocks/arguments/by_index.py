"""The keywords of a block as the user gave them, and their value at each index."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.initializer import Initializer
from pyomo.environ import Param, Reference

from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._data.containers.open_scenarios import open_scenarios
from pyomo_cvarcut._data.containers.orientation import is_transposed
from pyomo_cvarcut._data.containers.vectors import has_labels, plain_vector
from pyomo_cvarcut._data.optional_types import is_a
from pyomo_cvarcut._errors import InputError, show, takes_arguments
from pyomo_cvarcut._expressions.linear import is_indexed, members

#: These take one value a block, so an indexed component can only mean "by index".
SCALAR_KEYWORDS = {"limit", "confidence", "return_period", "offset"}


class Arguments:
    """Holds the keywords until the block is built. Copies share the numbers."""

    #: For each keyword that has a value per member, those values by index.
    _by_index: dict[str, Any] | None = None

    def __init__(self, keywords: dict[str, Any]) -> None:
        self._keywords = {name: unsliced(given) for name, given in keywords.items()}
        self._opened: dict[Any, tuple[Any, LabelledScenarios]] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Arguments":
        for name, given in self._keywords.items():
            for item in [given, *(given.values() if isinstance(given, dict) else ())]:
                is_matrix = name in ("profits", "losses") and not isinstance(item, dict)
                if _is_matrix(item) if is_matrix else _is_vector_of_numbers(item):
                    memo[id(item)] = item
        return Arguments(deepcopy(self._keywords, memo))

    def at(self, block: Any) -> dict[str, Any]:
        """The keywords for one member of the component."""
        if self._by_index is None:
            self._by_index = self._find_by_index(block.parent_component())
        return {
            name: _select(name, given, self._by_index.get(name), block)
            for name, given in self._keywords.items()
        }

    def entries(self, block: Any) -> dict[str, tuple[dict, Any, Any]]:
        """The member's keywords that came from dicts by index, each with its dict."""
        index, by_index = block.index(), self._by_index or {}
        return {
            name: (given, index, given[index])
            for name, given in by_index.items()
            if isinstance(given, dict)
        }

    def open(
        self, data: Any, name: str, columns: pd.Index | None = None
    ) -> LabelledScenarios:
        """Open a matrix once, however many members use it."""
        key = id(data), is_transposed(data, name, columns)
        if key not in self._opened:
            self._opened[key] = (data, open_matrix(data, name, columns))
        return self._opened[key][1]

    def _find_by_index(self, component: Any) -> dict[str, Any]:
        found = {}
        for name, given in self._keywords.items() if component.is_indexed() else ():
            if name in SCALAR_KEYWORDS and not isinstance(given, Mapping):
                given = plain_vector(given, name)
            if _is_by_index(name, given, component):
                found[name] = given
        return found


def open_matrix(data: Any, name: str, columns: pd.Index | None) -> LabelledScenarios:
    """Whatever a block takes as its matrix."""
    return open_scenarios(_as_matrix(data, name), name, columns)


def _as_matrix(data: Any, name: str) -> Any:
    """A Param by scenario and position as a DataFrame, and the rest as it is."""
    if not is_indexed(data):
        return data
    if data.ctype is not Param or data.dim() != 2 or data.mutable:
        raise InputError(
            f"With positions, {name} is a matrix of numbers: an array, a DataFrame, or "
            "a Param by scenario and position that is not mutable. For expressions, "
            "give one per scenario and no positions."
        )
    cells = pd.Series(members(data))
    return cells.unstack(sort=False)


def _is_matrix(item: Any) -> bool:
    is_xarray = is_a(item, "xarray", "DataArray")
    is_array = is_xarray or isinstance(item, np.ndarray | pd.Series)
    if is_array and item.ndim == 1 and not getattr(item.dtype, "names", None):
        return False  # It may hold expressions, which a copy has to point elsewhere.
    return not (hasattr(item, "is_indexed") or isinstance(item, list | tuple))


def _is_vector_of_numbers(item: Any) -> bool:
    if isinstance(item, dict | list):
        cells = item.values() if isinstance(item, dict) else item
        return all(map(np.isscalar, cells))
    return getattr(item, "dtype", object) != np.dtype(object) and not callable(item)


def _select(name: str, given: Any, by_index: Any, block: Any) -> Any:
    index = block.index()
    if callable(given) and not hasattr(given, "is_indexed") and name != "function":
        return unsliced(_call(name, given, block))
    if by_index is None:
        return given
    if index not in by_index:
        raise InputError(f"{name} has no entry for the index {show(index)}.")
    return unsliced(by_index[index])


def _call(name: str, rule: Any, block: Any) -> Any:
    """A rule is called once for each member of the block, not for each scenario."""
    index = block.index()
    try:
        return Initializer(rule)(block.parent_block(), index)
    except Exception as error:  # Pyomo may call it with None for what it lacks.
        has_index = block.parent_component().is_indexed()
        count = len(index) if isinstance(index, tuple) else has_index
        if takes_arguments(rule, 1 + count):
            raise
        wanted = "the model and the block's index" if has_index else "only the model"
        raise InputError(
            f"{name} is a rule, which must take {wanted}, and give all of {name} at "
            f"once. For a rule by scenario or position, write {name}=[rule(m, i) for i "
            "in index_set]."
        ) from error


def unsliced(given: Any) -> Any:
    """A slice such as ``m.x[t, :]`` as a component, indexed by its wildcards."""
    return Reference(given) if isinstance(given, IndexedComponent_slice) else given


def _is_by_index(name: str, given: Any, component: Any) -> bool:
    indices = component.index_set()
    if name in SCALAR_KEYWORDS:
        if not (is_indexed(given) or has_labels(given)):
            return False
        keys = set(given.keys())
        # A limit has no other use for keys. A mix and a per-scenario offset do.
        return name == "limit" or (bool(keys) and all(k in indices for k in keys))
    if name in ("profits", "losses") and is_a(given, "xarray", "Dataset"):
        # Variables of one dimension are the columns of one matrix.
        return any(key in indices and given[key].ndim > 1 for key in given)
    return isinstance(given, Mapping) and any(
        key in indices and _holds_many(given[key]) for key in given
    )


def _holds_many(item: Any) -> bool:
    """Whether this can be all of a block's positions, scenarios or weights."""
    item = unsliced(item)
    if hasattr(item, "is_indexed"):
        return bool(item.is_indexed())
    return not np.isscalar(item)
