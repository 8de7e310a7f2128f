"""Checks the keywords of one block, and makes its definition of them."""

from dataclasses import replace
from typing import Any

import pandas as pd

from pyomo_cvarcut._blocks.arguments.definition import Definition
from pyomo_cvarcut._blocks.arguments.keywords import MeasureKeywords
from pyomo_cvarcut._blocks.arguments.offsets import split_offset
from pyomo_cvarcut._blocks.arguments.params import is_collection
from pyomo_cvarcut._blocks.arguments.positions import (
    TERMS,
    OpenMatrix,
    match_positions,
    read_expressions,
)
from pyomo_cvarcut._blocks.arguments.set_order import require_order, require_own_order
from pyomo_cvarcut._blocks.arguments.watch import Watch, own_copy
from pyomo_cvarcut._data.alignment import are_places, as_index
from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._data.containers.vectors import has_labels, plain_vector
from pyomo_cvarcut._data.lazy.row_order import refuse_sorted_pair
from pyomo_cvarcut._data.storage.sparse import SparseScenarios
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.linear import as_expression, is_indexed
from pyomo_cvarcut._risk.probabilities import pairing_with

PER_SCENARIO_KEYWORDS = ("probabilities", "offset")


def define(
    keywords: dict[str, Any], measure: MeasureKeywords, open_matrix: OpenMatrix
) -> Definition:
    """Check the keywords of one block."""
    definition = bare(keywords, measure, open_matrix)
    watches = _watches({name: keywords[name] for name in measure.given}, measure.given)
    definition = replace(definition, watches=definition.watches | watches)
    return with_numbers(definition, keywords)


def bare(
    keywords: dict[str, Any],
    measure: MeasureKeywords,
    open_matrix: OpenMatrix,
    earlier_columns: pd.Index | None = None,
) -> Definition:
    """Without the keywords that go with the scenarios."""
    if (keywords["profits"] is None) == (keywords["losses"] is None):
        raise InputError("Give exactly one of profits and losses.")
    name, sign = ("profits", -1.0) if keywords["losses"] is None else ("losses", 1.0)
    if (limit := keywords["limit"]) is not None:
        limit = as_expression(plain_vector(limit, "limit"), lambda: "limit")

    table, given = None, keywords[name]
    lacking: dict[Any, Any] = {}
    if keywords["positions"] is not None:
        table, (terms, labels, watches), lacking = match_positions(
            keywords["positions"], given, name, open_matrix, earlier_columns
        )
    elif len(getattr(given, "shape", ())) > 1:
        raise InputError(f"{name} is a matrix, so give positions: one for each column.")
    else:
        each = "The expression for scenario"
        terms, labels, watches = read_expressions(given, name, each, as_expression)
    numbers = dict.fromkeys([*PER_SCENARIO_KEYWORDS, *measure.by_scenario])
    parts = table, terms, labels, sign, limit, 0.0, measure, numbers, watches, lacking
    definition = Definition(*parts, formula=keywords.get("function"))
    definition.check_curvature()
    return definition


def with_measure(definition: Definition, keywords: dict[str, Any]) -> Definition:
    """With some of its measure's keywords read again."""
    plain = {name: plain_vector(given, name) for name, given in keywords.items()}
    measure = type(definition.measure)(definition.measure.given | plain)
    watches = definition.watches | _watches(keywords, measure.given)
    return replace(definition, measure=measure, watches=watches)


def with_numbers(definition: Definition, keywords: dict[str, Any]) -> Definition:
    """With the keywords that go with its scenarios, checked against them."""
    given = {name: keywords[name] for name in definition.numbers}
    by_scenario = pairing_with(definition.scenario_labels)
    numbers = {n: own_copy(plain_vector(v, n, by_scenario)) for n, v in given.items()}
    others = {name: w for name, w in definition.watches.items() if name not in numbers}
    shift, watches = definition.shift, others | _watches(given, numbers)
    if (offset := numbers["offset"]) is not None:
        numbers["offset"], shared = split_offset(offset)
        shift = definition.sign * shared + 0.0
        if is_indexed(offset) and numbers["offset"] is not offset:
            watches["offset"] = Watch.on_expressions("offset", offset)
    definition = replace(definition, shift=shift, numbers=numbers, watches=watches)
    _check_orders(definition, given)
    # Bad numbers are reported now, even where each solve will read them again.
    if definition.constant_risk is None:
        blank = SparseScenarios((len(definition.terms), 1))
        definition.plain_risk(definition.table or LabelledScenarios(blank))
    return definition


def _watches(given: dict[str, Any], seen: dict[str, Any]) -> dict[str, Watch]:
    """On those that are containers. A Param needs none: each use reads it."""
    return {
        name: Watch(name, container, seen[name])
        for name, container in given.items()
        if is_collection(seen[name]) and not is_indexed(container)
    }


def _check_orders(definition: Definition, given: dict[str, Any]) -> None:
    """What is paired by place, for want of labels on one side, needs an order."""
    table, has_rows = definition.table, definition.scenario_labels is not None
    is_sorted = table is not None and table.is_sorted
    is_lazy = table is not None and table.source.lazy
    watch = definition.watches.get(TERMS)
    expressions = watch.given if table is None and watch else None
    listed = definition.terms if table is None and not is_indexed(expressions) else ()
    if definition.measure.is_sequential:
        require_order(expressions, "the periods of a path")
        require_own_order(listed, "the periods of a path")
    if not has_rows:
        _check_same_order(*(definition.numbers[name] for name in PER_SCENARIO_KEYWORDS))
    for name, vector in definition.numbers.items():
        if vector is None or (has_rows and (has_labels(vector) or is_indexed(vector))):
            continue
        require_order(expressions, name)
        require_own_order(listed, name)
        if is_indexed(vector) and not are_places(
            as_index(vector.index_set()), definition.scenario_count
        ):
            require_order(vector, "unlabelled scenarios")
        refuse_sorted_pair("the scenarios", is_sorted, is_lazy, given[name], name)


def _check_same_order(probabilities: Any, offset: Any) -> None:
    """By place, two vectors in different orders cannot both fit the scenarios."""
    if not (has_labels(probabilities) and has_labels(offset)):
        return
    first, second = as_index(probabilities.keys()), as_index(offset.keys())
    is_reordered = not first.equals(second) and set(first) == set(second)
    if is_reordered and not are_places(first, len(first)):
        raise InputError(
            "probabilities and offset have the same labels in different orders, and "
            "the scenarios have no labels. Label the rows, or put both in their order."
        )
