"""Brings a vector from any container to a Series if it has labels, else an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._data.alignment import Pairing, joined_labels
from pyomo_cvarcut._data.cells import NUMERIC_KINDS
from pyomo_cvarcut._data.containers.unpacking import ChunkedColumns, unpack
from pyomo_cvarcut._data.lazy.checksums import ROUNDING
from pyomo_cvarcut._data.lazy.row_order import is_shuffled
from pyomo_cvarcut._data.optional_types import is_a, is_lazy
from pyomo_cvarcut._errors import InputError


def plain_vector(given: Any, name: str, pairing: Pairing = Pairing.by_label) -> Any:
    """A Series, array or number for another library's container; the rest as it is.

    A lazy vector that is paired with other data is computed twice, to see that each
    value keeps its place or its label.
    """
    is_plain = isinstance(given, Mapping | list | tuple | pd.Series)
    if hasattr(given, "is_expression_type") or hasattr(given, "is_indexed"):
        return given  # Pyomo's
    if is_plain and not is_a(given, "xarray", "Dataset"):
        return given
    unpacked = unpack(given, name)
    values, index, columns = unpacked.values, unpacked.index, unpacked.columns
    if columns is not None and len(columns) != 1:
        raise InputError(
            f"{name} is a table of {len(columns):,} columns; expected a vector, such "
            "as a Series or a dict."
        )
    vector = _in_memory(values, index, columns is not None)
    if is_lazy(values) and pairing is not Pairing.none:
        again = _in_memory(values, index, columns is not None)
        is_keyed = has_labels(vector) and vector.index.is_unique
        by_place = pairing is Pairing.by_place or not is_keyed
        if not agree(vector, again, pairing) or (by_place and is_shuffled(values)):
            raise InputError(
                f"{name} has other values, or another order, each time it is computed. "
                "Sort it and the scenarios by a unique key, as by Dask's set_index(), "
                "or take both from one collection after persist() or collect()."
            )
    return vector


def has_labels(vector: Any) -> bool:
    """Whether a plain vector names its values."""
    return isinstance(vector, Mapping | pd.Series)


def _in_memory(values: Any, index: pd.Index | None, is_table: bool) -> Any:
    if is_a(values, "dask.dataframe", "Series", "DataFrame"):
        import dask

        parts = dask.compute(*values.to_delayed())
        values = pd.concat(parts).to_numpy()
        index = joined_labels([part.index for part in parts])
    elif is_a(values, "polars", "LazyFrame"):
        values = values.collect().to_numpy()
    elif is_lazy(values):
        values = values.compute()
    if isinstance(values, ChunkedColumns):
        values = np.concatenate(values.columns[0] or [np.empty(0)])
    elif is_table:
        values = np.asanyarray(values).reshape(-1)
    if isinstance(values, np.ndarray) and values.ndim == 0:
        return values.item()
    return values if index is None or values.ndim != 1 else pd.Series(values, index)


def agree(first: Any, second: Any, pairing: Pairing) -> bool:
    """Whether two reads of a lazy vector gave the same, up to rounding."""
    if np.shape(first) != np.shape(second) or type(first) is not type(second):
        return False
    if isinstance(first, pd.Series) and not first.index.equals(second.index):
        if pairing is Pairing.by_place or not second.index.is_unique:
            return False
        second = second.reindex(first.index)
    first, second = np.asarray(first), np.asarray(second)
    if first.dtype.kind not in NUMERIC_KINDS:
        return True  # The caller names the cell that is no number.
    size = np.abs(first[np.isfinite(first)], dtype=float).max(initial=0.0)
    return np.allclose(first, second, 0, ROUNDING * size, equal_nan=True)
