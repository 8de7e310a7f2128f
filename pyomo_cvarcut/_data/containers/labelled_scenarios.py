"""Opens a matrix or a vector in any container, and checks its cells."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._data.alignment import check_unique
from pyomo_cvarcut._data.cells import (
    NUMERIC_KINDS,
    as_array,
    as_numbers,
    bad_cell,
    check_shape,
    check_type,
)
from pyomo_cvarcut._data.containers.unpacking import ChunkedColumns, Unpacked
from pyomo_cvarcut._data.lazy.chunked import open_chunks
from pyomo_cvarcut._data.lazy.row_order import has_sorted_itself
from pyomo_cvarcut._data.optional_types import is_a, is_lazy
from pyomo_cvarcut._data.storage.base import Scenarios
from pyomo_cvarcut._data.storage.dense import ColumnScenarios, DenseScenarios
from pyomo_cvarcut._data.storage.missing_values import Gaps, find_gaps, gaps_error
from pyomo_cvarcut._data.storage.sparse import SparseScenarios
from pyomo_cvarcut._data.storage.stacked import StackedScenarios
from pyomo_cvarcut._errors import InputError, show

#: Columns in pieces shorter than this are joined: reading them in place is too slow.
SHORTEST_PIECE = 2**12


class LiveContainer(Protocol):
    """The user's container, which may be edited after it was opened."""

    def current(self) -> "LabelledScenarios":
        """As it is now, with the columns that it first had."""

    def columns(self) -> pd.Index | None:
        """All that it has now."""

    def with_columns(self, columns: pd.Index) -> "LabelledScenarios":
        """Some of those, as a table that follows it in turn."""


@dataclass(frozen=True, eq=False)
class LabelledScenarios:
    """A source with its labels, if any, and what a loss table knows besides."""

    source: Scenarios
    index: pd.Index | None = None
    columns: pd.Index | None = None
    probabilities: Vector | None = None
    starts: Indices | None = None
    #: Gives the user's container as it is now, unless the source is sure to follow it.
    container: LiveContainer | None = None
    #: Whether its library may have sorted the rows without being asked to.
    is_sorted: bool = False

    def __deepcopy__(self, memo: dict[int, Any]) -> "LabelledScenarios":
        return self  # Clones of a model share the matrix.

    def __getstate__(self) -> dict[str, Any]:
        """The numbers as they are now, without the container."""
        stored = vars(self.current())
        return {key: item for key, item in stored.items() if key != "container"}

    def current(self) -> "LabelledScenarios":
        """Itself, or after an edit a table of the same columns in the same order."""
        now = self if self.container is None else self.container.current()
        if now.source is self.source:
            return self
        return replace(now, container=self.container)

    def with_columns(self, wanted: pd.Index | None) -> "LabelledScenarios":
        """As :meth:`current`, with those of the wanted columns that there are now."""
        if self.container is None or wanted is None or self.columns is None:
            return self.current()
        now = self.container.columns()
        if now is None or now is wanted or not now.is_unique:
            return self.current()
        if wanted is self.columns and now.equals(wanted):
            return self.current()
        found = now[now.isin(wanted)]
        is_same = len(found) == len(self.columns) and found.isin(self.columns).all()
        if found.empty or is_same:
            return self.current()
        return self.container.with_columns(found)


def opened(table: Unpacked, name: str) -> LabelledScenarios:
    """The source for the values, after one pass to check that all cells are finite."""
    values, index, columns = table.values, table.index, table.columns
    if columns is not None:
        check_unique(columns, f"columns of {name}")
    source: Scenarios
    if is_lazy(values):
        source, labels, gaps = open_chunks(*_in_row_chunks(table, name))
        check_shape(source.shape, name)
        index = labels if index is None else index
    else:
        source = in_memory_source(table, name)
        gaps = find_gaps(source)
    if gaps:
        raise gaps_error(
            _as_given(gaps, values),
            name,
            _or_places(index, source.shape[0]),
            _or_places(columns, source.shape[1]),
        )
    return LabelledScenarios(
        source, index, columns, is_sorted=has_sorted_itself(values)
    )


def as_vector(values: Any, name: str) -> Vector:
    """One finite number per scenario, as a float64 copy."""
    if not isinstance(values, pd.Series):
        values = as_array(values, name)
    if values.ndim != 1 or not len(values):
        raise InputError(
            f"{name} has shape {values.shape}; expected a non-empty vector of numbers."
        )
    vector = as_numbers(values, name).astype(np.float64)
    gaps = np.flatnonzero(~np.isfinite(vector))
    for row in gaps[:1]:
        label = values.index[row] if isinstance(values, pd.Series) else row
        cell = np.asarray(values)[row] if values.dtype == object else vector[row]
        count = f" {len(gaps):,} of its {len(vector):,} values are missing or infinite."
        raise InputError(bad_cell(name, label, None, cell) + count * (len(gaps) > 1))
    return vector


