"""Follows the user's container through edits.

A view of its memory is not enough. pandas and polars move to new memory when they are
written to, and some containers have to be converted.
"""

import sys
import zlib
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._data.cells import NUMERIC_KINDS
from pyomo_cvarcut._data.containers.labelled_scenarios import (
    LabelledScenarios,
    in_memory_source,
    opened,
)
from pyomo_cvarcut._data.containers.orientation import named_matrix
from pyomo_cvarcut._data.containers.unpacking import ChunkedColumns, Unpacked, unpack
from pyomo_cvarcut._data.optional_types import is_a, is_lazy
from pyomo_cvarcut._data.storage.dense import DenseScenarios
from pyomo_cvarcut._errors import InputError, some

#: The libraries whose containers can always be read again.
ALWAYS_READABLE = {"builtins", "dask", "numpy", "pandas", "polars", "scipy", "xarray"}


def open_table(data: Any, name: str, turned: Any = None) -> LabelledScenarios:
    """The checked source for ``data``. An xarray is read the way it was ``turned``."""
    if isinstance(data, np.ndarray) and _is_always_in_place(data):
        return opened(unpack(data, name), name)
    container = LiveMatrix(data, name, turned)
    return replace(container.table, container=container)


def _is_always_in_place(array: np.ndarray) -> bool:
    return array.dtype.kind in NUMERIC_KINDS and not np.ma.isMaskedArray(array)


class LiveMatrix:
    """Gives the table as it is now. Members and clones of a block share one."""

    def __init__(self, data: Any, name: str, turned: Any) -> None:
        self._data, self._name = data, name
        self._dims = None if turned is None or turned is data else turned.dims
        self._open(self._unpack())

    def current(self) -> LabelledScenarios:
        try:
            now = _with_columns(self._unpack(), self.table.columns, self._name)
            is_same = self._has_rows(now.index) and self._has_values(now)
        except (OSError, RuntimeError, ValueError):
            if _libraries_of(self._data) & ALWAYS_READABLE:
                raise
            is_same = True  # It may be in a file that has been closed since.
        if not is_same:
            self._open(now)
        return self.table

    def columns(self) -> pd.Index | None:
        if not _libraries_of(self._data) & ALWAYS_READABLE:
            return self.table.columns
        return self._unpack().columns

    def with_columns(self, columns: pd.Index) -> LabelledScenarios:
        other = copy(self)
        other._open(_with_columns(self._unpack(), columns, self._name))
        return replace(other.table, container=other)

    def _unpack(self) -> Unpacked:
        data, dims = self._data, self._dims
        if dims is not None and (array := named_matrix(data)) is not None:
            data = array.transpose(*dims, ..., missing_dims="ignore")
        return unpack(data, self._name)

    def _open(self, now: Unpacked) -> None:
        self.table = opened(now, self._name)
        self._index, self._token = now.index, _token(now.values)

    def _has_rows(self, index: pd.Index | None) -> bool:
        return index is self._index or (index is not None and index.equals(self._index))

    def _has_values(self, now: Unpacked) -> bool:
        """It reads no cell of what is still held in place."""
        values, source = now.values, self.table.source
        if self._token is not None or is_lazy(values):
            return _token(values) == self._token
        if isinstance(values, pd.DataFrame) and isinstance(source, DenseScenarios):
            return _are_equal([values.to_numpy()], source.arrays)
        fresh = in_memory_source(now, self._name)
        return fresh.shape == source.shape and _are_equal(fresh.arrays, source.arrays)


def _libraries_of(data: Any) -> set[str]:
    """Those of its class and its base classes, other than ``object``."""
    return {kind.__module__.partition(".")[0] for kind in type(data).__mro__[:-1]}


def _with_columns(table: Unpacked, wanted: pd.Index | None, name: str) -> Unpacked:
    """In their first order, and without any that were added since."""
    values, columns = table.values, table.columns
    if columns is wanted or (columns is not None and columns.equals(wanted)):
        return table
    if columns is None or wanted is None or not columns.is_unique:
        raise InputError(f"The columns of {name} are labelled otherwise now.")
    places = columns.get_indexer(wanted)
    if (places < 0).any():
        raise InputError(f"{name} has lost the columns {some(wanted[places < 0])}.")
    if isinstance(values, ChunkedColumns):
        values = ChunkedColumns([values.columns[j] for j in places])
    elif is_a(values, "polars", "LazyFrame"):
        values = values.select(list(wanted))
    else:
        values = getattr(values, "iloc", values)[:, places]
    return Unpacked(values, table.index, wanted)


def _token(values: Any) -> object:
    """Changes with the values, for containers that would be slow to open again."""
    if hasattr(values, "__dask_graph__"):
        return sys.modules["dask.base"].tokenize(values)
    is_sparse: bool = sparse.issparse(values)
    if not is_sparse or _is_shared(values):
        return None
    values = values if values.format in ("csr", "csc", "coo") else values.tocsr()
    parts = ("row", "col") if values.format == "coo" else ("indices", "indptr")
    arrays = (np.ascontiguousarray(getattr(values, part)) for part in ("data", *parts))
    return values.shape, *(zlib.crc32(array.data) for array in arrays)


def _is_shared(matrix: Any) -> bool:
    return bool(matrix.format == "csr" and matrix.dtype == np.float64)


def _are_equal(arrays: list[np.ndarray], others: list[np.ndarray]) -> bool:
    return len(arrays) == len(others) and all(
        _is_same_memory(one, other) or np.array_equal(one, other)
        for one, other in zip(arrays, others, strict=True)
    )


def _is_same_memory(one: np.ndarray, other: np.ndarray) -> bool:
    layouts = [(a.ctypes.data, a.shape, a.strides, a.dtype) for a in (one, other)]
    return layouts[0] == layouts[1]
