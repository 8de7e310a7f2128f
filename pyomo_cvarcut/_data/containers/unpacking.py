"""Takes the containers of other libraries apart into values and labels."""

import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.recfunctions import structured_to_unstructured
from scipy import sparse

from pyomo_cvarcut._data.alignment import as_index
from pyomo_cvarcut._data.cells import as_array, type_error
from pyomo_cvarcut._data.optional_types import is_a, is_lazy, polars_numbers
from pyomo_cvarcut._errors import InputError, show

#: Where unknown kinds of table keep the names of their columns.
COLUMN_ATTRIBUTES = ("columns", "column_names", "colnames")
#: Other signs that an object has labels.
LABEL_ATTRIBUTES = ("schema", "coords", "__dataframe__")
#: How Arrow begins the name of a pandas index that had none.
UNNAMED = "__index_level_"


@dataclass(frozen=True)
class ChunkedColumns:
    """A table held by column, each as one or more arrays that lie end to end."""

    columns: list[list[np.ndarray]]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(map(len, self.columns[0])) if self.columns else 0, len(self.columns)


@dataclass(frozen=True)
class Unpacked:
    """Values, which are shared with the container where it allows, and their labels."""

    #: ChunkedColumns, a pandas object, a lazy collection, or anything without labels.
    values: Any
    index: pd.Index | None = None
    columns: pd.Index | None = None


def unpack(data: Any, name: str) -> Unpacked:
    """The one place that knows where each kind of container keeps its labels."""
    if isinstance(data, pd.DataFrame):
        return Unpacked(data, data.index, data.columns)
    if isinstance(data, pd.Series):
        return Unpacked(data, data.index)
    if isinstance(data, list | tuple):
        return _from_rows(data, name)
    if is_a(data, "xarray", "DataArray") and data.ndim <= 2:
        return Unpacked(data.data, *(axis_labels(data, dim) for dim in data.dims))
    if is_a(data, "xarray", "DataArray", "Variable"):
        return Unpacked(data.data)
    if is_a(data, "xarray", "Dataset"):
        return _from_dataset(data, name)
    if is_a(data, "polars", "DataFrame", "LazyFrame", "Series"):
        return _from_polars(data, name)
    if is_a(data, "pyarrow", "Table", "RecordBatch", "Array", "ChunkedArray"):
        return _from_arrow(data)
    if is_a(data, "dask.dataframe", "DataFrame"):
        return Unpacked(data, None, data.columns)  # Its index comes with its chunks.
    if _field_names(data):
        return _from_records(data, name)
    if is_lazy(data) or sparse.issparse(data):
        return Unpacked(data)
    return _from_unknown(data, name)


def axis_labels(array: Any, dim: Any) -> pd.Index | None:
    """The labels along one dimension of an xarray object, if it has any."""
    if dim in array.indexes:
        return array.indexes[dim]
    along = [
        key for key, coordinate in array.coords.items() if coordinate.dims == (dim,)
    ]
    levels = [array.coords[key].to_numpy() for key in sorted(along, key=str)]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels)
    return pd.Index(levels[0]) if levels else None


def _field_names(data: Any) -> tuple[str, ...]:
    dtype = getattr(data, "dtype", None)
    return (dtype.names or ()) if isinstance(dtype, np.dtype) else ()


def _from_rows(rows: list | tuple, name: str) -> Unpacked:
    """A sequence, whose items may be rows that each have labels of their own."""

    def labelled(row: Any) -> pd.Series | None:
        if isinstance(row, tuple) and hasattr(row, "_fields"):
            return pd.Series(row, row._fields)
        if is_a(row, "xarray", "DataArray") and row.ndim == 1:
            labels = axis_labels(row, row.dims[0])
            return None if labels is None else pd.Series(row.to_numpy(), labels)
        return row if isinstance(row, pd.Series) else None

    if not rows or labelled(rows[0]) is None:
        return Unpacked(rows)
    series = [labelled(row) for row in rows]
    if any(row is None or not row.index.is_unique for row in series):
        raise InputError(
            f"The rows of {name} need a label for each value, without repeats, or no "
            "labels at all."
        )
    frame = pd.DataFrame(series).reset_index(drop=True)
    return Unpacked(frame, None, frame.columns)


def _from_columns(columns: dict, index: pd.Index | None, name: str) -> Unpacked:
    """From vectors of one length, which stay lazy if any of them is."""
    vectors = list(columns.values())
    if any(map(is_lazy, vectors)):
        values = sys.modules["dask.array"].stack(vectors, axis=1)
    else:
        values = ChunkedColumns([[as_array(vector, name)] for vector in vectors])
    return Unpacked(values, index, as_index(columns))


def _from_dataset(dataset: Any, name: str) -> Unpacked:
    arrays = list(dataset.data_vars.values())
    dims = {array.dims for array in arrays}
    if len(arrays) == 1 and arrays[0].ndim == 2:
        return unpack(arrays[0], name)
    if dims == {()}:
        return unpack(dataset.to_dataarray(), name)
    if len(dims) != 1 or arrays[0].ndim != 1:
        raise InputError(
            f"{name} is a Dataset whose variables are not columns along one "
            "dimension. Give the one variable that holds the values."
        )
    index = axis_labels(dataset, arrays[0].dims[0])
    return _from_columns({key: dataset[key].data for key in dataset}, index, name)


