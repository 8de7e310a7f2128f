"""Checks that cells are numbers, and words the errors for those that are not."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._errors import InputError, is_real, show, some

NUMERIC_KINDS = "biuf"


def as_array(data: Any, name: str) -> np.ndarray:
    """``data`` as a NumPy array, with NaN where it is masked."""
    if np.ma.isMaskedArray(data) and np.ma.is_masked(data):
        kind: Any = np.float64 if data.dtype.kind in NUMERIC_KINDS else object
        return np.ma.filled(data.astype(kind), np.nan)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(f"The rows of {name} differ in length.") from error
    # One piece of text makes NumPy turn every cell to text, which hides the culprit.
    return np.asarray(data, dtype=object) if array.dtype.kind in "SU" else array


def as_numbers(values: Any, name: str, column: object = None) -> np.ndarray:
    """A Series or 1-D array as a numeric array, in place if it is one already.

    Missing cells become NaN, so that they can be counted with the other gaps.
    """
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in NUMERIC_KINDS:
        return values if isinstance(values, np.ndarray) else values.to_numpy()
    series = pd.Series(values, dtype=object if values.dtype == object else None)
    if series.dtype.kind not in NUMERIC_KINDS:
        for row, cell in series.items():
            is_other_number = isinstance(cell, bool | Decimal)
            if not (is_real(cell) or is_other_number or cell is None or cell is pd.NA):
                raise InputError(bad_cell(name, row, column, cell))
    return series.to_numpy(dtype=np.float64, na_value=np.nan)


def check_shape(shape: tuple[int, ...], name: str) -> None:
    """Refuse what is not a matrix, or is empty."""
    if len(shape) != 2 or 0 in shape:
        raise InputError(
            f"{name} has shape {shape}; expected a matrix with a row per scenario and "
            "a column per position, and at least one of each."
        )


def check_type(dtype: np.dtype, name: str) -> None:
    """Refuse a type that does not hold real numbers."""
    if dtype.kind not in NUMERIC_KINDS:
        raise type_error(dtype, name)


def type_error(dtype: object, name: str) -> InputError:
    return InputError(f"{name} holds values of type {dtype}; expected real numbers.")


def where_gaps_are(
    rows: int, of_rows: int, by_column: Iterable[tuple[str, int]]
) -> str:
    """How many rows have gaps, and the columns that have the most."""
    worst = sorted((pair for pair in by_column if pair[1]), key=lambda pair: -pair[1])
    named = some((f"{name} ({count:,})" for name, count in worst), 10, show=str)
    return f"in {rows:,} of {of_rows:,} rows, in the columns {named}"


def bad_cell(name: str, row: object, column: object, cell: object) -> str:
    """The sentence for a cell that is not a finite number."""
    place = f"row {show(row)}" + ("" if column is None else f", column {show(column)}")
    found = "NaN" if isinstance(cell, float) and np.isnan(cell) else show(cell)
    return f"{name} has {found} in {place}; expected a finite number."
