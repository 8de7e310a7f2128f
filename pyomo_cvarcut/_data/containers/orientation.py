"""Turns an xarray whose labels show that its dimensions stand the other way round."""

import itertools
from typing import Any

import pandas as pd

from pyomo_cvarcut._data.containers.unpacking import axis_labels
from pyomo_cvarcut._data.optional_types import is_a
from pyomo_cvarcut._errors import InputError, show


def named_matrix(data: Any) -> Any:
    """The 2-D DataArray that ``data`` is, or holds as its only variable, or None."""
    if is_a(data, "xarray", "Dataset") and len(data.data_vars) == 1:
        (data,) = data.data_vars.values()
    return data if is_a(data, "xarray", "DataArray") and data.ndim == 2 else None


def is_transposed(data: Any, name: str, columns: pd.Index | None) -> bool:
    """Whether the labels that the columns should have are on the first dimension."""
    array = named_matrix(data)
    if array is None or columns is None or array.shape[0] != len(columns):
        return False
    first, second = (axis_labels(array, dim) for dim in array.dims)
    wanted = set(columns)
    matches = [
        0 if axis is None else len(wanted & set(axis)) for axis in (first, second)
    ]
    if first is None or matches[0] <= matches[1]:
        return False
    if second is None and array.shape[1] == len(columns) and first.dtype.kind in "iu":
        if first.equals(pd.RangeIndex(len(first))):
            return False
        raise InputError(
            f"{name} is square, and the numbers along {show(array.dims[0])} could "
            f"label its rows or its columns. Give {show(array.dims[1])} coordinates "
            "too, and put the rows first."
        )
    return True


def oriented(data: Any, name: str, columns: pd.Index | None) -> Any:
    """``data``, with these labels on its columns if turning it puts them there."""
    return named_matrix(data).T if is_transposed(data, name, columns) else data


def chained(left: Any, right: Any) -> tuple[Any, Any]:
    """Two DataArrays, turned so that they meet in the dimension they have in common.

    That is known by its name, or else by its labels.
    """
    # dim_0 and dim_1 are what xarray calls dimensions that were given no names.
    shared = set(left.dims) & set(right.dims) - {"dim_0", "dim_1"}
    if len(shared) == 1:
        return left.transpose(..., *shared), right.transpose(*shared, ...)
    for first, second in itertools.product((left, left.T), (right, right.T)):
        columns = axis_labels(first, first.dims[1])
        rows = axis_labels(second, second.dims[0])
        if columns is None or rows is None or set(columns) != set(rows):
            continue
        is_as_given = first is left and second is right
        # Numbers on the outer dimensions may agree by chance.
        is_telling = columns.dtype.kind not in "iu" or left.shape[1] != right.shape[0]
        if is_as_given or is_telling:
            return first, second
    return left, right
