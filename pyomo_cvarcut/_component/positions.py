"""Lines up the user's positions with the columns of the scenario matrix."""

import re
from collections.abc import Callable, Iterable, Mapping
from itertools import compress
from operator import is_
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.common.sorting import sorted_robust
from pyomo.core.base.var import VarData
from pyomo.environ import value

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._component.expressions import variables_in
from pyomo_cvarcut._component.linear import (
    as_linear,
    is_indexed,
    is_pyomo_number,
    members,
)
from pyomo_cvarcut._component.watch import Watch, own_copy
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._scenarios.labels import are_places, as_index, meant_labels, order_of
from pyomo_cvarcut._scenarios.tables import LabelledScenarios
from pyomo_cvarcut._scenarios.vectors import plain_vector

#: Takes the matrix, its keyword, and the labels that its columns are likely to have.
OpenMatrix = Callable[[Any, str, pd.Index | None], LabelledScenarios]
#: The keys of the watches on the terms as given, and on a Var that they list in full.
TERMS, WHOLE_VAR = "terms", "whole Var"
_PROBABILITIES = re.compile(r"(?i)(scenario.?)?(prob(abilit(y|ies))?|weights?)")


class Expressions(NamedTuple):
    """Linear expressions that have been read, and their labels if they have any."""

    terms: list
    labels: pd.Index | None
    watches: dict[str, Watch]


class Matched(NamedTuple):
    """An opened matrix, with the position for each of its columns."""

    table: LabelledScenarios
    positions: Expressions
    #: The other positions by label, which are fixed at 0.
    without_column: dict[Any, Any]


def read_expressions(given: Any, name: str, each: str) -> Expressions:
    """Those in a collection."""
    if isinstance(given, Expressions):
        return given
    labels = None
    seen = members(given) if is_indexed(given) else own_copy(plain_vector(given, name))
    if isinstance(seen, Mapping):
        labels, items = as_index(seen), list(seen.values())
    elif isinstance(seen, pd.Series):
        labels, items = seen.index, list(seen)
    elif is_pyomo_number(seen):
        given = seen = items = [seen]
    elif isinstance(seen, Iterable) and not isinstance(seen, str | set | frozenset):
        items = list(seen)
        if not isinstance(seen, list | tuple | np.ndarray):  # It may be used up now.
            given = seen = items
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

    terms = [check(place, item) for place, item in enumerate(items)]
    watches = {TERMS: Watch(name, given, seen)}
    if not is_indexed(given) and (whole := _whole_var(terms, labels)) is not None:
        watches[WHOLE_VAR] = Watch(name, whole, dict(whole.items()))
    return Expressions(terms, labels, watches)


def match_positions(
    given: Any,
    matrix: Any,
    name: str,
    open_matrix: OpenMatrix,
    earlier: pd.Index | None,
) -> Matched:
    """Columns without labels are those of the ``earlier`` matrix, if as many."""
    terms, labels, watches = read_expressions(given, "positions", "The position")
    likely = _implied_labels(given, terms) if labels is None else labels
    table = open_matrix(matrix, name, likely)
    shape, columns = table.source.shape, meant_labels(table.columns, labels)
    _refuse_probabilities(table, name)
    is_narrow = earlier is not None and len(earlier) == shape[1] < len(terms)
    known = earlier if columns is None and is_narrow else columns
    if labels is None and _are_among(known, likely):
        labels = likely
    if columns is None and labels is not None:
        columns = _unlabelled_columns(labels, earlier, shape[1], name)
    by_label = labels is not None and columns is not None
    looks_transposed = len(terms) == shape[0] != shape[1]
    without_column = {}
    if labels is not None and columns is not None and len(columns) < len(labels):
        present = set(columns)
        pairs = zip(labels, terms, strict=True)
        without_column = {k: t for k, t in pairs if k not in present and is_zero(t)}
        is_kept = [label not in without_column for label in labels]
        labels, terms = labels[is_kept], list(compress(terms, is_kept))
    if len(terms) != shape[1] and (looks_transposed or not by_label):
        count = len(terms) + len(without_column)
        raise InputError(
            f"{name} has shape {shape}, but positions has shape ({count},); "
            f"expected a row per scenario and {count} columns."
            + (" Is the matrix transposed?" if looks_transposed else "")
        )
    if labels is None or columns is None:
        require_order(given, f"the columns of {name}")
        if labels is None and not isinstance(given, Expressions):
            _refuse_a_sets_order(terms, name)
    else:
        terms = [terms[i] for i in _order_of(columns, labels, name)]
    labels = labels if columns is None else columns
    return Matched(table, Expressions(terms, labels, watches), without_column)


