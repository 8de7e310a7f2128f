"""A block's positions at values that the caller gives, with the model left alone."""

import math
from typing import Any

import pandas as pd
from pyomo.core.base.var import VarData
from pyomo.core.expr import replace_expressions

from pyomo_cvarcut._blocks.arguments.definition import Definition
from pyomo_cvarcut._blocks.arguments.params import evaluate
from pyomo_cvarcut._data.alignment import as_index, check_unique
from pyomo_cvarcut._data.containers.labelled_scenarios import as_vector
from pyomo_cvarcut._data.containers.vectors import has_labels, plain_vector
from pyomo_cvarcut._errors import InputError, some
from pyomo_cvarcut._expressions.linear import linear_terms
from pyomo_cvarcut._expressions.trees import variables_by_id


def moved(
    definition: Definition, positions: list[Any], given: Any
) -> tuple[list[Any], Any]:
    """A snapshot's positions and the shift of its risk, with the given values put in.

    An offset that is written in the positions' variables follows them.
    """
    labels = definition.position_labels(positions)
    given = evaluate(plain_vector(given, "positions"), "positions")
    if has_labels(given) and (lacking := definition.without_column):
        given = {k: v for k, v in given.items() if not (k in lacking and v == 0)}
    numbers = _by_place(given, labels)
    following = [*positions[len(labels) :], definition.shift_of_risk]
    in_shift = variables_by_id(*following).keys()
    values: dict[int, float] = {}
    for place, number in numbers.items():
        if not in_shift or in_shift.isdisjoint(variables_by_id(positions[place])):
            continue
        variable, value = _solved_for(positions[place], number)
        is_clear = variable is not None and math.isclose(
            values.setdefault(id(variable), value), value, abs_tol=1e-12
        )
        if not is_clear:
            raise InputError(
                f"The offset depends on the variables in {positions[place]}, and the "
                "positions do not say what those are. Set the variables instead."
            )
    own = [numbers.get(place, term) for place, term in enumerate(positions)]
    *last, shift = (
        replace_expressions(each, values) if values else each for each in following
    )
    return own[: len(labels)] + last, shift


def _by_place(given: Any, labels: pd.Index) -> dict[int, float]:
    if not has_labels(given):
        numbers = as_vector(given, "positions")
        if len(numbers) != len(labels):
            raise InputError(
                f"positions has {len(numbers):,} values; expected {len(labels):,}, or "
                "values by label."
            )
        return dict(enumerate(numbers.tolist()))
    if not len(given):
        return {}
    keys, places = list(given.keys()), {label: i for i, label in enumerate(labels)}
    check_unique(keys, "positions")
    if unknown := [key for key in keys if key not in places]:
        raise InputError(
            f"positions has the labels {some(unknown)}, which are not among the "
            f"block's: {some(labels)}."
        )
    series = pd.Series([item for _, item in given.items()], as_index(keys))
    numbers = as_vector(series, "positions").tolist()
    return dict(zip(map(places.__getitem__, keys), numbers, strict=True))


def _solved_for(position: Any, number: float) -> tuple[Any, float]:
    """Its one variable and the value of that. A fixed one counts if it is alone."""
    variables = list(variables_by_id(position).values())
    if len(variables) > 1:
        variables = [variable for variable in variables if not variable.fixed]
    if len(variables) == 1:
        stand_in = VarData()
        freed = replace_expressions(position, {id(variables[0]): stand_in})
        terms = linear_terms(freed, lambda: "A position")
        if terms is not None and (slope := sum(terms.coefficients)):
            return variables[0], (number - terms.constant) / slope
    return None, math.nan
