"""Reads a table with a row per year, event and contract."""

import os
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, TypedDict, overload

import pandas as pd

from pyomo_cvarcut._data.files.formats import FilePath, check_decimal, open_file
from pyomo_cvarcut._data.files.frames import as_frame, open_frame
from pyomo_cvarcut._data.files.memory import check_scenarios_fit, within_memory
from pyomo_cvarcut._data.loss_tables.assembly import assemble
from pyomo_cvarcut._data.loss_tables.column_roles import (
    expected_names,
    find_columns,
    loss_keys,
)
from pyomo_cvarcut._data.loss_tables.loss_table import LossTable
from pyomo_cvarcut._errors import InputError, show

if TYPE_CHECKING:
    from typing_extensions import Unpack

Names = Hashable | Iterable[Hashable] | None


class _Keywords(TypedDict, total=False):
    years: int | None
    samples: int | None
    year: Hashable | None
    event: Names
    contract: Names
    loss: Hashable | None
    weight: Hashable | None
    parts: Names
    where: Mapping[Any, Any] | None
    drop: Names
    sheet: str | None
    decimal: str | None
    encoding: str | None


@overload
def read_loss_table(
    path_or_frame: Any, *, by: None = None, **keywords: "Unpack[_Keywords]"
) -> LossTable: ...


@overload
def read_loss_table(
    path_or_frame: Any, *, by: str | int, **keywords: "Unpack[_Keywords]"
) -> dict[Any, LossTable]: ...


def read_loss_table(
    path_or_frame: FilePath | pd.DataFrame | Any,
    *,
    years: int | None = None,
    samples: int | None = None,
    year: Hashable | None = None,
    event: Names = None,
    contract: Names = None,
    loss: Hashable | None = None,
    weight: Hashable | None = None,
    parts: Names = None,
    where: Mapping[Any, Any] | None = None,
    by: Hashable | None = None,
    drop: Names = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> LossTable | dict[Any, LossTable]:
    """Read a year-event loss table, or an Oasis sample or moment period loss table.

    Parameters
    ----------
    path_or_frame : str, path-like or table
        A table with a row per year and, if it has those, event and contract. It is in
        a CSV or TSV file (also compressed), an xlsx or Parquet file, or a table of
        pandas, polars, pyarrow, Dask or xarray (left unchanged).
    years : int, optional
        How many years were simulated, counting those without a loss. Needed unless the
        years' weights leave only one possibility.
    samples : int, optional
        How many samples were drawn, for a table with a ``SampleId`` column. Needed
        unless each sample up to the highest has a loss in 20 events or more.
    year, event, contract, loss : str, optional
        The names of these columns, if they are not called so, or as Oasis calls them.
        Case, spaces and punctuation do not matter. ``event`` and ``contract`` may each
        be a list of columns, such as a catalogue and a number, or a cedant and a layer.
        A table without a contract column has one contract, ``"book"``.
    weight : str, optional
        The column of each year's probability, if it is not called ``PeriodWeight``.
    parts : str or list of str, optional
        Columns that only split one loss into parts, to be summed. Locations, coverages,
        claims and the like are known without it.
    where : dict, optional
        Read only the rows that have, in each of these columns, the given value or one
        of a list of values, in upper or lower case.
    by : str, optional
        A column, such as the zone. Read a table for each of its values, all on the same
        years and weights.
    drop : str or list of str, optional
        Columns to leave out.
    sheet, decimal, encoding : str, optional
        As for :func:`read_scenarios`.

    Returns
    -------
    LossTable, or a dict of them by the values of ``by``
        Its ``aggregate()`` and ``occurrence()`` can each be given as ``losses=``. Rows
        that are parts of one loss are summed.

    Raises
    ------
    InputError
        If a cell is empty, ambiguous or not a number; if a column may hold weights, or
        may mark versions, catalogues or currencies, and no keyword says what it is; or
        if the number of years or samples is unknown, at odds with the table or too
        large for the memory.

    Warns
    -----
    UserWarning
        If the weights are relative ones, and were divided by their sum.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"basis": ["gross", "net"], "loss": [50, 30]})
    >>> rows = rows.assign(year=1, event=7, contract="Gulf")
    >>> table = read_loss_table(rows, years=10, where={"basis": "net"})
    >>> table.expected_losses().to_dict()
    {'Gulf': 3.0}
    >>> list(read_loss_table(rows, years=10, by="basis"))
    ['gross', 'net']
    """
    years, samples = _as_count(years, "years"), _as_count(samples, "samples")
    check_scenarios_fit(years or 1, samples or 1)
    check_decimal(decimal)
    names = {"year": year, "event": event, "contract": contract, "loss": loss}
    given = {r: n for r, n in (names | {"weight": weight}).items() if n is not None}
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must be a dict of columns and values, not {where!r}.")
    with within_memory("The loss table"):
        if isinstance(path_or_frame, str | os.PathLike):
            source = open_file(path_or_frame, sheet, encoding, expected_names(given))
        else:
            frame = as_frame(path_or_frame, loss_keys(loss))
            source = open_frame(frame, f"The {type(path_or_frame).__name__}")
        with source.naming_limits():
            columns = find_columns(
                source, given, parts=parts, where=where or {}, by=by, drop=drop
            )
            tables = assemble(source, columns, years, samples, decimal)
    return tables[None] if by is None else tables


def _as_count(value: Any, name: str) -> int | None:
    """An optional count as an int. ``1e5`` will do."""
    if value is None:
        return None
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 1 <= value < float("inf") and value == int(value)):
        raise InputError(f"{name} must be a whole number above 0, not {show(value)}.")
    return int(value)
