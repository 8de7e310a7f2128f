"""Whatever has labels is matched by them, in any library's container."""

import pickle
import subprocess
import sys
from collections import namedtuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import allocations, close, held, long_only
from sources.labelled import (
    FRAMES,
    SERIES,
    TABLES,
    dd,
    pa,
    pl,
    to_dask,
    to_polars,
    to_records,
    to_xarray,
    xr,
)

from pyomo_cvarcut import CVaRConstraint, FactorScenarios, InputError, cvar, solve
from pyomo_cvarcut._data.lazy import chunk_jobs

FRAME = pd.DataFrame({"B": [10.0, 20.0, 30.0], "A": [3.0, 2.0, 1.0]}, list("rpq"))
CHANCES = pd.Series({"q": 0.7, "r": 0.1, "p": 0.2})
ONLY_A = {"A": 1, "B": 0}


def each(containers):
    return pytest.mark.parametrize("kind", containers.values(), ids=containers)


@each(FRAMES | TABLES)
def test_columns(kind):
    m = held(ONLY_A, losses=kind(FRAME), spectrum=[1])
    assert m.risk.contributions().to_dict() == {"A": 3, "B": 0}
    assert m.risk.cvar(profits=kind(FRAME[["A", "B"]])) == -1
    assert pickle.loads(pickle.dumps(m)).risk.cvar() == m.clone().risk.cvar() == 3


@each(FRAMES | TABLES)
def test_square_matrix(kind):
    assert held(ONLY_A, losses=kind(FRAME[:2]), confidence=0).risk.cvar() == 2.5


@each(FRAMES | TABLES)
@pytest.mark.parametrize("labels", [["A", "C"], [0, 1]])
def test_other_labels_are_refused(kind, labels):
    with pytest.raises(InputError, match=r"labels.*differ|transposed"):
        held(dict.fromkeys(labels, 1), losses=kind(FRAME), confidence=0)


@each(FRAMES)
def test_rows(kind):
    m = held(ONLY_A, losses=kind(FRAME), confidence=0, probabilities=CHANCES)
    assert m.risk.cvar() == close(0.3 + 0.4 + 0.7)
    assert m.risk.scenario_losses().to_dict() == FRAME["A"].to_dict()
    with pytest.raises(InputError, match="'z'"):
        m.risk.cvar(losses=kind(FRAME), probabilities=CHANCES.rename({"q": "z"}))


@each(SERIES)
def test_vectors(kind):
    offset = pd.Series({"p": 100.0, "q": 0.0, "r": 0.0})
    keywords = {"probabilities": kind(CHANCES), "offset": kind(offset)}
    m = held(ONLY_A, losses=FRAME, confidence=0, **keywords)
    assert m.risk.cvar() == close(21.4) == m.risk.cvar(losses=FRAME[::-1], **keywords)
    risk = cvar(kind(FRAME["A"]), confidence=0, probabilities=kind(CHANCES))
    assert risk == close(1.4)


@each(SERIES)
def test_mix(kind):
    mix = kind(pd.Series({4.0: 1.0, 2.0: 3.0}))
    assert cvar([1, 2, 3, 4], return_period=mix) == close(4 + 3 * 3.5)
    m = held([1], losses=[[1], [2], [3], [4]], return_period=mix)
    assert m.risk.cvar() == close(14.5)


@each(SERIES)
def test_values_by_index(kind):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["A", "B"], initialize=ONLY_A)
    m.risk = CVaRConstraint(
        ["east", "west"],
        positions=m.x,
        losses=FRAME,
        limit=kind(pd.Series({"west": 7.0, "east": 5.0})),
        return_period=kind(pd.Series({"west": 3.0, "east": 1.0})),
        offset=kind(pd.Series({"west": 100.0, "east": 0.0})),
    )
    found = {zone: (block.limit, block.cvar()) for zone, block in m.risk.items()}
    assert found == {"east": (5, close(2)), "west": (7, close(103))}


def test_dataset_by_index_or_as_columns():
    m, array = pyo.ConcreteModel(), to_xarray(FRAME)
    m.x = pyo.Var(["A", "B"], initialize=ONLY_A)
    limits = to_xarray(pd.Series({"B": 7.0, "A": 5.0}))
    m.apart = CVaRConstraint(
        ["A", "B"],
        positions=m.x,
        losses=xr.Dataset({"B": 2 * array.T, "A": array}),
        spectrum=[1],
        limit=lambda m, i: limits.sel(scenario=i),
    )
    m.shared = CVaRConstraint(
        ["A", "B"],
        positions=m.x,
        losses=array.to_dataset("asset"),
        spectrum=[1],
        limit=1,
    )
    assert [(b.cvar(), b.limit) for b in m.apart.values()] == [(3, 5), (6, 7)]
    assert [b.cvar() for b in m.shared.values()] == [3, 3]


