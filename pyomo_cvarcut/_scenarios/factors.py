"""Scenarios given as the product of two thin matrices."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Matrix, Vector
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._scenarios.base import Scenarios
from pyomo_cvarcut._scenarios.labels import order_of
from pyomo_cvarcut._scenarios.tables import LabelledScenarios, open_table


class FactorScenarios:
    """The scenario matrix ``factors @ loadings``, which is never multiplied out.

    Parameters
    ----------
    factors : array or DataFrame of shape (scenarios, factors)
    loadings : array or DataFrame of shape (factors, instruments)
        Its columns label the instruments. Where both are DataFrames, its index is
        matched to the columns of ``factors`` by label.
    """

    def __init__(self, factors: Any, loadings: Any) -> None:
        left, right = open_table(factors, "factors"), open_table(loadings, "loadings")
        if left.source.shape[1] != right.source.shape[0]:
            raise InputError(
                f"factors has shape {left.source.shape} and loadings has shape "
                f"{right.source.shape}; expected (scenarios, factors) and "
                "(factors, instruments)."
            )
        order = np.arange(right.source.shape[0])
        if isinstance(factors, pd.DataFrame) and isinstance(loadings, pd.DataFrame):
            order = order_of(
                factors.columns,
                "columns of factors",
                loadings.index,
                "rows of loadings",
            )
        source = _Product(left.source, right.source.rows(order))
        self._table = LabelledScenarios(source, left.index, right.columns)

    @property
    def shape(self) -> tuple[int, int]:
        """(scenarios, instruments)"""
        return self._table.source.shape

    def __repr__(self) -> str:
        return "<FactorScenarios: {:,} scenarios, {:,} instruments>".format(*self.shape)


class _Product(Scenarios):
    def __init__(self, factors: Scenarios, loadings: Matrix) -> None:
        self._factors, self._loadings = factors, loadings
        self.shape = (factors.shape[0], loadings.shape[1])

    @property
    def cells(self) -> int:
        return self._factors.cells

    def product(self, x: Vector) -> Vector:
        return self._factors.product(self._loadings @ x)

    def rows(self, indices: Indices) -> Matrix:
        return self._factors.rows(indices) @ self._loadings

    def subset(self, indices: Indices) -> Scenarios:
        return _Product(self._factors.subset(indices), self._loadings)

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        return self._factors.weighted_sum(indices, weights) @ self._loadings
