"""A block follows its container through edits, or says to call set_scenarios."""

import pickle
from dataclasses import replace

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyomo.environ as pyo
import pytest
import xarray as xr
from models import close, long_only
from scipy import sparse

from pyomo_cvarcut import CVaRConstraint, FactorScenarios, InputError, frontier, solve

BOOK = long_only(120, 4)
NAMES = list("abcd")
#: Every edit makes the last column this many times as large.
FACTOR = 3.0
EDITED = replace(BOOK, profits=BOOK.profits * [1, 1, 1, FACTOR])
LAST = EDITED.profits[:, 3]


def frame(matrix=BOOK.profits):
    return pd.DataFrame(matrix.copy(), columns=NAMES)


def labelled(matrix=BOOK.profits):
    return xr.DataArray(matrix.copy(), {"asset": NAMES}, ["scenario", "asset"])


def set_column(data):
    data["d"] = LAST


def multiply(data):
    data *= np.array([1, 1, 1, FACTOR])


def set_slice(data):
    data[:, 3] = LAST


def set_cells(data):
    for row, cell in enumerate(LAST):
        data[row, 3] = cell


def set_cells_beside_a_view(data):
    view = data["d"]
    data.iloc[:, 3] = LAST
    return view


def set_in_lists(data):
    for row, cell in zip(data, LAST, strict=True):
        row[3] = cell


def move_last_column_first(data):
    data.insert(0, "d", FACTOR * data.pop("d"))


def add_columns_too(data):
    data["d"], data["total"], data["remark"] = LAST, 0.0, "text"


def without_last_column(kind):
    return lambda: kind(BOOK.profits * [1, 1, 1, 0])


CASES = {
    "array": (BOOK.profits.copy, multiply),
    "array of objects": (lambda: BOOK.profits.astype(object), multiply),
    "masked array": (lambda: np.ma.masked_array(BOOK.profits.copy()), multiply),
    "lists": (BOOK.profits.tolist, set_in_lists),
    "records": (lambda: frame().to_records(index=False), set_column),
    "pandas *=": (frame, multiply),
    "pandas column": (frame, set_column),
    "pandas beside a view": (frame, set_cells_beside_a_view),
    "pandas reordered": (frame, move_last_column_first),
    "pandas widened": (frame, add_columns_too),
    "pandas nullable": (lambda: frame().astype("Float64"), set_cells_beside_a_view),
    "pandas objects": (lambda: frame().astype(object), set_cells_beside_a_view),
    "pandas sparse": (lambda: frame().astype(pd.SparseDtype(float, 0)), set_column),
    "polars cells": (lambda: pl.from_pandas(frame()), set_cells),
    "polars column": (
        lambda: pl.from_pandas(frame()),
        lambda data: data.replace_column(3, pl.Series("d", LAST)),
    ),
    "xarray *=": (labelled, multiply),
    "xarray values": (labelled, lambda data: setattr(data, "values", EDITED.profits)),
    "xarray turned": (
        lambda: labelled().T,
        lambda data: setattr(data, "values", EDITED.profits.T),
    ),
    "xarray Dataset": (
        lambda: labelled().to_dataset("asset"),
        lambda data: data.update({"d": FACTOR * data["d"]}),
    ),
    "CSR": (lambda: sparse.csr_array(BOOK.profits), set_cells),
    "CSR with new entries": (without_last_column(sparse.csr_array), set_cells),
    "CSC": (lambda: sparse.csc_array(BOOK.profits), set_cells),
    "LIL": (without_last_column(sparse.lil_array), set_cells),
    "Dask array": (lambda: da.from_array(BOOK.profits.copy(), (50, 2)), set_slice),
    "Dask frame": (
        lambda: dd.from_pandas(frame(), 2),
        lambda data: data.__setitem__("d", FACTOR * data["d"]),
    ),
}


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("make, edit", CASES.values(), ids=CASES)
def test_every_container_is_followed(make, edit):
    m = BOOK.model(NAMES, profits=(data := make()))
    solve(m)
    m.risk.contributions()
    assert m.risk.shadow_price() >= 0  # So nothing was taken for an edit.
    edit(data)
    x = np.array([m.x[name].value for name in NAMES])
    assert m.risk.risk() == close(EDITED.risk().value(x), 1e-9)
    assert solve(m).objective == close(EDITED.best())


