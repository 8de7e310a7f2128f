"""The public :func:`quad_form`."""

from typing import Any

import numpy as np

from pyomo_cvarcut._arrays import Matrix
from pyomo_cvarcut._blocks.arguments.positions import match_positions
from pyomo_cvarcut._data.alignment import are_places, order_of
from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._data.containers.open_scenarios import open_scenarios
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.quad_form_node import QuadForm


def quad_form(x: Any, matrix: Any) -> Any:
    """``x @ matrix @ x`` as one term of a Pyomo expression.

    Pyomo would build a product for each cell of the matrix. This term keeps the array,
    so a covariance of thousands of instruments takes no time to build.

    Parameters
    ----------
    x : Var, Expression, sequence or mapping
        Linear expressions, as for ``positions`` of :class:`CVaRConstraint`.
    matrix : square matrix
        An array, a sparse matrix or a table. If it has labels, its rows and columns are
        matched by them. It is copied, so later edits of it change nothing.

    Returns
    -------
    expression
        It is convex if the matrix is positive semidefinite. ``pyo.value`` evaluates it.
        For Pyomo's own solvers and writers, ``cvarcut.reformulate`` multiplies it out.

    Raises
    ------
    InputError
        If the matrix is not square, has gaps, or does not match ``x``.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import quad_form
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(["a", "b"], initialize={"a": 1, "b": 2})
    >>> pyo.value(quad_form(m.x, [[4, 1], [1, 2]]))
    16.0
    """
    try:
        table, positions, _ = match_positions(x, matrix, "matrix", _open_square, None)
        cells: Any = _in_order_of_columns(table)
    except InputError as error:
        raise InputError(f"quad_form: {error}") from None
    return QuadForm(positions.terms, (cells + cells.T) / 2)


def _open_square(matrix: Any, name: str, likely: Any) -> LabelledScenarios:
    table = open_scenarios(matrix, name, likely)
    if (shape := table.source.shape)[0] != shape[1]:
        raise InputError(f"{name} has shape {shape}; expected a square matrix.")
    return table


def _in_order_of_columns(table: LabelledScenarios) -> Matrix:
    """Rows that are only numbered are taken to be in that order."""
    index, columns, order = table.index, table.columns, np.arange(table.source.shape[0])
    if index is not None and columns is not None:
        is_numbered = np.array_equal(index, order) and not are_places(
            columns, len(order)
        )
        if not is_numbered:
            order = order_of(columns, "columns of matrix", index, "rows of matrix")
    return table.source.rows(order)
