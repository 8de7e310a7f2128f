"""Opens a table in memory, of pandas or of a library that is not imported here."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from pyomo_cvarcut._data.files.names import name_key
from pyomo_cvarcut._data.files.source import FrameSource, TableLayout
from pyomo_cvarcut._data.optional_types import is_a, polars_numbers
from pyomo_cvarcut._errors import InputError, some


def open_frame(frame: pd.DataFrame, name: str) -> FrameSource:
    """A DataFrame, with any index that says something as its leading columns."""
    index, names, cells = frame.index, [], frame
    level_names = list(frame.columns.names) if frame.columns.nlevels > 1 else None
    if index.name is not None or not index.equals(pd.RangeIndex(len(index))):
        names = ["" if n is None or n in frame.columns else n for n in index.names]
        levels = index.set_names(range(index.nlevels)).to_frame(index=False)
        parts = levels, frame.reset_index(drop=True)
        cells = pd.concat(parts, axis="columns", ignore_index=True).set_axis(index)
    layout = TableLayout([*names, *frame.columns], 0, len(names), level_names)
    return FrameSource(name, layout, cells)


def as_frame(table: Any, loss_keys: Collection[str]) -> pd.DataFrame:
    """The table in pandas. ``loss_keys`` are those of the names its losses may have."""
    if isinstance(table, pd.DataFrame):
        return table
    if is_a(table, "polars", "LazyFrame"):
        table = table.collect()
    if is_a(table, "polars", "DataFrame"):  # Its to_pandas() would need pyarrow.
        columns = table.get_columns()
        return pd.DataFrame(
            {
                c.name: c.to_list() if c.dtype.is_nested() else polars_numbers(c)
                for c in columns
            }
        )
    if is_a(table, "pyarrow", "Table", "RecordBatch"):
        return table.to_pandas()
    if is_a(table, "dask.dataframe", "DataFrame"):
        return table.compute()
    if is_a(table, "xarray", "DataArray"):
        table = table.to_dataset(name="loss" if table.name is None else table.name)
    if is_a(table, "xarray", "Dataset"):
        return _from_xarray(table, loss_keys)
    raise InputError(
        "Expected the path of a file, or a table of pandas, polars, pyarrow, Dask or "
        f"xarray, not a {type(table).__name__}."
    )


def _from_xarray(dataset: Any, loss_keys: Collection[str]) -> pd.DataFrame:
    """A row per cell of the losses."""
    variables = {name_key(name): dataset[name] for name in dataset.variables}
    losses = next((variables[key] for key in loss_keys if key in variables), None)
    if losses is None or not losses.dims:
        raise InputError(
            "The Dataset has no array of losses. Name one with loss=. It holds "
            f"{some(dataset.data_vars)}."
        )
    # Along any other dimension, each loss would be repeated.
    dataset = dataset.drop_dims([d for d in dataset.dims if d not in losses.dims])
    unlabelled = [d for d in losses.dims if d not in dataset.coords]
    if unlabelled and losses.ndim > 1:
        raise InputError(
            f"The Dataset has no labels along {some(unlabelled)}. Give them with "
            "assign_coords()."
        )
    frame = dataset.to_dataframe()
    return frame.reset_index(drop=True) if unlabelled else frame
