"""Lines up the user's positions with the columns of the scenario matrix."""

import re
from collections.abc import Callable, Iterable, Mapping
from itertools import chain, compress
from operator import is_
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.core.base.var import VarData
from pyomo.environ import Var

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._blocks.arguments.set_order import require_order, require_own_order
from pyomo_cvarcut._blocks.arguments.universe import is_zero, spanned_var
from pyomo_cvarcut._blocks.arguments.watch import Watch, own_copy
from pyomo_cvarcut._data.alignment import (
    are_in_one_order,
    are_places,
    as_index,
    meant_labels,
    order_of,
)
from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._data.containers.vectors import plain_vector
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._expressions.linear import (
    as_linear,
    is_indexed,
    is_pyomo_number,
    members,
)
from pyomo_cvarcut._expressions.trees import variables_in

#: Takes the matrix, its keyword, and the labels that its columns are likely to have.
OpenMatrix = Callable[[Any, str, pd.Index | None], LabelledScenarios]
#: The keys of the watches on the terms as given, and of those of ``var_watches``.
TERM_WATCHES = TERMS, WHOLE_VAR, SPANNED_VAR = "terms", "whole Var", "spanned Var"
_PROBABILITIES = re.compile(r"(?i)(scenario.?)?(prob(abilit(y|ies))?|weights?)")


class Expressions(NamedTuple):
    """Expressions that have been read, and their labels if they have any."""

    terms: list
    labels: pd.Index | None
    watches: dict[str, Watch]


class Matched(NamedTuple):
    """An opened matrix, with the position for each of its columns."""

    table: LabelledScenarios
    positions: Expressions
    #: The other positions by label, which are fixed at 0.
    without_column: dict[Any, Any]


def read_expressions(
    given: Any, name: str, each: str, checked: Callable[..., Any] = as_linear
) -> Expressions:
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
        return checked(
            item, lambda: f"{each} {show(place if labels is None else labels[place])}"
        )

    terms = [check(place, item) for place, item in enumerate(items)]
    watches = {TERMS: Watch(name, given, seen)}
    if name == "positions" and getattr(given, "ctype", None) is not Var:
        watches |= var_watches(terms, labels)
    return Expressions(terms, labels, watches)


def var_watches(terms: list, labels: pd.Index | None) -> dict[str, Watch]:
    """On a Var that the positions list in full, or are written in member by member."""
    if (owner := spanned_var(terms)) is None:
        return {}
    key = WHOLE_VAR if _is_listed(owner, terms, labels) else SPANNED_VAR
    return {key: Watch("positions", owner, dict(owner.items()))}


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
    lacking: dict[Any, Any] = {}
    if labels is None or columns is None:
        _check_shape(shape, terms, name, by_label=False)
        require_order(given, f"the columns of {name}")
        if not isinstance(given, Expressions) and not is_indexed(given):
            variables = chain.from_iterable(map(variables_in, terms))
            require_own_order(variables, f"the columns of {name}")
    else:
        if len(columns) < len(labels):
            terms, labels, lacking = _set_aside_zeros(terms, labels, set(columns))
        _check_shape(shape, terms, name, by_label=True)
        terms = [terms[i] for i in _order_of(columns, labels, name)]
    labels = labels if columns is None else columns
    return Matched(table, Expressions(terms, labels, watches), lacking)


def _set_aside_zeros(
    terms: list, labels: pd.Index, columns: set[Any]
) -> tuple[list, pd.Index, dict[Any, Any]]:
    """The positions that need a column, their labels, and the others."""
    pairs = zip(labels, terms, strict=True)
    lacking = {key: term for key, term in pairs if key not in columns and is_zero(term)}
    is_kept = [label not in lacking for label in labels]
    return list(compress(terms, is_kept)), labels[is_kept], lacking


def _check_shape(
    shape: tuple[int, int], terms: list, name: str, by_label: bool
) -> None:
    """Labels that differ get a better message later."""
    count, hint = len(terms), ""
    if count == shape[1] or (by_label and count != shape[0]):
        return
    if count == shape[0]:
        hint = " Is the matrix transposed?"
    elif count > shape[1] and any(map(is_zero, terms)):
        hint = " To leave out positions that are fixed at 0, label the columns."
    raise InputError(
        f"{name} has shape {shape}, but positions has shape ({count},); expected a row "
        f"per scenario and {count} columns.{hint}"
    )


def _unlabelled_columns(
    labels: pd.Index, earlier: pd.Index | None, width: int, name: str
) -> pd.Index | None:
    """What they stand for, unless they are simply in the order of the positions."""
    if are_places(labels, width) or (
        earlier is not None and are_places(earlier, width)
    ):
        return pd.RangeIndex(width)
    if earlier is None or (len(earlier) == width and earlier.isin(labels).all()):
        return earlier
    if not are_in_one_order(earlier, labels) or len(earlier) == width:
        raise InputError(
            "The positions are not those of the block's last matrix, or not in its "
            f"order, and {name} has no labels to say which is which. Give a DataFrame."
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


def _is_listed(owner: Any, terms: list, labels: pd.Index | None) -> bool:
    """Whether these are all that a Var can hold, under their own indices if any."""
    indices = owner.index_set()
    if indices.isfinite() and len(indices) != len(terms):
        return False
    if labels is None:
        return all(isinstance(term, VarData) for term in terms)
    return all(map(is_, map(dict(owner.items()).get, labels), terms))


def _implied_labels(given: Any, positions: list) -> pd.Index | None:
    """For a sequence, the fields of a named tuple or the variables' own indices."""
    if hasattr(given, "_fields") and not isinstance(given, Expressions):
        return as_index(given._fields)
    if all(isinstance(position, VarData) for position in positions):
        return as_index(position.index() for position in positions)
    return None


def _are_among(columns: pd.Index | None, labels: pd.Index | None) -> bool:
    """Whether each column has one of these labels, which do not repeat."""
    if labels is None or columns is None or isinstance(columns, pd.RangeIndex):
        return False
    return labels.is_unique and set(columns) <= set(labels)
