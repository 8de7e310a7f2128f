"""Converts between linear Pyomo expressions and matrices."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression, SumExpression
from pyomo.environ import value
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_cvarcut._arrays import Affine, Indices, Sparse, SparseRows, Vector
from pyomo_cvarcut._errors import InputError, is_real, show
from pyomo_cvarcut._expressions.stand_ins import in_plain_nodes
from pyomo_cvarcut._expressions.summands import Terms, summands

#: Fewer are quicker to number one by one.
MANY_VARIABLES = 200

#: Readers of expressions recurse, and Python's stack holds so many levels of them.
DEEPEST = 150
TOO_DEEP = (
    f"Its functions are nested more than {DEEPEST} deep. Give an inner part a Var "
    "of its own, with an inequality that holds it."
)


class Columns:
    """Numbers the unfixed variables in the order in which they are met."""

    def __init__(self) -> None:
        self.variables: list[VarData] = []
        #: By the ``id`` of each variable.
        self.numbers: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self.variables)

    def __contains__(self, variable: VarData) -> bool:
        return id(variable) in self.numbers

    def number(self, variable: VarData) -> int:
        number = self.numbers.setdefault(id(variable), len(self.variables))
        if number == len(self.variables):
            self.variables.append(variable)
        return number

    def number_all(self, variables: Sequence[VarData]) -> Indices:
        """As :meth:`number` for each, with one call for a variable that recurs."""
        with suppress(KeyError):
            return np.fromiter(
                map(self.numbers.__getitem__, map(id, variables)), np.intp
            )
        if len(variables) < MANY_VARIABLES:
            return np.fromiter(map(self.number, variables), np.intp)
        codes, keys = pd.factorize(np.fromiter(map(id, variables), np.intp))
        firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(keys)))
        numbers = [self.number(variables[i]) for i in firsts.tolist()]
        return np.array(numbers, np.intp)[codes]

    def compile(self, expressions: Iterable[Any], name: Callable[[int], str]) -> Affine:
        """The expressions at the current values of Params and fixed variables.

        ``name(i)`` says what to call the i-th expression in an error.
        """
        return self.assemble(self.linear(expressions, name), name)

    @staticmethod
    def linear(expressions: Iterable[Any], name: Callable[[int], str]) -> list[Terms]:
        """Their terms. It refuses any that is not linear."""
        rows = []
        for i, expression in enumerate(expressions):
            row = linear_terms(expression, lambda i=i: name(i))  # type: ignore[misc]
            if row is None:
                raise InputError(f"{name(i)} is not linear.")
            rows.append(row)
        return rows

    def entries(self, rows: Sequence[Terms]) -> tuple[SparseRows, Vector]:
        """Their coefficients as they come, and their constants."""
        variables = [row.variables for row in rows]
        coefficients = [row.coefficients for row in rows]
        pointers = np.cumsum([0, *map(len, variables)])
        if pointers[-1] > MANY_VARIABLES * len(rows):  # Long rows may share their list.
            lists = {id(each): each for each in variables}
            numbers = {key: self.number_all(each) for key, each in lists.items()}
            indices = np.concatenate([numbers[id(each)] for each in variables])
            data = np.concatenate(coefficients, dtype=float)
        else:
            indices = self.number_all([*chain.from_iterable(variables)])
            data = np.fromiter(chain.from_iterable(coefficients), float, len(indices))
        constants = np.array([row.constant for row in rows], dtype=float)
        return SparseRows(data, indices, pointers), constants

    def assemble(self, rows: Sequence[Terms], name: Callable[[int], str]) -> Affine:
        """Like :meth:`compile`, from what :func:`linear_terms` gave."""
        (data, indices, pointers), constants = self.entries(rows)
        owners = np.searchsorted(pointers, np.flatnonzero(~np.isfinite(data)), "right")
        for i in [*owners - 1, *np.flatnonzero(~np.isfinite(constants))][:1]:
            raise InputError(
                f"{name(i)} holds NaN or infinity; expected finite numbers."
            )
        matrix = sparse.csr_array((data, indices, pointers), (len(rows), len(self)))
        # In canonical form, SciPy never reorders the arrays that other matrices share.
        matrix.sum_duplicates()
        if not matrix.data.all():
            matrix.eliminate_zeros()
        return Affine(matrix, constants)


def linear_terms(expression: Any, name: Callable[[], str]) -> Terms | None:
    """The terms of what has to be linear as it stands, or None if it is not."""
    if isinstance(expression, VarData) and not expression.fixed:
        return Terms([expression], [1.0], 0.0)
    if not (found := summands(expression)).others:
        return found
    try:
        nodes = [node if w == 1 else w * node for w, node in found.others]
        others = nodes[0] if len(nodes) == 1 else SumExpression([0.0, *nodes])
        form = generate_standard_repn(in_plain_nodes(others), quadratic=False)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise InputError(f"{name()} cannot be evaluated: {error}") from error
    except RecursionError:
        raise InputError(f"{name()} cannot be evaluated: {TOO_DEEP}") from None
    if form.constant is None:
        raise InputError(f"{name()} uses a fixed variable that has no value.")
    if isinstance(form.constant, str):
        raise InputError(f"{name()} is {show(form.constant)}; expected a number.")
    found.variables += form.linear_vars
    found.coefficients += form.linear_coefs
    found.constant += form.constant
    return found if form.nonlinear_expr is None else None


def as_linear(item: Any, name: Callable[[], str]) -> Any:
    """``item``, once it is known to be a finite number or one linear expression."""
    if not is_linear(item := as_expression(item, name, "linear expression")):
        raise InputError(f"{name()} is not linear.")
    return item


def is_linear(expression: Any) -> bool:
    """Its Params need no values for this."""
    is_simple = (
        isinstance(expression, float | VarData) or not summands(expression).others
    )
    return is_simple or expression.polynomial_degree() in (0, 1)


def as_expression(item: Any, name: Callable[[], str], kind: str = "expression") -> Any:
    """``item``, once it is known to be a finite number or one Pyomo expression."""
    if isinstance(item, np.ndarray) and item.ndim == 0:
        item = item.item()
    if is_real(item):
        if not np.isfinite(float(item)):
            raise InputError(f"{name()} is {show(item)}; expected a finite number.")
        return float(item)
    if not is_pyomo_number(item) or item.is_indexed():
        found = f"the indexed {item.name}" if is_indexed(item) else show(item)[:60]
        raise InputError(
            f"{name()} is {found}; expected a number, Param, Var or {kind}."
        )
    return item


def is_pyomo_number(item: Any) -> bool:
    """Whether this is a scalar Param, Var or numeric expression."""
    return hasattr(item, "polynomial_degree") and item.is_numeric_type()


def is_indexed(item: Any) -> bool:
    """Whether this is an indexed Pyomo component."""
    return hasattr(item, "is_indexed") and item.is_indexed()


def members(component: Any) -> dict[Any, Any]:
    """Of an indexed component, by index, with those that a sparse one lacks so far."""
    indices = component.index_set()
    try:
        return {i: component[i] for i in (indices if indices.isfinite() else component)}
    except (KeyError, ValueError) as error:  # Its set has grown, or it has no default.
        raise InputError(f"{component.name} lacks a value: {error}") from error


def current_value(expression: Any, block_name: str) -> float:
    """The value of the expression now."""
    number = expression.value if isinstance(expression, VarData) else None
    if number is None:
        number = value(expression, exception=False)
    if isinstance(number, str):
        raise InputError(f"{expression} is {show(number)}; expected a number.")
    if number is None or not np.isfinite(number):
        raise InputError(
            f"{block_name} needs a value for {expression}, which has none yet. "
            "Solve the model or set its variables first."
        )
    return float(number)


def dot(coefficients: Vector, terms: Sequence[Any]) -> Any:
    """``coefficients @ terms`` as a Pyomo expression, without the zero terms."""
    pairs = [(c, t) for c, t in zip(coefficients.tolist(), terms, strict=True) if c]
    if all(isinstance(term, VarData) for _, term in pairs):
        return LinearExpression(list(map(MonomialTermExpression, pairs)))
    return sum(coefficient * term for coefficient, term in pairs)


def row_dot(matrix: Sparse | SparseRows, row: int, terms: Sequence[Any]) -> Any:
    """One row of a CSR matrix times ``terms``."""
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return dot(matrix.data[span], [terms[j] for j in matrix.indices[span].tolist()])


def as_bound(bound: float) -> float | None:
    """As Pyomo writes it, with None for infinity."""
    return float(bound) if np.isfinite(bound) else None


def add_row(rows: Any, lower: float, body: Any, upper: float) -> Any:
    """To a ConstraintList, as for :func:`set_row`."""
    set_row(row := rows.add(body <= 0), lower, body, upper)
    return row


def set_row(row: Any, lower: float, body: Any, upper: float) -> None:
    """Sides may be infinite. Pyomo takes no row without one, so that is deactivated."""
    sides = [as_bound(lower), as_bound(upper)]
    if sides == [None, None]:
        row.deactivate()
        return
    row.set_value(body == sides[0] if lower == upper else (sides[0], body, sides[1]))
    row.activate()
