"""Linear expressions from arrays."""

from collections.abc import Iterable
from typing import Any

from pyomo.core.expr import LinearExpression, MonomialTermExpression

from benchmarks.models.case import Array


def dot(coefficients: Iterable[float], variables: Any) -> Any:
    """As a user would write it, over an indexed Var or a dict."""
    pairs = zip(coefficients, variables.values(), strict=True)
    return sum(float(coefficient) * variable for coefficient, variable in pairs)


def fast_dot(coefficients: Array, variables: Iterable[Any]) -> LinearExpression:
    """A linear expression built Pyomo's fastest way, without the zero terms."""
    terms = zip(coefficients.tolist(), variables, strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms if term[0]])
