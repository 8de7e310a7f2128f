"""Lines up the user's positions with the columns of the scenario matrix."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd
from pyomo.core.base.var import VarData

from pyomo_cvarcut._component.linear import (
    as_linear,
    is_indexed,
    is_pyomo_number,
    members,
)
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._scenarios.labels import are_places, as_index, meant_labels, order_of
from pyomo_cvarcut._scenarios.tables import LabelledScenarios
from pyomo_cvarcut._scenarios.vectors import plain_vector

#: Takes the matrix, its keyword, and the labels that its columns are likely to have.
OpenMatrix = Callable[[Any, str, pd.Index | None], LabelledScenarios]


class Labelled(NamedTuple):
    """Expressions that have been read before."""

    terms: list
    labels: pd.Index


def read_expressions(given: Any, name: str, each: str) -> tuple[list, pd.Index | None]:
    """The linear expressions in a collection, and their labels if it has any."""
    if isinstance(given, Labelled):
        return given
    labels, given = None, plain_vector(given, name)
    if is_indexed(given):
        given = members(given)
    if isinstance(given, Mapping):
        labels, items = as_index(given), list(given.values())
    elif isinstance(given, pd.Series):
        labels, items = given.index, list(given)
    elif is_pyomo_number(given):
        items = [given]
    elif isinstance(given, Iterable) and not isinstance(given, str | set | frozenset):
        items = list(given)
    else:
        raise InputError(
            f"{name} is of type {type(given).__name__}; expected an indexed component, "
            "a sequence or a mapping of linear expressions."
        )
    if not items:
        raise InputError(f"{name} is empty.")

    def check(place: int, item: Any) -> Any:
        return as_linear(
            item, lambda: f"{each} {show(place if labels is None else labels[place])}"
        )

    return [check(place, item) for place, item in enumerate(items)], labels


def match_positions(
    given: Any, matrix: Any, name: str, open_matrix: OpenMatrix
) -> tuple[LabelledScenarios, list, pd.Index | None]:
    """The opened matrix, the position for each of its columns, and their labels."""
    positions, labels = read_expressions(given, "positions", "The position")
    likely = _implied_labels(given, positions) if labels is None else labels
    table = open_matrix(matrix, name, likely)
    shape, columns = table.source.shape, meant_labels(table.columns, labels)
    if labels is None and _are_the_columns(likely, columns):
        labels = likely
    if columns is None and labels is not None and are_places(labels, shape[1]):
        columns = pd.RangeIndex(shape[1])
    by_label = labels is not None and columns is not None
    looks_transposed = len(positions) == shape[0] != shape[1]
    if len(positions) != shape[1] and (looks_transposed or not by_label):
        raise InputError(
            f"{name} has shape {shape}, but positions has shape ({len(positions)},); "
            f"expected a row per scenario and {len(positions)} columns."
            + (" Is the matrix transposed?" if looks_transposed else "")
        )
    if not by_label:
        require_order(given, f"the columns of {name}")
    else:
        order = order_of(columns, f"columns of {name}", labels, "positions")
        positions = [positions[i] for i in order]
    return table, positions, labels if columns is None else columns


def require_order(given: Any, partner: str) -> None:
    """Refuse to pair a component by place if its set has no order."""
    if is_indexed(given) and not given.index_set().isordered():
        raise InputError(
            f"{given.name} is indexed by a set without an order, so it cannot be "
            f"paired by place with {partner}. Index it by a list, or label both."
        )


def _implied_labels(given: Any, positions: list) -> pd.Index | None:
    """For a sequence, the fields of a named tuple or the variables' own indices."""
    if isinstance(given, tuple) and hasattr(given, "_fields"):
        return as_index(given._fields)
    if all(isinstance(position, VarData) for position in positions):
        return as_index(position.index() for position in positions)
    return None


def _are_the_columns(labels: pd.Index | None, columns: pd.Index | None) -> bool:
    """Whether these are the columns' labels in some order."""
    if labels is None or columns is None or isinstance(columns, pd.RangeIndex):
        return False
    return len(labels) == len(columns) and set(labels) == set(columns)
