"""The public :func:`maximum` and :func:`minimum`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.expr import numeric_expr as nodes

from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.linear import as_expression, is_indexed


def maximum(*terms: Any) -> Any:
    """The largest of some terms, as a term of a Pyomo expression.

    Parameters
    ----------
    terms : numbers, Pyomo expressions, or NumPy arrays or Series of those
        Arrays are taken element by element, as by ``numpy.maximum``. For the largest
        element of one array, write ``maximum(*array)``.

    Returns
    -------
    expression, or an array or Series of expressions
        It is convex if all terms are. ``pyo.value`` evaluates it.

    Raises
    ------
    InputError
        If there is no term, a term is of another kind, or arrays differ in shape.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import maximum
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(initialize=3)
    >>> pyo.value(maximum(m.x - 0.5, 0))
    2.5
    """
    kinds = nodes.MaxExpression, nodes.NPV_MaxExpression
    return _by_element("maximum", partial(_extremum, max, *kinds), terms)


def minimum(*terms: Any) -> Any:
    """The least of some terms, as a term of a Pyomo expression.

    Parameters
    ----------
    terms
        As for :func:`maximum`.

    Returns
    -------
    expression, or an array or Series of expressions
        It is concave if all terms are.

    Raises
    ------
    InputError
        As :func:`maximum` does.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import minimum
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(initialize=3)
    >>> pyo.value(minimum(m.x, 2))
    2.0
    """
    kinds = nodes.MinExpression, nodes.NPV_MinExpression
    return _by_element("minimum", partial(_extremum, min, *kinds), terms)


def _by_element(name: str, make: Callable[..., Any], terms: tuple[Any, ...]) -> Any:
    if not terms:
        raise InputError(f"{name} needs at least one term.")
    for term in terms:
        if is_indexed(term) or isinstance(term, list | tuple | dict):
            raise InputError(
                f"{name} was given a collection. Give its terms one by one, as in "
                f"{name}(*terms), or give a NumPy array to go by element."
            )
    arrays = [term for term in terms if isinstance(term, np.ndarray | pd.Series)]
    if not any(array.ndim for array in arrays):
        return make(*terms)
    labels = [array.index for array in arrays if isinstance(array, pd.Series)]
    if not all(labels[0].equals(other) for other in labels):
        raise InputError(f"{name} was given Series whose labels differ. Align them.")
    try:
        grids = np.broadcast_arrays(*map(_as_objects, terms))
    except ValueError as error:
        raise InputError(f"{name} was given arrays that differ: {error}") from None
    found: Any = np.empty(grids[0].size, object)
    for place, own in enumerate(zip(*(grid.flat for grid in grids), strict=True)):
        found[place] = make(*own)
    found = found.reshape(grids[0].shape)
    return pd.Series(found, labels[0]) if labels else found


def _as_objects(term: Any) -> np.ndarray:
    if isinstance(term, np.ndarray | pd.Series):
        return np.asarray(term, object)
    cell = np.empty((), object)
    cell[()] = term
    return cell


def _extremum(
    choose: Callable[..., float], kind: Any, of_params: Any, *terms: Any
) -> Any:
    members: list[Any] = []
    for term in terms:  # One within another is opened, so that a loop nests nothing.
        checked = as_expression(term, lambda: f"A term of {choose.__name__}imum")
        members += term.args if type(term) is kind else [checked]
    expressions = [each for each in members if not isinstance(each, float)]
    if not expressions or len(members) == 1:
        return choose(members)
    is_variable = any(each.is_potentially_variable() for each in expressions)
    return (kind if is_variable else of_params)(members)
