"""Period weights: how many years they imply, and how likely each year is."""

import math

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._data.files.cell_table import Table
from pyomo_cvarcut._errors import InputError, warn

#: Oasis writes six decimals, and no weight is taken to have been rounded to fewer.
_DECIMALS = range(6, 17)
#: A weight may have passed through single precision, which moves it by this share.
_SINGLE = 1.2e-7
#: A sum within the first of these of 1 is 1. Rounding explains at most the second.
_LEAST_ERROR, _MOST_ERROR = 1e-4, 1e-2
#: A year without a row has at least this share of the least weight in the table.
_LEAST_ABSENT = 0.01


def read_weights(table: Table, column: int, codes: Indices) -> Vector:
    """The weight of each year that is present."""
    by_row = table.numbers(column).astype(np.float64, copy=False)
    table.refuse(by_row < 0, column, "is negative.")
    by_year = pd.Series(by_row).groupby(codes).first().to_numpy()
    table.refuse(
        by_row != by_year[codes],
        column,
        "differs from its year's first weight. If the table holds several "
        "simulations, read each with where=.",
    )
    return by_year


def _rounding(weights: Vector) -> float:
    """The most that writing them down can have moved one of the weights."""
    decimals = next(
        (d for d in _DECIMALS if np.allclose(weights.round(d), weights, _SINGLE, 0)),
        _DECIMALS[-1],
    )
    return 0.5 * 10.0**-decimals + 2 * _SINGLE * float(weights.mean())


def counts_that_fit(weights: Vector) -> range:
    """The numbers of equally likely years that would be written with these weights."""
    if np.ptp(weights) > 0 or weights[0] > 1:
        return range(0)
    weight, rounding = float(weights[0]), _rounding(weights[:1])
    most = 1 / (weight - rounding) if weight > rounding else 2**62
    return range(math.ceil(1 / (weight + rounding)), math.floor(most) + 1)


def implied_count(weights: Vector | None, present: pd.Index, name: str) -> int:
    """The number of years, if the weights leave only one possibility."""
    reason = ""
    if weights is not None:
        counts = counts_that_fit(weights)
        if len(counts) == 1:
            return counts[0]
        if counts:
            reason = f" A weight of {weights[0]:g} fits {_describe(counts)} years."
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
    rounding = len(weights) * _rounding(weights)
    return bool(abs(1 - weights.sum()) <= rounding < weights.min() / 2)


def _describe(counts: range) -> str:
    if len(counts) == 1:
        return f"{counts[0]:,}"
    return f"{counts[0]:,} " + (
        "or more" if len(counts) > 1e12 else f"to {counts[-1]:,}"
    )


def as_probabilities(
    weights: Vector, count: int, table: Table, column: int
) -> Vector | None:
    """Those of the years present, then of the absent ones. None if all are equal."""
    fits, are_equal = counts_that_fit(weights), np.ptp(weights) == 0
    if count in fits:
        return None
    total, absent = float(weights.sum()), count - len(weights)
    error = min(len(weights) * _rounding(weights), _MOST_ERROR)
    title = table.title(column)
    summary = (
        f"{table.name}: the weights of {len(weights):,} years in column {title} "
        + (f"are all {weights[0]:g}" if are_equal else f"sum to {total:.6g}")
    )
    if are_equal and weights[0] == 1:
        warn(f"{summary}, so all {count:,} years are taken as equally likely.")
        return None
    if total == 0:
        raise InputError(f"{summary}, so no loss would count. Check years={count}.")
    if are_equal and (absent or total < 1):
        others = f"fits {_describe(fits)} years, but " if fits else ""
        raise InputError(
            f"{summary}, which {others}contradicts years={count}. Correct years=, or "
            f"give drop={title} if the years are equally likely. If those without a "
            "loss have other weights, give each a row with a loss of 0."
        )
    if absent and 1 - total + error < _LEAST_ABSENT * absent * weights.min():
        raise InputError(
            f"{summary}, which leaves nothing for the other {absent:,} of "
            f"years={count}. Correct years=, or give each year without a loss a row "
            "with its weight and a loss of 0. Or divide relative weights by their sum "
            "over all years."
        )
    if not absent and total < 1 - max(error, _LEAST_ERROR):
        raise InputError(
            f"{summary}, though they are all of years={count}. Divide relative weights "
            "by their sum, or count the years without a loss in years=."
        )
    rest = np.full(absent, max(1 - total, 0) / max(absent, 1))
    if abs((total := total + rest.sum()) - 1) > _LEAST_ERROR:
        warn(
            f"{summary}, and were divided by their sum. Oasis does not divide them: "
            f"its return period of 100 is {100 * total:.6g} here."
        )
    return np.concatenate([weights, rest]) / total