@pytest.mark.parametrize(
    "positions",
    [
        lambda x: to_xarray(pd.Series({"A": 1 * x["A"], "B": 2 * x["B"]})),
        lambda x: namedtuple("Book", "A B")(1 * x["A"], 2 * x["B"]),
        lambda x: pd.Series({"A": x["A"], "B": x["B"]}).to_frame(),
        lambda x: list(x.values()),
    ],
    ids=["DataArray", "named tuple", "column", "list of variables"],
)
@pytest.mark.parametrize("losses", [FRAME, to_xarray(FRAME).T], ids=["frame", "turned"])
def test_positions(positions, losses):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["A", "B"], initialize=ONLY_A)
    m.risk = CVaRConstraint(
        positions=positions(m.x), losses=losses, spectrum=[1], limit=9
    )
    assert m.risk.cvar() == 3


def test_expressions_in_a_data_array():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    losses = to_xarray(FRAME["A"].map(lambda loss: loss * m.x))
    m.risk = CVaRConstraint(losses=losses, confidence=0, probabilities=CHANCES, limit=9)
    assert m.risk.cvar() == close(1.4)


FACTORS = pd.DataFrame({"wind": [1.0, 0.0], "quake": [0.0, 10.0]}, ["y1", "y2"])
LOADINGS = pd.DataFrame({"B": [1.0, 2.0], "A": [3.0, 4.0]}, ["quake", "wind"])


def factor_losses(factors, loadings):
    m = held(ONLY_A, losses=FactorScenarios(factors, loadings), spectrum=[1])
    return m.risk.scenario_losses().tolist()


@each(FRAMES | TABLES)
def test_factors(kind):
    assert factor_losses(kind(FACTORS), LOADINGS) == [4, 30]


@each(FRAMES)
def test_loadings(kind):
    assert factor_losses(to_polars(FACTORS), kind(LOADINGS)) == [4, 30]


def test_factors_and_loadings_meet_in_their_common_dimension():
    factors = to_xarray(FACTORS, ("year", "peril"))
    loadings = to_xarray(LOADINGS, ("peril", "asset"))
    assert factor_losses(factors.T, loadings.T) == [4, 30]
    assert factor_losses(factors.T, loadings.rename(peril="cause").T) == [4, 30]


def test_made_up_names_stand_for_places():
    table = pl.DataFrame(FRAME.to_numpy())
    assert held([0, 1], losses=table, spectrum=[1]).risk.cvar() == 3
    assert held({"B": 0, "A": 1}, losses=table, spectrum=[1]).risk.cvar() == 3
    swapped = table.select("column_1", "column_0")
    assert held([0, 1], losses=swapped, spectrum=[1]).risk.cvar() == 3
    named = {"column_1": 1, "column_0": 0}
    assert held(named, losses=table, spectrum=[1]).risk.cvar() == 3


@pytest.mark.parametrize("labels", [[1, 0], [("x", "b"), ("x", "a")]])
def test_arrow_keeps_labels_that_are_not_text(labels):
    rows = pd.MultiIndex.from_tuples([(2, "x"), (1, "y"), (1, "x")])
    table = pa.Table.from_pandas(pd.DataFrame(FRAME.to_numpy(), rows, pd.Index(labels)))
    m = held({labels[1]: 1, labels[0]: 0}, losses=table, spectrum=[1])
    assert m.risk.scenario_losses().to_dict() == {(2, "x"): 3, (1, "y"): 2, (1, "x"): 1}


def test_arrow_keeps_a_range_as_its_index():
    table = pa.Table.from_pandas(FRAME.set_axis(pd.RangeIndex(3, 0, -1)))
    m = held(ONLY_A, losses=table, confidence=0, probabilities={1: 1, 2: 0, 3: 0})
    assert m.risk.cvar() == 1


@pytest.mark.parametrize(
    "kind", [pl.Series, pa.array, xr.DataArray, lambda v: pa.chunked_array([v])]
)
def test_vectors_without_labels_go_by_place(kind):
    m = held(ONLY_A, losses=FRAME, confidence=0, probabilities=kind([0.5, 0.5, 0.0]))
    assert m.risk.cvar() == 2.5
    assert cvar(kind([1.0, 5.0]), spectrum=kind([0.75, 0.25])) == 4


def test_rows_numbered_anew_in_each_partition_have_no_labels(tmp_path):
    frame = FRAME.assign(p=[0.5, 0.5, 0])
    frame[:2].to_csv(tmp_path / "1.csv", index=False)
    frame[2:].to_csv(tmp_path / "2.csv", index=False)
    lazy = dd.read_csv(tmp_path / "*.csv")
    for chances in (lazy["p"], pd.Series([0.5, 0.5, 0]), {2: 0, 0: 0.5, 1: 0.5}):
        m = held(ONLY_A, losses=lazy[["B", "A"]], confidence=0, probabilities=chances)
        assert m.risk.cvar() == 2.5


