"""The scenarios' probabilities, and other vectors with a number for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._data.alignment import Pairing, are_places, as_index, order_of
from pyomo_cvarcut._data.containers.labelled_scenarios import as_vector
from pyomo_cvarcut._data.containers.vectors import plain_vector
from pyomo_cvarcut._errors import InputError, show

PROBABILITY_SUM_TOLERANCE = 1e-4


def is_uniform(probabilities: Vector) -> bool:
    """Equal probabilities are stored as one number, broadcast."""
    return probabilities.strides == (0,)


def pairing_with(index: pd.Index | None) -> Pairing:
    """How a vector with labels is tied to scenarios that have this index."""
    return Pairing.by_place if index is None else Pairing.by_label


def scenario_vector(
    values: Any, name: str, index: pd.Index | None, scenarios: int
) -> Vector:
    """One number per scenario, matched by label where both sides have labels."""
    values = plain_vector(values, name, pairing_with(index))
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), as_index(values), dtype=object)
        if index is None and are_places(values.index, scenarios):
            index = pd.RangeIndex(scenarios)
    elif isinstance(values, pd.Series) and index is None:
        labels = values.index
        if are_places(labels, scenarios) and not labels.is_monotonic_increasing:
            raise InputError(
                f"The labels of {name} are the row numbers in another order, and the "
                "scenarios have no labels. Give .sort_index() to go by label, or "
                ".to_numpy() to go by place."
            )
    vector = as_vector(values, name)
    if isinstance(values, pd.Series) and index is not None:
        return vector[order_of(index, "scenarios", values.index, name)]
    if len(vector) != scenarios:
        raise InputError(
            f"{name} has {len(vector):,} values; expected one for each of the "
            f"{scenarios:,} scenarios."
        )
    return vector


def uniform(chance: float, scenarios: int) -> Vector:
    """Equal probabilities."""
    return np.broadcast_to(chance, scenarios)


def make_probabilities(values: Any, index: pd.Index | None, scenarios: int) -> Vector:
    """Checked probabilities that sum to 1. ``None`` means equally likely."""
    if values is None:
        return uniform(1 / scenarios, scenarios)
    vector = scenario_vector(values, "probabilities", index, scenarios)
    for row in np.flatnonzero(vector < 0)[:1]:
        raise InputError(
            f"probabilities has {vector[row]:g} in row "
            f"{show(row if index is None else index[row])}; expected no negative "
            "values."
        )
    total = vector.sum()
    if abs(total - 1) > PROBABILITY_SUM_TOLERANCE:
        raise InputError(f"probabilities sum to {total:.8g}; expected a sum of 1.")
    return vector / total
