"""Dask arrays on the local scheduler, and the files that come through them."""

import itertools
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import allocations, attempt, close, held, long_only, long_short
from scipy import sparse

from pyomo_cvarcut import FactorScenarios, InputError, frontier, solve

da = pytest.importorskip("dask.array")
BOOK = long_only(600, 5)
BEST = BOOK.best()


def filtered(matrix):
    """Dask does not know these chunks' sizes, and some are empty."""
    array = da.from_array(np.vstack([np.full_like(matrix, 9), matrix]), (250, -1))
    return array[array[:, 0] < 9]


ARRAYS = {
    "one chunk": lambda a: da.from_array(a, -1),
    "rows": lambda a: da.from_array(a, (170, -1)),
    "columns": lambda a: da.from_array(a, (-1, 1)),
    "tiles": lambda a: da.from_array(a, (250, 2)),
    "ragged and empty": lambda a: da.from_array(a, ((0, 1, 590, 0, 9), (2, 3))),
    "transposed": lambda a: da.from_array(a.T, (2, 300)).T,
    "unknown sizes": filtered,
    "sparse chunks": lambda a: da.from_array(a, (200, -1)).map_blocks(
        sparse.csr_matrix
    ),
    "as factors": lambda a: FactorScenarios(da.from_array(a, (200, -1)), np.eye(5)),
}


@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
def test_any_chunking(array):
    m = BOOK.model(profits=array(BOOK.profits))
    result = solve(m, verify=True)
    assert result.objective == close(BEST) == result.certificate.bound
    assert m.clone().risk.contributions().sum() == close(BOOK.limit)


@pytest.mark.parametrize("keywords", [{}, {"method": "paper"}, {"working_memory": 0}])
def test_probabilities_offsets_and_float32(keywords):
    rng, profits = np.random.default_rng(0), BOOK.profits.astype("f4")
    chances, offsets = rng.dirichlet(np.full(600, 3)), rng.normal(0, 0.002, 600)
    array = da.from_array(profits, (300, -1))
    m = BOOK.model(profits=array, probabilities=chances, offset=offsets)
    best = BOOK.best(
        losses=-profits.astype(float), probabilities=chances, offsets=-offsets
    )
    assert solve(m, **keywords).objective == close(best)


def test_long_short():
    book = long_short(400, 20)
    m = book.model(profits=da.from_array(book.profits, (150, -1)))
    assert solve(m).objective == close(book.best())


def test_frontier_and_reformulation():
    m = BOOK.model(profits=da.from_array(BOOK.profits, (300, -1)))
    found = frontier(m, m.risk, limits=[1, BOOK.limit], progress=False)
    assert found.table["objective"].tolist() == close([BOOK.gain.max(), BEST])
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    assert solve(m).objective == close(BEST)


def test_generated_chunks_take_few_passes_and_are_never_joined():
    book = long_only(40_000, 40, tail=0.005)
    book.limit *= 3

    def load(block_id):
        return book.profits[2000 * block_id[0] :][:2000].copy()

    array = da.map_blocks(load, chunks=((2000,) * 20, (40,)), meta=np.empty((0, 0)))
    with pytest.importorskip("dask").config.set(scheduler="sync"):
        m = book.model(profits=array)
        with allocations() as used:
            result = solve(m)
    assert result.objective == close(solve(book.model()).objective)
    assert result.passes <= 6
    assert used.peak < 0.6 * book.profits.nbytes


def test_zarr(tmp_path):
    pytest.importorskip("zarr")
    da.from_array(BOOK.profits, (300, 3)).to_zarr(str(tmp_path / "profits.zarr"))
    m = BOOK.model(profits=da.from_zarr(str(tmp_path / "profits.zarr")))
    assert solve(m).objective == close(BEST)


@pytest.mark.parametrize("types", [{}, {"a": "Float64"}], ids=["plain", "nullable"])
def test_parquet_columns_are_matched_by_label(types, tmp_path):
    pytest.importorskip("pyarrow")
    dd = pytest.importorskip("dask.dataframe")
    frame = pd.DataFrame(BOOK.profits, columns=list("abcde"))[list("edcba")]
    dd.from_pandas(frame.astype(types), npartitions=2).to_parquet(tmp_path)
    m = BOOK.model(list("abcde"), profits=dd.read_parquet(tmp_path))
    assert solve(m).objective == close(BEST)


def test_text_column_of_a_dask_frame_is_named():
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_pandas(pd.DataFrame({"a": [1.0, 2], "name": ["x", "y"]}), 1)
    with pytest.raises(InputError, match="'name'"):
        held({"a": 1, "name": 1}, losses=frame, confidence=0.5)


def test_bad_cell_is_named():
    profits = BOOK.profits.copy()
    profits[433, 3] = np.nan
    with pytest.raises(InputError, match="NaN in row 433, column 3"):
        BOOK.model(profits=da.from_array(profits, (100, 2)))


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_failing_read_is_never_optimal(error):
    rounds = []

    def load(chunk):
        if rounds:
            raise error
        return chunk

    m = BOOK.model(profits=da.from_array(BOOK.profits, (300, -1)).map_blocks(load))
    with pytest.importorskip("dask").config.set(scheduler="sync"):
        if error is OSError:
            with pytest.raises(OSError):
                solve(m, callback=rounds.append)
        else:
            assert attempt(m, callback=rounds.append).status == "interrupted"
    assert m.x[0].value is None
    rounds.clear()
    assert solve(m).objective == close(BEST)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("tee", [False, True])
def test_slow_pass_shows_progress_under_tee(is_lazy, tee, monkeypatch, capsys):
    array = da.from_array(BOOK.profits, (200, -1)) if is_lazy else BOOK.profits
    m, ticks = BOOK.model(profits=array), itertools.count(time.monotonic(), 10)
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks))
    solve(m, tee=tee)
    assert ("reading scenarios: 100%" in capsys.readouterr().out) == tee
