"""Which path each period belongs to, and whether the periods are in order."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._scenarios.labels import are_places, as_index, order_of

#: What pandas infers for labels that are points in time.
DATES = ("date", "datetime", "datetime64", "period", "timedelta", "timedelta64")
ISO_DATE = r"\d{4}-\d\d(-\d\d([ T].*)?)?"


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


def check_time_order(rows: pd.Index, previous: Indices) -> None:
    """Refuse dates that go back along a path. ``previous`` is -1 at a path's start."""
    later = np.flatnonzero(previous >= 0)
    for level in range(rows.nlevels):
        if (dates := _as_dates(rows.get_level_values(level))) is None:
            continue
        for row in later[~(dates[later] >= dates[previous[later]])][:1]:
            raise InputError(
                f"The rows are not in time order: {show(rows[row])} comes after "
                f"{show(rows[previous[row]])}. Use sort_index(), or give paths if the "
                "dates start again for each, or .to_numpy() to keep this order."
            )
        return


def _as_dates(labels: pd.Index) -> pd.Index | None:
    if (
        labels.inferred_type == "string"
    ):  # As read from a file, and then sorted as text.
        return labels if labels.str.fullmatch(ISO_DATE).all() else None
    return labels if labels.inferred_type in DATES else None