def is_zero(position: Any) -> bool:
    """Whether it is fixed at 0, so that it needs no scenarios."""
    is_fixed = isinstance(position, float) or position.is_fixed()
    return bool(is_fixed and value(position, exception=False) == 0)


def require_order(given: Any, partner: str) -> None:
    """Refuse to pair a component by place if its set has no order."""
    if is_indexed(given) and not given.index_set().isordered():
        raise _unordered(given, partner)


def _unordered(component: Any, partner: str) -> InputError:
    return InputError(
        f"{component.name} is indexed by a set without an order, so it cannot be "
        f"paired by place with {partner}. Index it by a list, or label both."
    )


def _refuse_a_sets_order(terms: list, name: str) -> None:
    """Refuse positions that came from going through a Var on a set without an order."""
    first = next(variables_in(terms[0]), None)
    component: Any = None if first is None else first.parent_component()
    if not is_indexed(component) or component.index_set().isordered():
        return
    leading = (next(variables_in(term), None) for term in terms)
    if list(map(id, leading)) != list(map(id, component.values())):
        return
    # It is no chance if the order is the one in which the user gave the members.
    order, initial = (
        list(component),
        getattr(component.index_set(), "_init_values", None),
    )
    listed = (
        initial(None, None) if initial is not None and initial.constant() else set()
    )
    if isinstance(listed, set | frozenset):
        listed = sorted_robust(order)
    if order != list(listed) and order != list(range(len(order))):
        raise _unordered(component, f"the columns of {name}")


def _unlabelled_columns(
    labels: pd.Index, earlier: pd.Index | None, width: int, name: str
) -> pd.Index | None:
    """What they stand for, unless they are simply in the order of the positions."""
    if are_places(labels, width) or (
        earlier is not None and are_places(earlier, width)
    ):
        return pd.RangeIndex(width)
    if earlier is None or len(earlier) == width:
        return earlier
    if list(earlier[earlier.isin(labels)]) != list(labels[labels.isin(earlier)]):
        raise InputError(
            f"The positions and the block's last matrix are in different orders, and "
            f"{name} has no labels to say which is meant. Give a DataFrame."
        )
    return None


def _order_of(columns: pd.Index, labels: pd.Index, name: str) -> Indices:
    try:
        return order_of(columns, f"columns of {name}", labels, "positions")
    except InputError as error:
        if not columns.isin(labels).all() or labels.isin(columns).all():
            raise
        raise InputError(
            f"{error} Each needs a column, unless it is fixed at 0."
        ) from None


def _refuse_probabilities(table: LabelledScenarios, name: str) -> None:
    """They would pass for an instrument that never loses."""
    labels = [] if table.columns is None else table.columns.tolist()
    for place, label in enumerate(labels):
        if isinstance(label, str) and _PROBABILITIES.fullmatch(label):
            cells = table.source.product(np.eye(1, len(labels), place)[0])
            if cells.min() >= 0 and np.isclose(cells.sum(), 1, 1e-3):
                raise InputError(
                    f"The column {show(label)} of {name} holds probabilities. Take "
                    "it out, and give it as probabilities=, or else rename it."
                )


def _whole_var(terms: list, labels: pd.Index | None) -> Any:
    """The Var of which these are all the members, under their own indices if any."""
    first = terms[0]
    component: Any = first.parent_component() if isinstance(first, VarData) else None
    if not is_indexed(component) or len(component) != len(terms):
        return None
    own = dict(component.items())
    if labels is None:
        is_whole = set(map(id, terms)) == set(map(id, own.values()))
    else:
        is_whole = all(map(is_, map(own.get, labels), terms))
    indices = component.index_set()
    is_sparse = indices.isfinite() and len(indices) != len(own)
    return component if is_whole and not is_sparse else None


def _implied_labels(given: Any, positions: list) -> pd.Index | None:
    """For a sequence, the fields of a named tuple or the variables' own indices."""
    if isinstance(given, tuple) and hasattr(given, "_fields"):
        return as_index(given._fields)
    if all(isinstance(position, VarData) for position in positions):
        return as_index(position.index() for position in positions)
    return None


def _are_among(columns: pd.Index | None, labels: pd.Index | None) -> bool:
    """Whether each column has one of these labels, which do not repeat."""
    if labels is None or columns is None or isinstance(columns, pd.RangeIndex):
        return False
    return labels.is_unique and set(columns) <= set(labels)
