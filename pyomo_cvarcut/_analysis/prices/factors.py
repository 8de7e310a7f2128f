"""Finds where a model's expressions multiply a variable by a price."""

from collections.abc import Iterator
from itertools import permutations
from typing import Any, NamedTuple

from pyomo.core.expr import DivisionExpression, ProductExpression

from pyomo_cvarcut._expressions.trees import nodes, variables_in
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays


class Factors(NamedTuple):
    #: The place of a price, with a variable that it multiplies.
    products: list[tuple[int, Any]]
    #: The ids of the parts that hold a price, and no integer that could be a switch.
    rules: set[int]


def factors_in(arrays: ModelArrays, params: list[Any]) -> Factors:
    places = {id(param): j for j, param in enumerate(params) if param is not None}
    found = Factors([], set())
    for part in arrays.parts_in_use():
        if products := list(_products(getattr(part, "expr", part), places)):
            found.products.extend(products)
            if all(variable.is_continuous() for variable in variables_in(part)):
                found.rules.add(id(part))
    return found


def _products(expression: Any, places: dict[int, int]) -> Iterator[tuple[int, Any]]:
    for node in nodes(expression):
        if isinstance(node, ProductExpression | DivisionExpression):
            for factor, rest in permutations(node.args):
                if all(variable.fixed for variable in variables_in(factor)):
                    for key in places.keys() & map(id, nodes(factor)):
                        yield from ((places[key], v) for v in variables_in(rest))
