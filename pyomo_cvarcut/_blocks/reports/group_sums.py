"""Sums over groups of positions, such as zones or cedants."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pyomo.environ import value

from pyomo_cvarcut._data.alignment import as_index
from pyomo_cvarcut._errors import InputError, show, some
from pyomo_cvarcut._expressions.linear import is_indexed, members


def summed_by(amounts: pd.DataFrame, by: Any) -> pd.DataFrame:
    """The rows are by position. Groups come in the order of their first members."""
    groups = _groups(amounts.index, by)
    numbers: dict[Any, int] = {}
    codes = np.array([numbers.setdefault(each, len(numbers)) for each in groups])
    labels = as_index(numbers)
    if labels.nlevels == 1 and isinstance(by, pd.Series):
        labels = labels.rename(by.name)
    return amounts.groupby(codes).sum(min_count=1).set_axis(labels)


def _groups(positions: pd.Index, by: Any) -> list[Any]:
    if is_indexed(by):
        by = {
            index: value(member, exception=False)
            for index, member in members(by).items()
        }
    if not isinstance(by, Mapping | pd.Series):
        raise InputError(
            f"by is {show(by)[:60]}; expected a dict or Series from position to group."
        )
    known: dict[Any, Any] = {}
    for label, group in by.items():
        if not pd.api.types.is_hashable(group):
            raise InputError(
                f"by has {show(group)[:60]} for {show(label)}; expected one group."
            )
        is_given = not (pd.api.types.is_scalar(group) and pd.isna(group))
        if is_given and known.setdefault(label, group) != group:
            raise InputError(f"by puts {show(label)} into several groups. Choose one.")
    if missing := [label for label in positions if label not in known]:
        raise InputError(
            f"by has no group for {some(missing)}. Give every position one, by the "
            "labels that contributions() has."
        )
    return [known[label] for label in positions]
