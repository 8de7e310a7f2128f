"""The simulated years, with those that had no loss and so are not in the table."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._readers.columns import Columns
from pyomo_cvarcut._readers.sizes import check_scenarios_fit
from pyomo_cvarcut._readers.table import Table

#: The most that rounding to six decimals, even from single precision, moves a weight.
_ROUNDING = 5.001e-7


@dataclass(frozen=True, eq=False)
class Years:
    """All simulated years, and where the table's rows fall among them."""

    labels: pd.Index
    of_row: Indices
    #: None if the years are equally likely.
    probabilities: Vector | None


def find_years(
    table: Table, columns: Columns, count: int | None, numeric: bool
) -> Years:
    """The ``count`` years or, without a count, as many as the period weights imply."""
    if numeric:
        codes, present = pd.factorize(
            pd.Series(table.integers(columns.year)), sort=True
        )
    else:
        codes, present = table.scenario_labels(columns.year)
    weights = None if columns.weight is None else _weights(table, columns.weight, codes)
    count = count or _implied_count(weights, present, table.name)
    check_scenarios_fit(count)
    if len(present) > count:
        raise InputError(
            f"{table.name} has {len(present):,} different years, but only {count:,} "
            "were simulated. Check years=."
        )
    if columns.is_oasis and numeric:
        outside = np.asarray((present < 0) | (present > count))[codes]
        table.refuse(outside, columns.year, f"is not among the {count:,} periods.")
    labels = _with_absent_years(present, count).rename("year")
    places = labels.get_indexer(present)
    if weights is None or _are_equal(weights, count, table.name):
        return Years(labels, places[codes], None)
    return Years(
        labels, places[codes], _probabilities(weights, places, count, table.name)
    )


def _weights(table: Table, column: int, codes: Indices) -> Vector:
    """The weight of each year that is present."""
    by_row = table.numbers(column).astype(np.float64, copy=False)
    table.refuse((by_row < 0) | (by_row > 1), column, "is not between 0 and 1.")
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
    nearest = round(1 / weight)
    if weight != round(weight, 12) and math.isclose(weight * nearest, 1, rel_tol=1e-13):
        return range(nearest, nearest + 1)  # It was never rounded.
    fewest, most = 1 / (weight + _ROUNDING), 1 / (weight - _ROUNDING)
    return range(math.ceil(fewest), math.floor(most) + 1)


def _implied_count(weights: Vector | None, present: pd.Index, name: str) -> int:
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


def _are_equal(weights: Vector, count: int, name: str) -> bool:
    """Whether the weights are those of ``count`` equally likely years."""
    counts = _counts_that_fit(weights)
    if counts and count not in counts:
        raise InputError(
            f"{name} has a PeriodWeight of {weights[0]:g} throughout, which means "
            f"{_describe(counts)} years, but years={count} was given."
        )
    return bool(counts)


def _probabilities(weights: Vector, places: Indices, count: int, name: str) -> Vector:
    """The weights, with what they leave of 1 shared among the absent years."""
    rest, absent = 1 - weights.sum(), count - len(weights)
    rounding = len(weights) * _ROUNDING
    if rest < -rounding or (rest > rounding and not absent):
        raise InputError(
            f"{name}: the PeriodWeights of {len(weights):,} of the {count:,} years "
            f"sum to {weights.sum():.6g}; those of all years must sum to 1."
        )
    probabilities = np.full(count, max(rest, 0) / max(absent, 1))
    probabilities[places] = weights
    return probabilities / probabilities.sum()


def _with_absent_years(present: pd.Index, count: int) -> pd.Index:
    """Labels for all years: a run of numbers if one is evident, else placeholders."""
    absent = count - len(present)
    if present.dtype.kind != "i":
        placeholders = [f"absent {number + 1}" for number in range(absent)]
        return present.append(pd.Index(placeholders)) if absent else present
    first, last = int(present[0]), int(present[-1])
    if first >= 1 and last <= count:
        return pd.RangeIndex(1, count + 1)
    if last - first + 1 == count or (first == 0 and last < count):
        return pd.RangeIndex(first, first + count)
    return present.append(pd.Index(min(first, 0) - 1 - np.arange(absent)))
