"""Scenarios given as the product of two thin matrices."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Matrix, Vector
from pyomo_cvarcut._data.alignment import Pairing, meant_labels, order_of
from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._data.containers.live_container import open_table
from pyomo_cvarcut._data.containers.orientation import chained, named_matrix, oriented
from pyomo_cvarcut._data.lazy.row_order import sorted_rows_error
from pyomo_cvarcut._data.storage.base import Scenarios
from pyomo_cvarcut._errors import InputError


class FactorScenarios:
    """The scenario matrix ``factors @ loadings``, which is never multiplied out.

    Give it to a :class:`CVaRConstraint` as ``profits`` or ``losses``. Each part may be
    in any container that holds a matrix of scenarios.

    Parameters
    ----------
    factors : matrix of shape (scenarios, factors)
        The labels of its rows are those of the scenarios.
    loadings : matrix of shape (factors, instruments)
        The labels of its columns are those of the instruments. Its rows are matched to
        the columns of ``factors`` by label, where both have labels.

    Returns
    -------
    FactorScenarios
        Its ``shape`` is (scenarios, instruments).

    Raises
    ------
    InputError
        If the two parts' shapes or labels do not fit, or a cell is not a finite number.

    Examples
    --------
    >>> import pandas as pd
    >>> factors = pd.DataFrame({"wind": [1, 0, 2], "quake": [0, 10, 0]})
    >>> loadings = pd.DataFrame({"A": [3, 4], "B": [1, 2]}, index=["quake", "wind"])
    >>> FactorScenarios(factors, loadings)
    <FactorScenarios: 3 scenarios, 2 instruments>
    """

    def __init__(self, factors: Any, loadings: Any) -> None:
        container = LiveFactors(*_open_parts(factors, loadings))
        self._table = replace(container.table, container=container)

    @property
    def shape(self) -> tuple[int, int]:
        """(scenarios, instruments)"""
        return self._table.source.shape

    def __repr__(self) -> str:
        return "<FactorScenarios: {:,} scenarios, {:,} instruments>".format(*self.shape)


def _open_parts(
    factors: Any, loadings: Any
) -> tuple[LabelledScenarios, LabelledScenarios]:
    """Both parts. An xarray is turned to fit the other part."""
    if (array := named_matrix(loadings)) is None:
        right = open_table(loadings, "loadings")
        turned = oriented(factors, "factors", right.index)
        return open_table(factors, "factors", turned), right
    if (other := named_matrix(factors)) is not None:
        first, second = chained(other, array)
        left = open_table(factors, "factors", first)
    else:
        left = open_table(factors, "factors")
        second = oriented(array.T, "loadings", left.columns).T
    return left, open_table(loadings, "loadings", second)


class LiveFactors:
    """Gives their product as they are now."""

    def __init__(self, left: LabelledScenarios, right: LabelledScenarios) -> None:
        self._multiply(left, right, _loadings(left, right))

    def current(self) -> LabelledScenarios:
        left, right = self._left.current(), self._right.current()
        is_same = left is self._left and right is self._right
        if not (is_same and right.source.lazy):
            loadings = _loadings(left, right)
            if not is_same or np.sum(loadings != self._loadings):
                self._multiply(left, right, loadings)
        return self.table

    def columns(self) -> pd.Index | None:
        container = self._right.container
        return None if container is None else container.columns()

    def with_columns(self, columns: pd.Index) -> LabelledScenarios:
        other = LiveFactors(self._left.current(), self._right.with_columns(columns))
        return replace(other.table, container=other)

    def _multiply(
        self, left: LabelledScenarios, right: LabelledScenarios, loadings: Matrix
    ) -> None:
        self._left, self._right, self._loadings = left, right, loadings
        source = FactorProduct(left.source, loadings)
        self.table = LabelledScenarios(
            source, left.index, right.columns, is_sorted=left.is_sorted
        )


def _loadings(left: LabelledScenarios, right: LabelledScenarios) -> Matrix:
    """A copy, with its rows in the order of the factors' columns."""
    if left.source.shape[1] != right.source.shape[0]:
        raise InputError(
            f"factors has shape {left.source.shape} and loadings has shape "
            f"{right.source.shape}; expected (scenarios, factors) and "
            "(factors, instruments)."
        )
    order, pairing = np.arange(right.source.shape[0]), Pairing.by_place
    columns = meant_labels(left.columns, right.index)
    if columns is not None and right.index is not None:
        pairing = Pairing.by_label
        order = order_of(columns, "columns of factors", right.index, "rows of loadings")
    elif right.is_sorted:
        raise sorted_rows_error("the loadings", "the factors")
    return right.source.pinned(pairing).rows(order)


class FactorProduct(Scenarios):
    def __init__(self, factors: Scenarios, loadings: Matrix) -> None:
        self._factors, self._loadings = factors, loadings
        self.shape = (factors.shape[0], loadings.shape[1])

    @property
    def cells(self) -> int:
        return self._factors.cells

    def pinned(self, pairing: Pairing) -> Scenarios:
        factors = self._factors.pinned(pairing)
        is_same = factors is self._factors
        return self if is_same else FactorProduct(factors, self._loadings)

    def row_labels(self, known: pd.Index | None) -> pd.Index | None:
        return self._factors.row_labels(known)

    def product(self, x: Vector) -> Vector:
        return self._factors.product(self._loadings @ x)

    def products(self, points: Vector) -> Vector:
        return self._factors.products(self._loadings @ points)

    def rows(self, indices: Indices) -> Matrix:
        return self._factors.rows(indices) @ self._loadings

    def subset(self, indices: Indices) -> Scenarios:
        return FactorProduct(self._factors.subset(indices), self._loadings)

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        return self._factors.weighted_sum(indices, weights) @ self._loadings
