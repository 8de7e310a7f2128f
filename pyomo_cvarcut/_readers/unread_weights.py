"""Refuses a column that looks like the years' weights, and was not read as such."""

import re

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._readers import groups
from pyomo_cvarcut._readers.columns import NO_YEARS
from pyomo_cvarcut._readers.labels import name_key
from pyomo_cvarcut._readers.meanings import Meaning
from pyomo_cvarcut._readers.other_columns import OtherColumns
from pyomo_cvarcut._readers.table import Table
from pyomo_cvarcut._readers.weights import counts_that_fit

#: Keys of the names of numbers that are weights only if they sum as probabilities do.
_RATIO = re.compile(".*(ratio|share|rateonline|quote|anteil)|rol")
#: Relative weights have a mean of about 1. Other small numbers go by event, so the
#: second limit holds once some year is seen to have one number for several events.
_LARGEST_MEANS = 2, 10
#: Fewer years say nothing by their mean.
_YEARS_TO_BE_SURE = 20
#: One number for all years is a weight if it is 1 in so many years, or more.
_FEWEST_YEARS = 1000
_FIRST_ROWS = 20_000


def refuse_unread_weights(others: OtherColumns, count: int) -> None:
    """``count`` is the number of years."""
    table, columns = others.table, others.columns
    suspects = others.meaning(Meaning.WEIGHT) if "weight" not in columns.given else []
    if columns.weight is None:
        rest = others.meaning(Meaning.RATE, Meaning.UNKNOWN, Meaning.NOTHING)
        suspects += filter(others.numeric.__contains__, rest)
    for column in suspects:
        meaning, title = others.meanings[column], table.title(column)
        key = name_key(table.header[column])
        if _RATIO.fullmatch(key) and meaning is Meaning.UNKNOWN:
            meaning = Meaning.NOTHING
        if meaning in (Meaning.UNKNOWN, Meaning.NOTHING) and not _begins_by_year(
            table, column, columns.year
        ):
            continue
        is_filled = table.filled(column)
        values = _values(table.rows(is_filled), column, meaning)
        if values is None:
            continue
        year = table.key([columns.year])[is_filled]
        contract = table.key(columns.contracts)[is_filled]
        event = np.arange(len(year))
        if columns.events:
            event = table.key([columns.year, *columns.events])[is_filled]
        if _are_weights(values, meaning, year, contract, event, count):
            raise InputError(
                f"{table.name}: column {title} looks like the weights of the years. If "
                f"it is, give weight={title}. If the years are equally likely, give "
                f"{others.drop(column)}."
                + (f" Or is it a rate? {NO_YEARS}" if meaning is Meaning.RATE else "")
            )
        has_one_year = not year.any()
        if (
            meaning is Meaning.RATE
            and has_one_year
            and not groups.is_function(values, contract)
        ):
            raise InputError(
                f"{table.name} looks like an event loss table, with rates in column "
                f"{title}. {NO_YEARS} If its years were simulated so already, give "
                f"{others.drop(column)}."
            )


def _begins_by_year(table: Table, column: int, year: int) -> bool:
    """Whether it may have one number a year. Most columns soon show otherwise."""
    first = table.cells.iloc[:_FIRST_ROWS]
    values = pd.to_numeric(first[column], errors="coerce").to_numpy(
        np.float32, na_value=np.nan
    )
    is_known = np.isfinite(values)
    return groups.is_function(values[is_known], pd.factorize(first[year])[0][is_known])


def _values(table: Table, column: int, meaning: Meaning) -> Vector | None:
    """The column's numbers, unless they rule out that it holds weights."""
    if table.cells.empty:
        return None
    try:
        values = table.numbers(column).astype(np.float64, copy=False)
    except InputError:
        # Its name is reason enough, if only the cells differ.
        kinds = table.kinds(column)[0].astype(np.float64)
        return kinds + 1 if meaning is Meaning.WEIGHT else None
    most = 1 if meaning is Meaning.NOTHING else np.inf
    are_possible = values.min() >= 0 and values.max() <= most
    return values if are_possible or meaning is Meaning.WEIGHT else None


def _are_weights(
    values: Vector,
    meaning: Meaning,
    year: Indices,
    contract: Indices,
    event: Indices,
    count: int,
) -> bool:
    is_named = meaning in (Meaning.WEIGHT, Meaning.RATE)
    if not np.ptp(values):  # Equal weights matter only if they contradict the count.
        fits = counts_that_fit(values[:1]) if 0 < values[0] < 1 else None
        is_a_chance = meaning is Meaning.UNKNOWN and fits and fits[0] >= _FEWEST_YEARS
        return fits is not None and count not in fits and bool(is_named or is_a_chance)
    if not groups.is_function(values.astype(np.float32), year):
        return meaning is Meaning.WEIGHT and not groups.is_function(values, contract)
    by_year = values[np.unique(year, return_index=True)[1]]
    total, years = float(by_year.sum()), len(by_year)
    are_chances = np.isclose(total, 1, 1e-3) or (
        total < 1 and years >= _YEARS_TO_BE_SURE
    )
    if meaning is Meaning.WEIGHT or (by_year.max() < 1 and are_chances):
        return True
    is_by_contract = 2 * len(np.unique(contract)) <= years
    if meaning is Meaning.NOTHING or (
        is_by_contract and groups.is_function(values, contract)
    ):
        return False
    is_shared = years < len(np.unique(event))
    # Percentages, or how many years each stands for.
    is_complete = bool(np.isclose(total, [100, count], 1e-3).any())
    if (by_year == by_year.round()).all():
        return is_named or (is_complete and (is_shared or years == count))
    is_telling = is_shared or years >= _YEARS_TO_BE_SURE
    is_small = is_telling and total / years <= _LARGEST_MEANS[is_shared]
    return is_named or is_complete or is_small or total <= 1
