"""Refuses a column that looks like the years' weights, and was not read as such."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._data.files.cell_table import Table
from pyomo_cvarcut._data.files.names import name_key
from pyomo_cvarcut._data.files.row_groups import combined, is_function, ranks
from pyomo_cvarcut._data.loss_tables.column_roles import NO_YEARS
from pyomo_cvarcut._data.loss_tables.meanings import Meaning
from pyomo_cvarcut._data.loss_tables.other_columns import OtherColumns
from pyomo_cvarcut._data.loss_tables.weights import counts_that_fit
from pyomo_cvarcut._errors import InputError

#: Keys of the names of numbers that are weights only if they sum as probabilities do.
_RATIO = re.compile(".*(ratio|share|rateonline|quote|anteil)|rol")
#: Relative weights have a mean of about 1. Other small numbers go by event, so the
#: second limit holds only if the events of a year share its number.
_LARGEST_MEANS = 2, 10
#: They may do so fewer times than this by chance.
_SHARED_TO_BE_SURE = 3
#: Fewer years say nothing by their mean.
_YEARS_TO_BE_SURE = 20
#: One number for all years is a weight if it is 1 in so many years, or more.
_FEWEST_YEARS = 1000
_FIRST_ROWS = 20_000
_NAMED = Meaning.WEIGHT, Meaning.RATE


class _Numbers(NamedTuple):
    """A column's filled cells, with keys for the rows that they are in."""

    values: Vector
    year: Indices
    contract: Indices
    event: Indices


def refuse_unread_weights(others: OtherColumns, count: int) -> None:
    """``count`` is the number of years."""
    table = others.table
    for column, meaning in _suspects(others):
        if (numbers := _read(others, column, meaning)) is None:
            continue
        title, drop = table.title(column), others.drop(column)
        is_rate = meaning is Meaning.RATE
        if _are_weights(numbers, meaning, count):
            raise InputError(
                f"{table.name}: column {title} looks like the weights of the years. If "
                f"it is, give weight={title}. If the years are equally likely, give "
                f"{drop}." + f" Or is it a rate? {NO_YEARS}" * is_rate
            )
        lacks_years = is_rate and not numbers.year.any()
        if lacks_years and not is_function(numbers.values, numbers.contract):
            raise InputError(
                f"{table.name} looks like an event loss table, with rates in column "
                f"{title}. {NO_YEARS} If its years were simulated so already, give "
                f"{drop}."
            )


def _suspects(others: OtherColumns) -> Iterator[tuple[int, Meaning]]:
    table, columns = others.table, others.columns
    if "weight" not in columns.given:
        yield from ((c, Meaning.WEIGHT) for c in others.meaning(Meaning.WEIGHT))
    if columns.weight is not None:
        return
    for column in others.meaning(Meaning.RATE, Meaning.UNKNOWN, Meaning.NOTHING):
        meaning = others.meanings[column]
        if column not in others.numeric:
            continue
        if meaning is Meaning.RATE:
            yield column, meaning
        elif _begins_by_year(table, column, columns.year):
            is_ratio = _RATIO.fullmatch(name_key(table.header[column]))
            yield column, Meaning.NOTHING if is_ratio else meaning


def _begins_by_year(table: Table, column: int, year: int) -> bool:
    """Whether it may have one number a year. Most columns soon show otherwise."""
    first = table.cells.iloc[:_FIRST_ROWS]
    numbers = pd.to_numeric(first[column], errors="coerce")
    values = numbers.to_numpy(np.float32, na_value=np.nan)
    is_known = np.isfinite(values)
    return is_function(values[is_known], pd.factorize(first[year])[0][is_known])


def _read(others: OtherColumns, column: int, meaning: Meaning) -> _Numbers | None:
    """None if the cells rule out weights, which a name such as Weight overrules."""
    columns, table = others.columns, others.table.rows(others.table.filled(column))
    if table.cells.empty:
        return None
    try:
        values = table.numbers(column).astype(np.float64, copy=False)
        most = 1 if meaning is Meaning.NOTHING else np.inf
        are_possible = values.min() >= 0 and values.max() <= most
    except InputError:  # Then it can only be seen which cells differ.
        values, are_possible = table.kinds(column)[0].astype(np.float64) + 1, False
    if not are_possible and meaning is not Meaning.WEIGHT:
        return None
    year, contract = table.key([columns.year]), table.key(columns.contracts)
    # Without events, only the rows of one contract are sure to be different ones.
    event = (
        table.key(columns.events) if columns.events else ranks(combined(year, contract))
    )
    return _Numbers(values, year, contract, combined(year, event))


def _are_weights(numbers: _Numbers, meaning: Meaning, count: int) -> bool:
    values, year, contract, event = numbers
    if not np.ptp(values):
        return _contradicts(values[:1], meaning, count)
    if not is_function(values.astype(np.float32), year):
        return meaning is Meaning.WEIGHT and not is_function(values, contract)
    by_year = values[np.unique(year, return_index=True)[1]]
    if meaning is Meaning.WEIGHT or _are_probabilities(by_year):
        return True
    # Where each year has one contract, the contracts' own numbers go by year too.
    has_few_contracts = 2 * len(np.unique(contract)) <= len(by_year)
    is_by_contract = has_few_contracts and is_function(values, contract)
    if meaning is Meaning.NOTHING or is_by_contract:
        return False
    is_shared = len(np.unique(event)) >= len(by_year) + _SHARED_TO_BE_SURE
    return meaning is Meaning.RATE or _may_be_weights(by_year, is_shared, count)


def _contradicts(weight: Vector, meaning: Meaning, count: int) -> bool:
    """Equal weights matter only if they are those of another number of years."""
    if not 0 < weight[0] < 1 or count in (fits := counts_that_fit(weight)):
        return False
    is_one_in_many = bool(fits) and fits[0] >= _FEWEST_YEARS
    return meaning in _NAMED or (meaning is Meaning.UNKNOWN and is_one_in_many)


def _are_probabilities(by_year: Vector) -> bool:
    """They sum to 1, or many sum to less, as years without a loss have no row."""
    total, are_many = by_year.sum(), len(by_year) >= _YEARS_TO_BE_SURE
    is_a_sum = np.isclose(total, 1, 1e-3) or (total < 1 and are_many)
    return bool(by_year.max() < 1 and is_a_sum)


def _may_be_weights(by_year: Vector, is_shared: bool, count: int) -> bool:
    """``is_shared`` if the events of a year are seen to share its number."""
    total, years = float(by_year.sum()), len(by_year)
    # Percentages, or how many years each stands for.
    is_complete = bool(np.isclose(total, [100, count], 1e-3).any())
    if (by_year == by_year.round()).all():
        return is_complete and (is_shared or years == count)
    is_telling = is_shared or years >= _YEARS_TO_BE_SURE
    are_relative = is_telling and total / years <= _LARGEST_MEANS[is_shared]
    return is_complete or are_relative or total <= 1
