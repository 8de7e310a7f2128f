"""Loss tables of libraries other than pandas."""

import numpy as np
import pandas as pd
import pytest
from loss_rows import annual, events

from pyomo_cvarcut import InputError, read_loss_table

ROWS = pd.DataFrame(
    {"Loss": [5.0, 40, 2], "Contract": list("BAB"), "Event": 7, "Year": [3, 1, 1]}
)
EVENTS = [[[40, 2], [0, 0]], [[0, 0]], [[0, 5], [0, 0]]]
MAKERS = {
    "polars": lambda pl, rows: pl.DataFrame(rows.to_dict("list")),
    "polars lazy": lambda pl, rows: pl.LazyFrame(rows.to_dict("list")),
    "polars typed": lambda pl, rows: pl.from_pandas(rows).with_columns(
        pl.col("Contract").cast(pl.Categorical),
        pl.col("Loss").cast(pl.Decimal(9, 2)),
        Tags=pl.struct("Event"),
    ),
    "pyarrow": lambda pa, rows: pa.table(rows),
    "pyarrow indexed": lambda pa, rows: pa.table(rows.set_index("Year")),
    "pyarrow batch": lambda pa, rows: pa.record_batch(rows.to_dict("list")),
    "dask.dataframe": lambda dd, rows: dd.from_pandas(rows, 2),
    "dask.dataframe indexed": lambda dd, rows: dd.from_pandas(
        rows.set_index("Year"), 2
    ),
    "xarray": lambda xr, rows: xr.Dataset(rows),
    "xarray unlabelled rows": lambda xr, rows: xr.Dataset(
        {name: ("n", cells.to_numpy()) for name, cells in rows.items()}
    ),
}


@pytest.fixture(params=MAKERS)
def make(request):
    library = pytest.importorskip(request.param.split()[0])
    return lambda rows: MAKERS[request.param](library, rows)


@pytest.fixture
def cube():
    xr = pytest.importorskip("xarray")
    labels = {"contract": ["B", "A"], "year": [3, 1]}
    return xr.DataArray([[5.0, 2], [0, 40]], labels, name="loss")


def test_columns_go_by_label(make):
    table = read_loss_table(make(ROWS), years=3)
    assert list(table.contracts) == ["A", "B"]
    assert events(table) == EVENTS


def test_parts_are_summed_and_versions_refused(make):
    twice = pd.concat([ROWS, ROWS], ignore_index=True)
    assert annual(read_loss_table(make(twice), years=3))[0] == [80, 4]
    with pytest.raises(InputError, match="Quantile"):
        read_loss_table(make(twice.assign(Quantile=[0.1] * 3 + [0.9] * 3)), years=3)


def test_gaps_are_summed_up(make):
    rows = ROWS.assign(Loss=[np.nan, 1, np.nan], Year=[3, 1, None])
    summary = r"2 of 3 rows, in the columns 'Loss' \(2\), 'Year' \(1\)"
    with pytest.raises(InputError, match=summary):
        read_loss_table(make(rows), years=3)


def test_an_xarray_cube_goes_by_its_coordinates(cube):
    sites = cube.to_dataset().assign(value=("location", [1, 2, 3]))
    for table in cube, cube.T, cube.rename(None), sites:
        assert annual(read_loss_table(table, years=3)) == [[40, 2], [0, 0], [0, 5]]


def test_an_xarray_cube_is_never_read_by_place(cube):
    with pytest.raises(InputError, match=r"no labels along 'contract'"):
        read_loss_table(cube.drop_vars("contract"), years=3)
    with pytest.raises(InputError, match=r"loss=.*'net'"):
        read_loss_table(cube.rename("net"), years=3)


@pytest.mark.parametrize("other", [ROWS["Loss"], ROWS.to_numpy(), ROWS.to_dict(), None])
def test_anything_else_is_refused(other):
    with pytest.raises(InputError, match=f"not a {type(other).__name__}"):
        read_loss_table(other, years=3)