def _from_records(data: Any, name: str) -> Unpacked:
    names = _field_names(data)
    if not (isinstance(data, np.ndarray) or is_lazy(data)):
        data = np.asarray(data)
    if data.ndim > 1 or any(data.dtype[field].shape for field in names):
        raise InputError(
            f"{name} is a structured array of shape {data.shape}; expected a record "
            "per row, with one number in each field."
        )
    if data.ndim == 0:
        return unpack(pd.Series(data.item(), names), name)
    if isinstance(data, np.ndarray) and not np.ma.isMaskedArray(data):
        # Try on one row whether the records can be seen as a matrix.
        is_uniform = len({data.dtype[field] for field in names}) == 1
        if is_uniform and not data.dtype.hasobject:
            first = data[:1]
            if np.may_share_memory(structured_to_unstructured(first), first):
                return Unpacked(structured_to_unstructured(data), None, as_index(names))
    return _from_columns({field: data[field] for field in names}, None, name)


def _from_polars(data: Any, name: str) -> Unpacked:
    polars = sys.modules["polars"]
    if isinstance(data, polars.Series):
        if data.dtype != polars.Struct:
            return Unpacked(polars_numbers(data))
        data = data.struct.unnest()
    schema = data.collect_schema()
    for label, dtype in schema.items():
        is_number = dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)
        if dtype.is_nested() or (is_lazy(data) and not is_number):
            raise type_error(dtype, f"Column {show(label)} of {name}")
    if is_lazy(data):
        floats = {key: polars.Float64 for key, t in schema.items() if not t.is_float()}
        return Unpacked(data.cast(floats), None, as_index(schema))
    columns = [list(map(polars_numbers, c.get_chunks())) for c in data.get_columns()]
    return Unpacked(ChunkedColumns(columns), None, as_index(schema))


def _from_arrow(data: Any) -> Unpacked:
    arrow = sys.modules["pyarrow"]
    if isinstance(data, arrow.Array | arrow.ChunkedArray):
        if not arrow.types.is_struct(data.type):
            return Unpacked(data.to_numpy(zero_copy_only=False))
        data = arrow.table(data.flatten(), names=[field.name for field in data.type])
    table = arrow.table(data) if isinstance(data, arrow.RecordBatch) else data
    names, index = table.column_names, None
    # A table made from pandas keeps its index in columns, or as the ends of a range.
    described = (table.schema.pandas_metadata or {}).get("index_columns", [])
    stored = [level for level in described if level in names]
    if stored:
        levels = [table[level].to_pandas() for level in stored]
        is_flat = len(levels) == 1
        index = pd.Index(levels[0]) if is_flat else pd.MultiIndex.from_arrays(levels)
        index = index.set_names([None if UNNAMED in n else n for n in stored])
    elif described and isinstance(described[0], dict):
        index = pd.RangeIndex(*(described[0][key] for key in ("start", "stop", "step")))
        index = index if len(index) == len(table) else None
    columns = [
        [part.to_numpy(zero_copy_only=False) for part in column.chunks]
        for label, column in zip(names, table.columns, strict=True)
        if label not in stored
    ]
    # Arrow's names are text. pandas restores those that were numbers or tuples.
    labels = as_index(label for label in names if label not in stored)
    with suppress(ValueError, SyntaxError):  # As when columns were added since.
        restored = table.slice(0, 0).to_pandas().columns
        labels = restored if len(restored) == len(labels) else labels
    return Unpacked(ChunkedColumns(columns), index, labels)


def _from_unknown(data: Any, name: str) -> Unpacked:
    """An array as it is. What seems to have labels is converted, or else refused."""
    columns = [getattr(data, key) for key in COLUMN_ATTRIBUTES if hasattr(data, key)]
    index = getattr(data, "index", None)
    index = None if callable(index) else index
    has_more = any(hasattr(data, key) for key in LABEL_ATTRIBUTES)
    has_more = has_more or (hasattr(data, "keys") and hasattr(data, "__array__"))
    if not columns and index is None and not has_more:
        return Unpacked(data)
    if hasattr(data, "to_pandas"):
        converted = data.to_pandas()
        if isinstance(converted, pd.DataFrame | pd.Series):
            return unpack(converted, name)
    if hasattr(data, "__array__"):
        array = as_array(data, name)
        names = [given for given in columns if _are_names(given)]
        index = None if index is None else as_index(index)
        fits = index is None or array.shape[:1] == (len(index),)
        if fits and array.ndim == 1 and index is not None:
            return Unpacked(array, index)
        if fits and names and array.shape[1:] == (len(names[0]),):
            return Unpacked(array, index, as_index(names[0]))
    raise InputError(
        f"{name} is of type {type(data).__name__}, whose labels cannot be read. "
        "Convert it to a pandas DataFrame or Series."
    )


def _are_names(given: Any) -> bool:
    """Some libraries list the columns themselves under the name ``columns``."""
    is_sequence = isinstance(given, list | tuple | pd.Index | np.ndarray)
    return is_sequence and all(map(pd.api.types.is_scalar, given))