def test_an_array_of_another_library_is_followed_until_its_file_is_closed():
    class Stored:
        matrix = BOOK.profits

        def __array__(self, dtype=None, copy=None):
            if self.matrix is None:
                raise OSError("The file is closed.")
            return self.matrix.copy()

    m = BOOK.model(profits=(data := Stored()))
    for data.matrix in (EDITED.profits, None):
        assert solve(m).objective == close(EDITED.best())


@pytest.mark.parametrize("part", ["factors", "loadings", "loadings as an array"])
def test_factor_models_are_followed(part):
    factors, loadings = frame(), pd.DataFrame(np.eye(4), NAMES, NAMES)
    loadings = np.eye(4) if "array" in part else loadings
    m = BOOK.model(NAMES, profits=FactorScenarios(factors, loadings))
    solve(m)
    multiply(factors if part == "factors" else loadings)
    assert solve(m).objective == close(EDITED.best())


USES = {
    "clone": lambda m: solve(m.clone()).objective,
    "pickle": lambda m: solve(pickle.loads(pickle.dumps(m))).objective,
    "frontier": lambda m: (
        frontier(m, m.risk, limits=[BOOK.limit], progress=False)
        .table["objective"]
        .item()
    ),
    "reformulation": lambda m: solve(reformulated(m)).objective,
    "loop of one's own": lambda m: solved_by_separating(m),
}


def reformulated(m):
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    return m


def solved_by_separating(m):
    with m.risk.relaxed():
        pyo.SolverFactory("highs").solve(m)
        while m.risk.separate():
            pyo.SolverFactory("highs").solve(m)
    return m.gain()


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("make", [frame, np.copy])
def test_every_use_sees_the_edit(use, make):
    """The losses fall, so cuts from before would exclude the optimum."""
    m = BOOK.model(NAMES, profits=(data := make(EDITED.profits)))
    solve(m)
    data /= np.array([1, 1, 1, FACTOR])
    assert use(m) == close(BOOK.best())


def test_an_edit_by_a_callback():
    m = BOOK.model(NAMES, profits=(data := frame()))
    result = solve(m, callback=lambda p: p.iteration == 2 and multiply(data))
    assert result.objective == close(EDITED.best())


def test_members_that_share_a_frame():
    m, data = BOOK.bare(NAMES), frame()
    m.risk = CVaRConstraint(
        [1, 2], positions=m.x, profits=data, confidence=0.9, limit=BOOK.limit
    )
    multiply(data)
    assert solve(m).objective == close(EDITED.best())
    assert m.risk[1].risk() == m.risk[2].risk()


def test_rows_may_come_if_nothing_is_paired_with_them():
    m = BOOK.model(NAMES, profits=(data := frame(BOOK.profits[:100])))
    for row in range(100, 120):
        data.loc[row] = BOOK.profits[row]
    assert solve(m).objective == close(BOOK.best())


REFUSED = {
    "Only in the positions: 'd'": lambda data: data.pop("d"),
    "Only in the positions: 'a'": lambda data: setattr(data, "columns", list("Abcd")),
    "not those of the probab": lambda data: setattr(data, "index", data.index[::-1]),
    "NaN in row 0, column 'd'": lambda data: data.__setitem__("d", np.nan),
}


@pytest.mark.parametrize("message, edit", REFUSED.items(), ids=REFUSED)
def test_what_cannot_be_followed_is_refused(message, edit):
    m = BOOK.model(NAMES, profits=(data := frame()), probabilities=[1 / 120] * 120)
    edit(data)
    for use in (m.risk.risk, lambda: solve(m)):
        with pytest.raises(InputError, match=f"risk: .*{message}.*set_scenarios"):
            use()
    m.risk.set_scenarios(profits=frame())
    assert solve(m).objective == close(BOOK.best())


@pytest.mark.parametrize("make", [frame, BOOK.profits.copy])
def test_a_reformulation_cannot_follow(make):
    m = reformulated(BOOK.model(NAMES, profits=(data := make())))
    assert solve(m).objective == close(BOOK.best())
    multiply(data)
    with pytest.raises(InputError, match="data of risk has changed"):
        solve(m)
