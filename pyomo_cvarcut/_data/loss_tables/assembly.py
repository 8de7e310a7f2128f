"""Turns the cells of a long table into loss tables, once its columns are known."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._data.files.cell_table import Table
from pyomo_cvarcut._data.files.memory import check_scenarios_fit
from pyomo_cvarcut._data.files.names import is_plain_integer
from pyomo_cvarcut._data.files.numerals import is_number
from pyomo_cvarcut._data.files.row_groups import combined, places_by_group
from pyomo_cvarcut._data.files.source import Source
from pyomo_cvarcut._data.loss_tables.column_roles import ColumnRoles
from pyomo_cvarcut._data.loss_tables.contracts import check_spellings, find_contracts
from pyomo_cvarcut._data.loss_tables.double_counting import (
    refuse_mixed_bases,
    refuse_other_years,
    refuse_rivals,
    refuse_subtotals,
)
from pyomo_cvarcut._data.loss_tables.loss_table import LossRows, LossTable
from pyomo_cvarcut._data.loss_tables.other_columns import OtherColumns
from pyomo_cvarcut._data.loss_tables.repeats import settle_repeats
from pyomo_cvarcut._data.loss_tables.samples import count_samples, loss_rows
from pyomo_cvarcut._data.loss_tables.selection import selected_rows
from pyomo_cvarcut._data.loss_tables.subtotals import find_totals
from pyomo_cvarcut._data.loss_tables.unread_weights import refuse_unread_weights
from pyomo_cvarcut._data.loss_tables.years import Years, find_years
from pyomo_cvarcut._errors import InputError, show

_GAP_REMEDY = "Fill them, with a loss of 0 where there was none, or remove the rows."


def assemble(
    source: Source,
    columns: ColumnRoles,
    years: int | None,
    samples: int | None,
    decimal: str | None,
) -> dict[Any, LossTable]:
    """A table for each value of ``by``, or one under None."""
    if columns.sample is None and samples not in (None, 1):
        raise InputError(
            f"samples={samples} was given, but {source.name} has no SampleId."
        )
    numeric_years = _is_mostly_numbers(source.preview(columns.year))
    whole = _load(source, columns, numeric_years, decimal)
    by = [] if columns.by is None else [columns.by]
    labels = {columns.year, *columns.contracts, *columns.events, *by}
    check_spellings(whole, columns)
    whole = reduce(Table.in_one_case, labels, whole)
    table = selected_rows(whole, columns.where, columns.year)
    of_all = OtherColumns.of(source, whole, columns)
    with table.counting_gaps(columns.needed, _GAP_REMEDY):
        found = find_years(of_all, table, years, numeric_years)
        scenarios = _SampledYears.of(found, count_samples(table, columns, samples))
        refuse_other_years(others := of_all.on(table))
        for each in [others] if table is whole else [of_all, others]:
            refuse_unread_weights(each, len(found.labels))
        return {
            value: _loss_table(others.on(part), scenarios)
            for value, part in _split(table, columns.by).items()
        }


@dataclass(frozen=True, eq=False)
class _SampledYears:
    """The years or, in a sampled table, all pairs of a year and a sample."""

    years: Years
    samples: int
    labels: pd.Index
    probabilities: Vector | None

    @classmethod
    def of(cls, years: Years, samples: int | None) -> "_SampledYears":
        chances = years.probabilities
        if samples is None:
            return cls(years, 1, years.labels, chances)
        check_scenarios_fit(len(years.labels), samples)
        numbers = pd.RangeIndex(1, samples + 1, name="sample")
        labels = pd.MultiIndex.from_product([years.labels, numbers])
        chances = None if chances is None else np.repeat(chances / samples, samples)
        return cls(years, samples, labels, chances)


def _is_mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(map(is_number, cells)) >= len(cells)


def _load(
    source: Source, columns: ColumnRoles, numeric_years: bool, decimal: str | None
) -> Table:
    labels, numbers = list(columns.contracts), [columns.loss]
    (numbers if numeric_years else labels).append(columns.year)
    if columns.weight is not None:
        numbers.append(columns.weight)
    if columns.by is not None and columns.by not in numbers:
        labels.append(columns.by)
    # Events are many, and far quicker to read as integers if that is what they are.
    labels += [c for c in columns.events if not _are_short_integers(source.preview(c))]
    return source.load(labels=labels, numbers=numbers, decimal=decimal)


def _are_short_integers(cells: list[str]) -> bool:
    """Whether the cells are integers that would survive being read as floats."""
    return all(is_plain_integer(cell) and len(cell) < 15 for cell in cells)


def _split(table: Table, by: int | None) -> dict[Any, Table]:
    if by is None:
        return {None: table}
    codes, values = table.labels(by)
    return dict(
        zip(values.tolist(), map(table.take, places_by_group(codes)), strict=True)
    )


def _loss_table(others: OtherColumns, scenarios: _SampledYears) -> LossTable:
    table, columns, years = others.table, others.columns, scenarios.years
    # A contract that has only statistics is still in the book, so these come first.
    contract, contracts = find_contracts(table, columns.contracts)
    keep = loss_rows(table, columns)
    table = table.rows(keep)
    # A copy, so that later changes to the user's DataFrame do not reach the table.
    losses = table.numbers(columns.loss).astype(np.float64)
    events = _event_keys(table, columns)
    rows = LossRows(losses, years.of_rows(table), contract[keep], events)
    if columns.sample is not None:
        sample = table.integers(columns.sample) - 1
        rows = replace(rows, scenario=rows.scenario * scenarios.samples + sample)
    if (total := _total_contract(others, rows, contracts)) is not None:
        return _loss_table(others.on(others.table.rows(contract != total)), scenarios)
    others = others.on(table)
    refuse_mixed_bases(others)
    refuse_subtotals(others, rows)
    rows = settle_repeats(others, rows)
    refuse_rivals(others, rows)
    return LossTable(rows, scenarios.labels, contracts, scenarios.probabilities)


def _total_contract(
    others: OtherColumns, rows: LossRows, contracts: pd.Index
) -> int | None:
    """The place of one that only sums the others. One that may do so is refused."""
    if others.columns.where.keys() >= set(others.columns.contracts):
        return None  # The user has listed them.
    totals = find_totals(rows.loss, rows.contract, contracts.tolist(), rows.scenario)
    if (total := next(totals, None)) is None:
        return None
    if not total.is_certain:
        raise InputError(
            f"{others.table.name}: the contract {show(contracts[total.place])} looks "
            "like a total of others, which would count twice. Remove its rows, or list "
            "the contracts to read in where=, with it if it is a real one."
        )
    return total.place


def _event_keys(table: Table, columns: ColumnRoles) -> list[Indices]:
    """What tells a year's occurrences apart: the event, and any date it has."""
    if not columns.events:
        return []
    dates = (table.labels(column)[0] for column in columns.date)
    event = combined(*(table.labels(column)[0] for column in columns.events))
    return [event, *(part for part in dates if part.any())]
