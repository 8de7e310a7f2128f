"""Opens an array, DataFrame, sparse matrix or Dask collection and checks its cells."""

from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._scenarios.base import Scenarios
from pyomo_cvarcut._scenarios.dense import ColumnScenarios, DenseScenarios
from pyomo_cvarcut._scenarios.labels import check_unique
from pyomo_cvarcut._scenarios.sparse import SparseScenarios

NUMERIC_KINDS = "biuf"


@dataclass(frozen=True, eq=False)
class LabelledScenarios:
    """A source with its labels, if any, and what a loss table knows besides."""

    source: Scenarios
    index: pd.Index | None = None
    columns: pd.Index | None = None
    probabilities: Vector | None = None
    starts: Indices | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "LabelledScenarios":
        return self  # Clones of a model share the matrix.


def open_table(data: Any, name: str) -> LabelledScenarios:
    """The source for ``data``, after one pass to check that all cells are finite."""
    if hasattr(data, "to_dask_array"):
        table = _dask_frame(data, name)
    elif hasattr(data, "__dask_graph__"):
        table = LabelledScenarios(_chunked(data, name))
    elif isinstance(data, pd.DataFrame):
        table = LabelledScenarios(_frame(data, name), data.index, data.columns)
    elif sparse.issparse(data):
        _check_shape(data.shape, name)
        _check_type(data.dtype, name)
        table = LabelledScenarios(SparseScenarios(data))
    else:
        table = LabelledScenarios(_array(data, name))
    if table.columns is not None:
        check_unique(table.columns, f"columns of {name}")
    if bad := table.source.first_bad_cell():
        row, column, value = bad
        raise _cell_error(
            name,
            row if table.index is None else table.index[row],
            column if table.columns is None else table.columns[column],
            value,
        )
    return table


def as_numbers(values: Any, name: str, column: object = None) -> np.ndarray:
    """A Series or 1-D array as a numeric array, in place if it is one already."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in NUMERIC_KINDS:
        return np.asarray(values)
    series = pd.Series(values)
    if series.dtype.kind not in NUMERIC_KINDS:
        for row, cell in series.items():
            if not isinstance(cell, Real | Decimal):
                raise _cell_error(name, row, column, cell)
    return series.to_numpy(dtype=np.float64, na_value=np.nan)


def as_vector(values: Any, name: str) -> Vector:
    """One finite number per scenario, as a float64 copy."""
    if not isinstance(values, pd.Series):
        values = _as_array(values, name)
    if values.ndim != 1 or not len(values):
        raise InputError(
            f"{name} has shape {values.shape}; expected a non-empty vector of numbers."
        )
    vector = as_numbers(values, name).astype(np.float64)
    for row in np.flatnonzero(~np.isfinite(vector))[:1]:
        label = values.index[row] if isinstance(values, pd.Series) else row
        raise _cell_error(name, label, None, vector[row])
    return vector


def _as_array(data: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(data):
        return data.astype(np.float64).filled(np.nan)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(f"The rows of {name} differ in length.") from error
    # One piece of text makes NumPy turn every cell to text, which hides the culprit.
    return np.asarray(data, dtype=object) if array.dtype.kind in "SU" else array


def _array(data: Any, name: str) -> Scenarios:
    array = _as_array(data, name)
    if array.ndim == 0:
        raise InputError(
            f"{name} is of type {type(data).__name__}; expected a matrix with a row "
            "per scenario. read_scenarios() reads one from a file."
        )
    _check_shape(array.shape, name)
    if array.dtype.kind not in NUMERIC_KINDS:
        array = np.column_stack([as_numbers(c, name, j) for j, c in enumerate(array.T)])
    return DenseScenarios(array)


def _frame(frame: pd.DataFrame, name: str) -> Scenarios:
    _check_shape(frame.shape, name)
    types = set(frame.dtypes)
    if all(isinstance(t, pd.SparseDtype) and t.fill_value == 0 for t in types):
        return SparseScenarios(frame.sparse.to_coo())
    if all(isinstance(t, np.dtype) and t.kind in NUMERIC_KINDS for t in types):
        # Try on one row whether to_numpy() gives a view.
        first_row, first_column = frame.iloc[:1].to_numpy(), frame.iloc[:, 0].to_numpy()
        if np.may_share_memory(first_row, first_column):
            return DenseScenarios(frame.to_numpy())
    return ColumnScenarios([as_numbers(c, name, label) for label, c in frame.items()])


def _dask_frame(frame: Any, name: str) -> LabelledScenarios:
    _check_shape((1,) * frame.ndim, name)
    for label, dtype in frame.dtypes.items():
        _check_type(dtype, f"Column {show(label)} of {name}")
    if not all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
        frame = frame.astype(np.float64)
    return LabelledScenarios(_chunked(frame.to_dask_array(), name), None, frame.columns)


def _chunked(array: Any, name: str) -> Scenarios:
    from pyomo_cvarcut._scenarios.chunked import ChunkedScenarios  # Imports Dask.

    _check_shape(array.shape, name)
    _check_type(array.dtype, name)
    source = ChunkedScenarios(array)
    _check_shape(source.shape, name)
    return source


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or 0 in shape:
        raise InputError(
            f"{name} has shape {shape}; expected a matrix with a row per scenario and "
            "a column per position, and at least one of each."
        )


def _check_type(dtype: np.dtype, name: str) -> None:
    if dtype.kind not in NUMERIC_KINDS:
        raise InputError(f"{name} holds values of type {dtype}; expected real numbers.")


def _cell_error(name: str, row: object, column: object, cell: object) -> InputError:
    place = f"row {show(row)}" + ("" if column is None else f", column {show(column)}")
    found = "NaN" if isinstance(cell, float) and np.isnan(cell) else show(cell)
    return InputError(f"{name} has {found} in {place}; expected a finite number.")