class Opaque:
    columns = ("B", "A")


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"losses": Opaque()}, "type Opaque, whose labels cannot be read"),
        ({"losses": to_polars(FRAME.assign(A="x"))}, "'x' in row 0, column 'A'"),
        ({"losses": to_polars(FRAME.assign(A="x")).lazy()}, "Column 'A'.*String"),
        ({"losses": to_polars(FRAME)[:0]}, r"shape \(0, 2\)"),
        ({"losses": to_polars(FRAME)[:0].lazy()}, r"shape \(0, 2\)"),
        ({"losses": pl.Series([1.0, 2.0])}, "expected a matrix"),
        ({"losses": to_dask(FRAME["A"])}, "expected a matrix"),
        ({"losses": pa.table([[1], [2]], ["A", "A"])}, "repeat the labels 'A'"),
        ({"losses": to_xarray(FRAME).expand_dims("z")}, r"shape \(1, 3, 2\)"),
        ({"losses": xr.Dataset({"A": ("i", [1]), "B": ("j", [1])})}, "one dimension"),
        ({"losses": np.zeros(3, [("A", float, 2)])}, "one number in each field"),
        ({"losses": [FRAME.iloc[0], [1, 2]]}, "a label for each value"),
        ({"probabilities": to_polars(FRAME)}, "table of 2 columns"),
        ({"probabilities": pl.Series([0.5, None, None])}, "row 1.*2 of its 3"),
        (
            {
                "losses": to_polars(FRAME),
                "probabilities": CHANCES,
                "offset": FRAME["A"],
            },
            "same labels in different orders",
        ),
    ],
)
def test_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        held(ONLY_A, confidence=0.5, **{"losses": FRAME} | keywords)


def test_square_array_with_numbers_on_one_side_is_ambiguous():
    array = xr.DataArray([[1, 2], [3, 4]], {"i": [2, 1]}, ("i", "j"))
    with pytest.raises(InputError, match="Give 'j' coordinates"):
        held({1: 1, 2: 0}, losses=array, spectrum=[1])
    labelled = array.assign_coords(j=[1, 2])
    assert held({1: 1, 2: 0}, losses=labelled, spectrum=[1]).risk.cvar() == 3


def in_uneven_chunks(frame):
    cuts = [[10_000], [5_000, 20_000]]
    return pa.table(
        {
            label: pa.chunked_array(np.split(column.to_numpy(), cuts[j % 2]))
            for j, (label, column) in enumerate(frame.items())
        }
    )


@pytest.fixture(scope="module")
def large():
    book = long_only(30_000, 60, tail=0.005)
    book.limit *= 4
    frame = pd.DataFrame(book.profits).add_prefix("a")
    return book, frame, solve(book.model()).objective


@pytest.mark.parametrize(
    "kind",
    [
        to_polars,
        lambda f: pl.concat([to_polars(f[:9000]), to_polars(f[9000:])], rechunk=False),
        lambda f: to_polars(f).lazy(),
        pa.Table.from_pandas,
        in_uneven_chunks,
        lambda f: to_xarray(f).T,
        lambda f: to_xarray(f).to_dataset("asset"),
        to_records,
    ],
    ids=[
        "polars",
        "chunks",
        "lazy",
        "Arrow",
        "uneven",
        "DataArray",
        "Dataset",
        "records",
    ],
)
def test_large_matrix_is_not_copied(large, kind, monkeypatch):
    monkeypatch.setattr(chunk_jobs, "STREAMED_CELLS", 2**17)
    book, frame, best = large
    data = kind(frame.iloc[:, ::-1].copy())
    with allocations() as used:
        result = solve(book.model(list(frame), profits=data), verify=True)
    assert result.objective == close(best) == result.certificate.bound
    assert used.peak < 0.6 * book.profits.nbytes


def test_lazy_frame_is_read_from_its_file_each_time(tmp_path):
    to_polars(FRAME).write_csv(path := tmp_path / "losses.csv")
    m = held(ONLY_A, losses=pl.scan_csv(path), spectrum=[1])
    to_polars(2 * FRAME).write_csv(path)
    assert m.risk.cvar() == 6


def test_no_container_library_is_imported():
    code = (
        "import sys, pyomo_cvarcut as cc\n"
        "cc.FactorScenarios([[cc.cvar([1], confidence=0)]], [[1]])\n"
        "assert not {'polars', 'xarray', 'dask'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
