"""Groups of rows that agree in some keys. A key gives each row a number from 0."""

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Mask


def combined(first: Indices, *others: Indices) -> Indices:
    """One key that sorts as these do, with gaps in its numbers."""
    key = first.astype(np.int64, copy=False)
    for other in others:
        size = int(other.max()) + 1
        if (int(key.max()) + 1) * size >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * size + other
    return key


def has_repeats(key: Indices) -> bool:
    """Whether any two rows agree."""
    return not np.diff(np.sort(key)).all()


def first_rows(key: Indices) -> Indices:
    """For each row, the first row of its group."""
    group = pd.factorize(key)[0]  # Numbered as they first appear, with no slow sort.
    first = np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))
    return first[group]


def differs(values: np.ndarray, first: Indices) -> Mask:
    """Which rows have another value than the ``first`` of their group."""
    return values != values[first]


def ranks(key: Indices) -> Indices:
    """How many rows of its group come before each row."""
    return pd.Series(key).groupby(key, sort=False).cumcount().to_numpy()


def is_function(values: np.ndarray, key: Indices) -> bool:
    """Whether the rows of each group have one value."""
    return not differs(values, first_rows(key)).any()


def places_by_group(key: Indices) -> list[Indices]:
    """The rows of each group, in the order of the key."""
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)
