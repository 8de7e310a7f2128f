"""Reads a table with a row per year, event and contract."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._errors import InputError, some, warn
from pyomo_cvarcut._readers.columns import (
    Columns,
    expected_names,
    find_columns,
    loss_keys,
)
from pyomo_cvarcut._readers.containers import as_frame
from pyomo_cvarcut._readers.formats import (
    FilePath,
    check_decimal,
    open_file,
    open_frame,
)
from pyomo_cvarcut._readers.gaps import summing_up_gaps
from pyomo_cvarcut._readers.groups import combined
from pyomo_cvarcut._readers.labels import alike_labels, is_plain_integer
from pyomo_cvarcut._readers.loss_table import LossRows, LossTable
from pyomo_cvarcut._readers.numerals import is_number
from pyomo_cvarcut._readers.repeats import settle_repeats
from pyomo_cvarcut._readers.samples import find_samples, loss_rows
from pyomo_cvarcut._readers.selection import selected_rows
from pyomo_cvarcut._readers.sizes import as_count, check_scenarios_fit, within_memory
from pyomo_cvarcut._readers.source import Source
from pyomo_cvarcut._readers.table import Table
from pyomo_cvarcut._readers.years import Years, find_years

_GAP_REMEDY = "Fill them, with a loss of 0 where there was none, or remove the rows."


def read_loss_table(
    path_or_frame: FilePath | pd.DataFrame | Any,
    *,
    years: int | None = None,
    samples: int | None = None,
    year: Hashable | None = None,
    event: Hashable | list[Hashable] | None = None,
    contract: Hashable | None = None,
    loss: Hashable | None = None,
    parts: Hashable | Iterable[Hashable] | None = None,
    where: Mapping[Any, Any] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> LossTable:
    """Read a year-event loss table, or an Oasis sample or moment period loss table.

    Parameters
    ----------
    path_or_frame : str, path-like or table
        A table with a row per year, event (optional) and contract, in a CSV or TSV file
        (also compressed), an xlsx or Parquet file, or a table of pandas, polars,
        pyarrow, Dask or xarray (left unchanged).
    years : int, optional
        How many years were simulated, counting those without a loss. Needed unless a
        ``PeriodWeight`` column leaves only one possibility.
    samples : int, optional
        How many samples were drawn, for a table with a ``SampleId`` column. Needed
        unless each sample up to the highest has a loss in 20 events or more.
    year, event, contract, loss : str, optional
        The names of these columns, if they are not called so, or as Oasis calls them.
        Case, spaces and punctuation do not matter. ``event`` may be a list of columns
        that together name an event, such as a catalogue and a number.
    parts : str or list of str, optional
        Columns that only split one loss into parts, to be summed. Locations, coverages,
        claims and the like are known without it.
    where : dict, optional
        Read only the rows that have, in each of these columns, the given value or one
        of a list of values.
    sheet, decimal, encoding : str, optional
        As for :func:`read_scenarios`.

    Returns
    -------
    LossTable
        Its ``aggregate()`` and ``occurrence()`` can each be given as ``losses=``. Rows
        that are parts of one loss are summed.

    Raises
    ------
    InputError
        If a cell is empty, ambiguous or not a number; if rows repeat a year, event and
        contract and differ in a column of unknown meaning; or if the number of years or
        samples is unknown, at odds with the table or too large for the memory.

    Warns
    -----
    UserWarning
        If contracts differ only in case or punctuation, or the period weights are not
        the probabilities of ``years`` years.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"basis": ["gross", "net"], "loss": [50, 30]})
    >>> rows = rows.assign(year=1, event=7, contract="Gulf")
    >>> table = read_loss_table(rows, years=10, where={"basis": "net"})
    >>> table.expected_losses().to_dict()
    {'Gulf': 3.0}
    """
    years, samples = as_count(years, "years"), as_count(samples, "samples")
    check_scenarios_fit(years or 1, samples or 1)
    check_decimal(decimal)
    names = {"year": year, "event": event, "contract": contract, "loss": loss}
    given = {role: name for role, name in names.items() if name is not None}
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must be a dict of columns and values, not {where!r}.")
    with within_memory("The loss table"):
        if isinstance(path_or_frame, str | os.PathLike):
            source = open_file(path_or_frame, sheet, encoding, expected_names(given))
        else:
            frame = as_frame(path_or_frame, loss_keys(loss))
            source = open_frame(frame, f"The {type(path_or_frame).__name__}")
        with source.naming_limits():
            columns = find_columns(source, given, parts, where or {})
            return _read(source, columns, years, samples, decimal)


def _read(
    source: Source,
    columns: Columns,
    years: int | None,
    samples: int | None,
    decimal: str | None,
) -> LossTable:
    if columns.sample is None and samples not in (None, 1):
        raise InputError(
            f"samples={samples} was given, but {source.name} has no SampleId."
        )
    numeric_years = _is_mostly_numbers(source.preview(columns.year))
    table = selected_rows(_load(source, columns, numeric_years, decimal), columns.where)
    with summing_up_gaps(table, columns.needed, _GAP_REMEDY):
        found = find_years(table, columns, years, numeric_years)
        return _assemble(table, columns, found, samples)


def _is_mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(map(is_number, cells)) >= len(cells)


def _load(
    source: Source, columns: Columns, numeric_years: bool, decimal: str | None
) -> Table:
    labels, numbers = [columns.contract], [columns.loss]
    (numbers if numeric_years else labels).append(columns.year)
    if columns.weight is not None:
        numbers.append(columns.weight)
    # Events are many, and far quicker to read as integers if that is what they are.
    labels += [c for c in columns.events if not _are_short_integers(source.preview(c))]
    return source.load(labels=labels, numbers=numbers, decimal=decimal)


def _are_short_integers(cells: list[str]) -> bool:
    """Whether the cells are integers that would survive being read as floats."""
    return all(is_plain_integer(cell) and len(cell) < 15 for cell in cells)


def _assemble(
    table: Table, columns: Columns, years: Years, samples: int | None
) -> LossTable:
    # A contract that has only statistics is still in the book, so these come first.
    contract, contracts = table.labels(columns.contract)
    _warn_of_alike_contracts(contracts, table.name)
    keep = loss_rows(table, columns)
    table, scenario = table.rows(keep), years.of_row[keep]
    event_keys = _event_keys(table, columns)
    scenarios, probabilities = years.labels, years.probabilities
    if columns.sample is not None:
        events = event_keys[0] if event_keys else scenario
        sample, samples = find_samples(table, columns.sample, samples, events)
        scenarios, probabilities = _sampled_years(years, samples)
        scenario = scenario * samples + sample
    # A copy, so that later changes to the user's DataFrame do not reach the table.
    losses = table.numbers(columns.loss).astype(np.float64)
    rows = LossRows(losses, scenario, contract[keep], event_keys)
    rows = settle_repeats(table, columns, rows)
    return LossTable(rows, scenarios, contracts.rename("contract"), probabilities)


def _warn_of_alike_contracts(contracts: pd.Index, name: str) -> None:
    if contracts.dtype.kind == "O" and (groups := alike_labels(contracts)):
        warn(
            f"{name} has contracts that differ only in case or punctuation: "
            f"{some(groups)}. They are kept apart. If they are one, spell them alike."
        )


def _event_keys(table: Table, columns: Columns) -> list[Indices]:
    """What tells a year's occurrences apart: the event, and any date it has."""
    if not columns.events:
        return []
    dates = (table.labels(column)[0] for column in columns.date)
    event = combined(*(table.labels(column)[0] for column in columns.events))
    return [event, *(part for part in dates if part.any())]


def _sampled_years(years: Years, samples: int) -> tuple[pd.Index, Vector | None]:
    """The labels and probabilities of all (year, sample) pairs."""
    check_scenarios_fit(len(years.labels), samples)
    numbers = pd.RangeIndex(1, samples + 1, name="sample")
    labels = pd.MultiIndex.from_product([years.labels, numbers])
    if years.probabilities is None:
        return labels, None
    return labels, np.repeat(years.probabilities / samples, samples)
