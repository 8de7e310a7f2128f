"""Recognises the objects of libraries that need not be installed.

None is imported here: whoever holds one of its objects has imported it.
"""

import sys
from typing import Any

import numpy as np


def is_a(data: Any, library: str, *classes: str) -> bool:
    """Whether ``data`` is of one of these classes of an optional library."""
    module = sys.modules.get(library)
    return any(isinstance(data, getattr(module, name, ())) for name in classes)


def is_lazy(values: Any) -> bool:
    """Whether the values have yet to be computed."""
    return is_a(values, "polars", "LazyFrame") or hasattr(values, "__dask_graph__")


def polars_numbers(series: Any) -> np.ndarray:
    """A polars Series as an array. NumPy has no integers of 128 bits."""
    is_too_wide = str(series.dtype) in ("Int128", "UInt128")
    return np.asarray((series.cast(float) if is_too_wide else series).to_numpy())
