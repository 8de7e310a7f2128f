"""Period weights: how many years they imply, and how likely each year is.

Oasis takes a weight as its period's frequency, whatever the weights sum to.
"""

import math

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._errors import InputError, warn
from pyomo_cvarcut._readers.table import Table

#: The most that rounding to six decimals, even from single precision, moves a weight.
_ROUNDING = 5.001e-7


def read_weights(table: Table, column: int, codes: Indices) -> Vector:
    """The weight of each year that is present."""
    by_row = table.numbers(column).astype(np.float64, copy=False)
    table.refuse(by_row < 0, column, "is negative.")
    by_year = pd.Series(by_row).groupby(codes).first().to_numpy()
    table.refuse(
        by_row != by_year[codes], column, "differs from its year's first weight."
    )
    return by_year


def _counts_that_fit(weights: Vector) -> range:
    """The numbers of equally likely years that would be written with these weights."""
    weight = float(weights[0])
    if np.ptp(weights) > 0:
        return range(0)
    if weight <= _ROUNDING:
        return range(math.ceil(1 / (weight + _ROUNDING)), 2**62)
    if weight > 1:
        return range(0)
    nearest = round(1 / weight)
    if weight != round(weight, 12) and math.isclose(weight * nearest, 1, rel_tol=1e-13):
        return range(nearest, nearest + 1)  # It was never rounded.
    fewest, most = 1 / (weight + _ROUNDING), 1 / (weight - _ROUNDING)
    return range(math.ceil(fewest), math.floor(most) + 1)


def implied_count(weights: Vector | None, present: pd.Index, name: str) -> int:
    """The number of years, if the weights leave only one possibility."""
    reason = ""
    if weights is not None:
        counts = _counts_that_fit(weights)
        if len(counts) == 1:
            return counts[0]
        if counts:
            reason = (
                f" A PeriodWeight of {weights[0]:.6f} fits {_describe(counts)} years."
            )
        elif _leave_no_room(weights) and present.equals(
            pd.RangeIndex(1, len(present) + 1)
        ):
            return len(present)
    raise InputError(
        f"{name} does not say how many years were simulated. Give years=, counting "
        f"those without a loss, which such tables leave out.{reason}"
    )


def _leave_no_room(weights: Vector) -> bool:
    """Whether the weights sum to 1, and rounding could not hide one more like them."""
    rounding = len(weights) * _ROUNDING
    return bool(abs(1 - weights.sum()) <= rounding < weights.min() / 2)


def _describe(counts: range) -> str:
    if len(counts) == 1:
        return f"{counts[0]:,}"
    return f"{counts[0]:,} " + (
        "or more" if len(counts) > 1e12 else f"to {counts[-1]:,}"
    )


def as_probabilities(weights: Vector, count: int, name: str) -> Vector | None:
    """Those of the years present, then of the absent ones. None if all are equal.

    There is one more than ``count`` if no year is left to take the rest of 1.
    """
    if count in _counts_that_fit(weights):
        return None
    total, absent = float(weights.sum()), count - len(weights)
    if total == 0:
        raise InputError(
            f"{name} has a PeriodWeight of 0 throughout, so no loss would count. If "
            f"the weights were rounded to 0, check years={count}."
        )
    rounding, are_equal = len(weights) * _ROUNDING, np.ptp(weights) == 0
    summary = f"{name}: the PeriodWeights of {len(weights):,} years sum to {total:.6g}."
    if total > 1 + rounding and are_equal:
        warn(f"{summary} They are equal, so all {count:,} years are equally likely.")
        return None
    if total > 1 + rounding:
        warn(f"{summary} {_describe_scaling(total, absent)}")
    elif total < 1 - rounding and not absent:
        warn(
            f"{summary} They stand as they are, as in Oasis, and one more year without "
            "a loss takes the rest of 1. Divide relative weights by their sum."
        )
        absent = 1
    elif are_equal:
        warn(
            f"{name} has a PeriodWeight of {weights[0]:g} throughout, which is not 1 "
            f"in years={count}. It stands as it is, as in Oasis. Check years=."
        )
    rest = np.full(absent, max(1 - total, 0) / max(absent, 1))
    return np.concatenate([weights, rest]) / (total + rest.sum())


def _describe_scaling(total: float, absent: int) -> str:
    text = (
        "They were divided by that sum, which Oasis does not do: its return period "
        f"of 100 is {100 * total:.6g} here."
    )
    if absent:
        text += (
            f" No weight is left for the {absent:,} years without a row. To weigh "
            "them, give each a row with a loss of 0."
        )
    return text
