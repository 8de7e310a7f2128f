"""Refuses a column that looks like the years' weights, and was not read as such."""

import re
from functools import cache

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._readers import groups
from pyomo_cvarcut._readers.columns import NO_YEARS
from pyomo_cvarcut._readers.labels import name_key
from pyomo_cvarcut._readers.meanings import Meaning
from pyomo_cvarcut._readers.other_columns import OtherColumns
from pyomo_cvarcut._readers.weights import counts_that_fit

#: Keys of the names of small numbers that are no weights.
_RATIO = re.compile(".*(ratio|share|rateonline|rol|quote|anteil)")
#: Relative weights have a mean of about 1. Other small numbers go by event, so the
#: second limit holds once some year is seen to have one number for several events.
_LARGEST_MEANS = 2, 10
#: One weight for all years is taken for 1 in so many years, or more.
_FEWEST_YEARS = 100


def refuse_unread_weights(others: OtherColumns, count: int) -> None:
    """``count`` is the number of years."""
    table, columns = others.table, others.columns
    suspects = others.meaning(Meaning.WEIGHT) if "weight" not in columns.given else []
    if columns.weight is None:
        suspects += others.meaning(Meaning.RATE, Meaning.UNKNOWN)
    keys = cache(table.key)
    for column in filter(others.numeric.__contains__, suspects):
        is_filled = table.filled(column)
        try:
            values = table.rows(is_filled).numbers(column).astype(np.float64)
        except InputError:
            continue
        is_ratio = _RATIO.fullmatch(name_key(table.header[column]))
        if is_ratio or not len(values) or values.min() < 0:
            continue
        year, contract = (
            keys(tuple(own))[is_filled] for own in ([columns.year], columns.contracts)
        )
        event = keys(tuple(columns.events))[is_filled] if columns.events else None
        meaning, title = others.meanings[column], table.title(column)
        if _are_weights(values, meaning, year, event, contract, count):
            raise InputError(
                f"{table.name}: column {title} looks like the weights of the years. If "
                f"it is, give weight={title}. If the years are equally likely, give "
                f"{others.drop(column)}."
                + (f" Or is it a rate? {NO_YEARS}" if meaning is Meaning.RATE else "")
            )
        if meaning is Meaning.RATE and _are_rates(values, year, event, contract):
            raise InputError(
                f"{table.name} looks like an event loss table, with rates in column "
                f"{title}. {NO_YEARS} If its years were simulated so already, give "
                f"{others.drop(column)}."
            )


def _are_weights(
    values: Vector,
    meaning: Meaning,
    year: Indices,
    event: Indices | None,
    contract: Indices,
    count: int,
) -> bool:
    is_named = meaning is not Meaning.UNKNOWN
    if not np.ptp(values):  # Equal weights matter only if they contradict the count.
        fits = counts_that_fit(values[:1])
        is_a_chance = is_named or (bool(fits) and fits[0] >= _FEWEST_YEARS)
        return is_a_chance and 0 < values[0] < 1 and count not in fits
    if not groups.is_function(values, year):
        return meaning is Meaning.WEIGHT and not groups.is_function(values, contract)
    by_year = values[np.unique(year, return_index=True)[1]]
    total = float(by_year.sum())
    if meaning is Meaning.WEIGHT or np.isclose(total, 1, 1e-3):
        return True
    if 2 * len(np.unique(contract)) <= len(by_year) and groups.is_function(
        values, contract
    ):
        return False
    is_by_year = len(by_year) < (
        len(year) if event is None else len(np.unique(groups.combined(year, event)))
    )
    is_whole = (by_year == by_year.round()).all()
    # Percentages, or how many years each stands for.
    is_complete = bool(np.isclose(total, [100, count], 1e-3).any())
    if is_whole:
        return is_named or (is_complete and (is_by_year or len(by_year) == count))
    return is_named or is_complete or total / len(by_year) <= _LARGEST_MEANS[is_by_year]


def _are_rates(
    values: Vector, year: Indices, event: Indices | None, contract: Indices
) -> bool:
    """Whether each event has one value, and was never drawn in a second year."""
    return (
        event is not None
        and groups.is_function(values, event)
        and groups.is_function(year, event)
        and not groups.is_function(values, contract)
    )
