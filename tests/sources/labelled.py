"""A pandas DataFrame or Series, moved with its labels to each other container."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

dd = pytest.importorskip("dask.dataframe")
pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")
xr = pytest.importorskip("xarray")


class Homemade:
    """A table from a library that the package does not know."""

    def __init__(self, frame):
        self._values = frame.to_numpy()
        self.columns, self.index = list(frame.columns), list(frame.index)

    def __array__(self, dtype=None, copy=None):
        return self._values


class Convertible:
    def __init__(self, frame):
        self.column_names, self.to_pandas = list(frame.columns), frame.copy


def to_polars(frame):
    return pl.DataFrame({label: column.to_numpy() for label, column in frame.items()})


def to_xarray(frame, dims=("scenario", "asset")):
    coords = dict(zip(dims, map(list, frame.axes), strict=False))
    return xr.DataArray(frame.to_numpy(), coords, dims[: frame.ndim])


def to_dask(frame):
    return dd.from_pandas(frame, 2, sort=False)


def to_records(frame):
    return frame.to_records(index=False).view(np.ndarray)


def to_named_tuples(frame):
    row = namedtuple("Row", frame.columns)
    return [row(*values) for values in frame.to_numpy()]


#: These keep the labels of rows and columns.
FRAMES = {
    "pandas": pd.DataFrame,
    "Arrow table from pandas": pa.Table.from_pandas,
    "Arrow batch from pandas": pa.RecordBatch.from_pandas,
    "DataArray": to_xarray,
    "DataArray, transposed": lambda f: to_xarray(f).T,
    "DataArray on Dask": lambda f: to_xarray(f).chunk(scenario=7, asset=2),
    "DataArray on Dask, transposed": lambda f: to_xarray(f).T.chunk(scenario=7),
    "DataArray, other coordinates": lambda f: xr.DataArray(
        f.to_numpy(), {"year": ("i", f.index), "name": ("j", f.columns)}, ("i", "j")
    ),
    "Dataset": lambda f: to_xarray(f).to_dataset("asset"),
    "Dataset on Dask": lambda f: to_xarray(f).to_dataset("asset").chunk(scenario=7),
    "Dataset of one matrix": lambda f: to_xarray(f).T.to_dataset(name="all"),
    "Dask frame": to_dask,
    "sorted Dask frame": lambda f: dd.from_pandas(f, 2),
    "unknown table": Homemade,
    "unknown table with to_pandas": Convertible,
}
#: These keep those of the columns only.
TABLES = {
    "polars": to_polars,
    "polars in chunks": lambda f: pl.concat(
        [to_polars(f[:1]), to_polars(f[1:])], rechunk=False
    ),
    "LazyFrame": lambda f: to_polars(f).lazy(),
    "polars struct": lambda f: to_polars(f).to_struct(),
    "Arrow table": lambda f: pa.table(f.to_dict("list")),
    "Arrow batch": lambda f: pa.record_batch(f.to_dict("list")),
    "Arrow struct": lambda f: pa.array(f.to_dict("records")),
    "DataArray without rows": lambda f: to_xarray(f).drop_vars("scenario"),
    "DataArray without rows, transposed": lambda f: (
        to_xarray(f).drop_vars("scenario").T
    ),
    "records": to_records,
    "records, fields picked": lambda f: to_records(f.iloc[:, ::-1])[list(f)],
    "masked records": lambda f: np.ma.array(to_records(f)),
    "list of Series": lambda f: [
        row[::-1] if i % 2 else row for i, (_, row) in enumerate(f.iterrows())
    ],
    "named tuples": to_named_tuples,
}
SERIES = {
    "pandas": pd.Series,
    "DataArray": to_xarray,
    "DataArray on Dask": lambda s: to_xarray(s).chunk(2),
    "Dask Series": to_dask,
    "Arrow table": lambda s: pa.Table.from_pandas(s.to_frame("value")),
}
