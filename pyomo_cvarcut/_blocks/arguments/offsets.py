"""Splits an offset into a number for each scenario, and a term that all share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.core import expr
from pyomo.environ import Expression

from pyomo_cvarcut._blocks.arguments.params import is_collection
from pyomo_cvarcut._errors import InputError, is_real, show
from pyomo_cvarcut._expressions.linear import (
    as_expression,
    is_indexed,
    is_pyomo_number,
    members,
)
from pyomo_cvarcut._expressions.trees import is_branch, nodes


def split_offset(offset: Any) -> tuple[Any, Any]:
    """The numbers, which may hold Params, or None. And the rest, which may be 0."""
    if not is_collection(offset):
        return None, as_expression(offset, lambda: "offset")
    entries = _entries(offset)
    if all(not is_pyomo_number(each) or each.is_fixed() for each in entries.values()):
        return offset, 0.0
    splitter = _Splitter()
    parts = {
        label: splitter.parts(as_expression(entry, lambda: "An entry of offset"), 1.0)
        for label, entry in entries.items()
    }
    (first, shared), *_ = parts.items()
    for label, own in parts.items():
        if own.terms != shared.terms:
            raise InputError(
                f"offset differs by more than a number between the scenarios "
                f"{show(first)} and {show(label)}. Give the variables that differ as "
                "positions, or give an expression for each scenario and no positions."
            )
    numbers = {label: own.number for label, own in parts.items()}
    rest = sum(weight * splitter.nodes[key] for weight, key in shared.terms)
    has_labels = is_indexed(offset) or isinstance(offset, Mapping | pd.Series)
    return numbers if has_labels else list(numbers.values()), rest


def _entries(offset: Any) -> dict[Any, Any]:
    """By label or by place. There are none if it can hold only numbers."""
    if is_indexed(offset):
        is_open = offset.ctype is Expression
        return {i: e.expr if is_open else e for i, e in members(offset).items()}
    if isinstance(offset, np.ndarray | pd.Series) and offset.dtype != object:
        return {}
    is_labelled = isinstance(offset, Mapping | pd.Series)
    return dict(offset.items() if is_labelled else enumerate(offset))


class _Parts(NamedTuple):
    number: Any
    #: The weight and the key of each term that has variables.
    terms: tuple[tuple[float, int], ...]


class _Splitter:
    """It opens each node once, and gives terms that are written alike the same key."""

    def __init__(self) -> None:
        #: By key.
        self.nodes: list[Any] = []
        self._keys: dict[object, int] = {}
        self._known: dict[tuple[int, float], _Parts] = {}

    def parts(self, node: Any, weight: float) -> _Parts:
        if is_real(node) or not node.is_potentially_variable():
            return _Parts(weight * node, ())
        if (id(node), weight) not in self._known:
            self._known[id(node), weight] = self._opened(node, weight)
        return self._known[id(node), weight]

    def _opened(self, node: Any, weight: float) -> _Parts:
        if isinstance(node, expr.SumExpression):
            found = [self.parts(each, weight) for each in node.args]
            terms = [each.terms for each in found if each.terms]
            joined = terms[0] if len(terms) == 1 else (e for own in terms for e in own)
            return _Parts(sum(each.number for each in found), tuple(joined))
        if isinstance(node, expr.NegationExpression):
            return self.parts(node.args[0], -weight)
        if isinstance(node, expr.DivisionExpression) and is_real(node.args[1]):
            return self.parts(node.args[0], weight / node.args[1])
        if isinstance(node, expr.ProductExpression) and any(map(is_real, node.args)):
            other, factor = sorted(node.args, key=is_real)
            return self.parts(other, weight * factor)
        key = self._keys.setdefault(tuple(map(_spelling, nodes(node))), len(self.nodes))
        if key == len(self.nodes):
            self.nodes.append(node)
        return _Parts(0.0, ((weight, key),))


def _spelling(node: Any) -> object:
    if is_branch(node) and not node.is_named_expression_type():
        return (
            type(node),
            node.getname() if node.is_numeric_type() else "",
            node.nargs(),
        )
    return node if is_real(node) else ("component", id(node))