def _or_places(labels: pd.Index | None, count: int) -> pd.Index:
    return pd.RangeIndex(count) if labels is None else labels


def _as_given(gaps: Gaps, values: Any) -> Gaps:
    """Say None, not NaN, where that is what the user wrote."""
    if isinstance(values, pd.DataFrame):
        values = values.iloc[[gaps.row], [gaps.column]].to_numpy()
        return gaps._replace(cell=None) if values.item() is None else gaps
    is_indexable = isinstance(values, list | tuple) or type(values) is np.ndarray
    if is_indexable and np.asarray(values[gaps.row])[gaps.column] is None:
        return gaps._replace(cell=None)
    return gaps


def in_memory_source(table: Unpacked, name: str) -> Scenarios:
    """In place where that can be. Its cells are not checked."""
    values = table.values
    if isinstance(values, pd.DataFrame):
        return _frame(values, name)
    if isinstance(values, ChunkedColumns):
        return _pieces(table, name)
    if sparse.issparse(values):
        check_shape(table.values.shape, name)
        check_type(table.values.dtype, name)
        return SparseScenarios(values)
    array = as_array(values, name)
    if array.ndim == 0:
        raise InputError(
            f"{name} is of type {type(values).__name__}; expected a matrix with a row "
            "per scenario. read_scenarios() reads one from a file."
        )
    check_shape(array.shape, name)
    if array.dtype.kind not in NUMERIC_KINDS:
        pairs = zip(_or_places(table.columns, array.shape[1]), array.T, strict=True)
        array = np.column_stack(
            [
                as_numbers(pd.Series(c, table.index, c.dtype), name, label)
                for label, c in pairs
            ]
        )
    return DenseScenarios(array)


def _frame(frame: pd.DataFrame, name: str) -> Scenarios:
    check_shape(frame.shape, name)
    types = set(frame.dtypes.tolist())
    if all(isinstance(t, pd.SparseDtype) and t.fill_value == 0 for t in types):
        return SparseScenarios(frame.sparse.to_coo())
    if all(isinstance(t, np.dtype) and t.kind in NUMERIC_KINDS for t in types):
        # Try on one row whether to_numpy() gives a view.
        first_row, first_column = frame.iloc[:1].to_numpy(), frame.iloc[:, 0].to_numpy()
        if np.may_share_memory(first_row, first_column):
            return DenseScenarios(frame.to_numpy())
    return ColumnScenarios([as_numbers(c, name, label) for label, c in frame.items()])


def _pieces(table: Unpacked, name: str) -> Scenarios:
    check_shape(table.values.shape, name)
    count, width = table.values.shape
    columns = []
    labels = _or_places(table.columns, width)
    for label, pieces in zip(labels, table.values.columns, strict=True):
        if any(piece.dtype.kind not in NUMERIC_KINDS for piece in pieces):
            cells = pd.Series(np.concatenate(pieces), table.index)
            pieces = [as_numbers(cells, name, label)]
        columns.append(pieces)
    ends = [np.cumsum([len(piece) for piece in pieces]) for pieces in columns]
    edges = np.unique(np.concatenate([[0], *ends]))
    if len(edges) > 2 and count < SHORTEST_PIECE * (len(edges) - 1):
        return ColumnScenarios([np.concatenate(pieces) for pieces in columns])

    def between(start: int, stop: int, j: int) -> np.ndarray:
        place = np.searchsorted(ends[j], start, "right")
        first = ends[j][place] - len(columns[j][place])
        return columns[j][place][start - first : stop - first]

    parts = [
        ColumnScenarios([between(start, stop, j) for j in range(width)])
        for start, stop in itertools.pairwise(edges)
    ]
    return parts[0] if len(parts) == 1 else StackedScenarios(parts)


def _in_row_chunks(table: Unpacked, name: str) -> tuple[Any, int]:
    """A lazy collection of numbers whose chunks hold whole rows, and its width."""
    data, width = table.values, len(_or_places(table.columns, 0))
    if is_a(data, "polars", "LazyFrame"):
        check_shape((1, width), name)
        return data, width
    if is_a(data, "dask.dataframe", "DataFrame", "Series"):
        check_shape((1, width)[: data.ndim], name)
        for label, dtype in data.dtypes.items():
            check_type(dtype, f"Column {show(label)} of {name}")
        is_numpy = all(isinstance(dtype, np.dtype) for dtype in data.dtypes)
        return data if is_numpy else data.astype(np.float64), width
    check_shape(data.shape, name)
    check_type(data.dtype, name)
    if np.isnan(data.shape[1]):
        data = data.copy().compute_chunk_sizes()
        check_shape(data.shape, name)
    if data.numblocks[1] > 1:
        data = data.rechunk({1: -1} if np.isnan(data.shape[0]) else {0: "auto", 1: -1})
    return data, data.shape[1]
