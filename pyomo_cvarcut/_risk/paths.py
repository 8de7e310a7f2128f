"""Which path each period belongs to, and whether the periods are in order."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._data.alignment import are_places, as_index, order_of
from pyomo_cvarcut._data.dates import time_orders
from pyomo_cvarcut._errors import InputError, show


def number_paths(
    given: Any, rows: pd.Index | None, count: int
) -> tuple[Indices, pd.Index]:
    """The number of each row's path, and the paths' labels as they first appear."""
    if given is None:
        return np.zeros(count, np.intp), pd.RangeIndex(1)
    if isinstance(given, Mapping):
        given = pd.Series(list(given.values()), as_index(given))
    if isinstance(given, pd.Series):
        if rows is None and are_places(given.index, count):
            rows = pd.RangeIndex(count)
        if rows is not None:
            given = given.iloc[order_of(rows, "scenarios", given.index, "paths")]
    if isinstance(given, list | tuple | range):
        given = as_index(given)
    if np.ndim(given) != 1 or len(given) != count:
        raise InputError(
            f"paths has shape {np.shape(given)}; expected a label for each of the "
            f"{count:,} rows."
        )
    try:
        numbers, labels = pd.factorize(given)
    except TypeError as error:
        raise InputError(f"paths holds something that is no label: {error}") from error
    for row in np.flatnonzero(numbers < 0)[:1]:
        raise InputError(
            f"paths has no label for row {show(row if rows is None else rows[row])}."
        )
    return numbers, pd.Index(labels)


def check_time_order(rows: pd.Index | None, previous: Indices, is_sorted: bool) -> None:
    """Refuse times that go back along a path, and rows that were sorted by no time.

    ``previous`` is -1 at a path's start.
    """
    orders = [] if rows is None else time_orders(rows)
    if is_sorted and not orders:
        raise InputError(
            "Dask may have sorted the rows by an index that is no time. Index them by "
            "date, or give from_pandas() sort=False."
        )
    if rows is None:
        return
    later = np.flatnonzero(previous >= 0)
    if rows.names == ["year", "sample"]:
        years = rows.get_level_values("year")
        if (years[later] == years[previous[later]]).any():
            raise InputError(
                "The samples of one year do not follow each other in time. Make each "
                'a path, with paths=view.index.get_level_values("sample").'
            )
    for order in orders:
        for row in later[order[later] < order[previous[later]]][:1]:
            is_text = any(isinstance(label, str) for label in np.ravel(rows[row]))
            raise InputError(
                f"The rows are not in time order: {show(rows[row])} comes after "
                f"{show(rows[previous[row]])}"
                + (", in one way to read such dates" if len(orders) > 1 else "")
                + (". Parse the labels and use" if is_text else ". Use")
                + " sort_index(), or give paths if the times start again for each, or "
                ".to_numpy() to keep this order."
            )
