import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from loss_rows import annual, events, frame, weighted
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from pyomo_cvarcut import InputError, read_loss_table

CLEAN = "year,event,contract,loss\n3,7,B,5\n1,7,A,1000.5\n1,8,B,30\n1,7,B,2\n1,7,B,1\n"
ANNUAL = [[1000.5, 33], [0, 0], [0, 5], [0, 0]]
EVENTS = [[[1000.5, 3], [0, 30], [0, 0]], [[0, 0]], [[0, 5], [0, 0]], [[0, 0]]]
SPLT = """\
Period,PeriodWeight,EventId,Year,Month,Day,Hour,Minute,SummaryId,SampleId,Loss
1,0.250000,9,1,1,1,0,0,1,-1,999.00
1,0.250000,9,1,1,1,0,0,1,1,10.00
1,0.250000,9,1,6,1,0,0,1,1,20.00
1,0.250000,9,1,6,1,0,0,1,2,40.00
3,0.250000,4,1,1,1,0,0,2,-5,999.00
"""
MPLT = """\
Period,PeriodWeight,EventId,SummaryId,SampleType,MeanLoss,MaxLoss
2,0.500000,9,1,1,10.00,999.00
2,0.500000,9,1,2,12.00,999.00
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "book.csv"
        path.write_bytes(text.encode())
        return read_loss_table(path, **options)

    return read


SAME = {
    "clean": CLEAN,
    "header": CLEAN.replace(
        "year,event,contract,loss", "YEAR ,Event ID, Contract,Loss"
    ),
    "title": "Book 2024,draft,v2,net\nLoss,gross\n" + CLEAN,
    "european": CLEAN.replace(",", ";").replace("1000.5", "1.000,5"),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "stray spaces": CLEAN.replace("1,7,B,2", "1.0, 7 , B ,2"),
    "text events": CLEAN.replace(",7,", ",1.1,").replace(",8,", ",1.10,"),
    "other columns": CLEAN.replace("\n", ",note\n"),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_rows_are_summed_by_year_and_by_event(read, text):
    table = read(text, years=4)
    assert list(table.contracts) == ["A", "B"]
    assert annual(table) == ANNUAL
    assert events(table) == EVENTS
    assert table.aggregate().probabilities is None
    assert table.expected_losses().to_dict() == {"A": 250.125, "B": 9.5}


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_other_formats(tmp_path, suffix):
    (tmp_path / "a.csv").write_text(CLEAN)
    rows, path = pd.read_csv(tmp_path / "a.csv"), tmp_path / f"a.{suffix}"
    (rows.to_excel if suffix == "xlsx" else rows.to_parquet)(path)
    assert events(read_loss_table(path, years=4)) == EVENTS


def test_views_agree_with_pandas_on_a_random_table():
    rng = np.random.default_rng(0)
    keys = {"year": 50, "event": 6, "contract": 4}
    rows = pd.DataFrame({key: rng.integers(1, n + 1, 200) for key, n in keys.items()})
    rows["loss"] = rng.normal(5, 10, 200)
    x = rng.uniform(size=4)
    held = rows.assign(loss=rows.loss * x[rows.contract - 1])
    by_year = held.groupby(["year", "event"]).loss.sum().groupby("year")
    table = read_loss_table(rows, years=60)
    total, view = table.aggregate(), table.occurrence()
    assert_allclose(total.matrix @ x, by_year.sum().reindex(total.index, fill_value=0))
    assert_allclose(
        np.maximum.reduceat(view.matrix @ x, view.starts[:-1]),
        by_year.max().clip(lower=0).reindex(view.index, fill_value=0),
    )


def test_columns_can_be_named_and_the_frame_is_left_alone():
    rows = pd.DataFrame({"Sim": [2], "Layer": [" A "], "Net": ["1,5"], "loss": [9]})
    rows = rows.set_index("Sim")
    before = rows.copy()
    table = read_loss_table(rows, years=2, year="sim", contract="Layer", loss="Net")
    assert annual(table) == [[0], [1.5]]
    assert_frame_equal(rows, before)


def test_occurrence_needs_events(read):
    table = read("year,contract,loss\n1,A,2\n", years=1000)
    assert repr(table) == "<LossTable: 1,000 scenarios, 1 contract, without events>"
    with pytest.raises(InputError, match="no event column"):
        table.occurrence()


def test_a_table_and_its_views_pickle(read):
    table = read(CLEAN, years=4)
    view = pickle.loads(pickle.dumps(table.occurrence()))
    assert_array_equal(view.starts, [0, 3, 4, 6, 7])
    assert events(pickle.loads(pickle.dumps(table))) == EVENTS


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "labels", [[2, 10], [-1, 1], ["007", "7"], ["NA", "None"], ["1.1", "1.10"]]
)
def test_contract_labels_keep_their_type_and_index_a_var(read, labels):
    text = "year,contract,loss\n" + "".join(f"1,{label},0\n" for label in labels)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(read(text, years=1).contracts)
    assert {(type(i), i) for i in model.x} == {(type(i), i) for i in labels}


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        (["2", "1"], ["1", "2"]),
        (pd.array([2, 1], dtype="Int32"), [1, 2]),
        (pd.Categorical(["B", "A"], ["C", "B", "A"]), ["A", "B"]),
        (["A", 1], [1, "A"]),
    ],
)
def test_a_frame_gives_plain_labels_of_its_own_type(column, labels):
    found = read_loss_table(frame(contract=column), years=1).contracts
    assert [(type(i), i) for i in found] == [(type(i), i) for i in labels]


@pytest.mark.parametrize(
    ("present", "labels"),
    [
        ([1, 2], [1, 2, 3]),
        ([0, 1], [0, 1, 2]),
        ([2001, 2003], [2001, 2002, 2003]),
        ([17, 900], [17, 900, -1]),
        (["a", "b"], ["a", "b", "absent 1"]),
    ],
)
def test_any_year_labels_will_do(present, labels):
    view = read_loss_table(frame(year=present, loss=[5, 6]), years=3).aggregate()
    losses = pd.Series(view.matrix @ np.ones(1), view.index)
    assert list(losses.index) == labels
    assert losses[losses > 0].to_dict() == dict(zip(present, [5, 6], strict=True))


def test_an_splt_has_a_scenario_per_period_and_sample(read):
    table = read(SPLT, samples=3)
    assert list(table.contracts) == [1, 2]
    assert list(table.aggregate().index[2:4]) == [(1, 3), (2, 1)]
    assert annual(table) == [[30, 0], [40, 0]] + [[0, 0]] * 10
    assert events(table)[0] == [[10, 0], [20, 0], [0, 0]]  # One event on two dates.


def test_samples_are_counted_only_if_none_can_be_missing():
    rows = frame(event=np.repeat(range(20), 2), SampleId=[1, 2] * 20)
    assert len(read_loss_table(rows, years=5).aggregate().index) == 10
    for unsure in rows[1:], rows.assign(SampleId=[1, 3] * 20), rows.assign(event=1):
        with pytest.raises(InputError, match="Give samples="):
            read_loss_table(unsure, years=5)


def test_an_mplt_gives_one_kind_of_mean(read):
    assert annual(read(MPLT)) == [[0], [10]]
    assert annual(read(MPLT.replace("2,0.500000,9,1,1,10.00,999.00\n", ""))) == [
        [0],
        [12],
    ]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN, {}, "Give years="),
        (CLEAN, {"years": 1}, "2 different years"),
        (CLEAN, {"years": 10**12}, r"cannot fit: the limit .* is [\d,]+ scenarios"),
        (SPLT, {"years": 10**6, "samples": 10**6}, "cannot fit"),
        *[(CLEAN, {"years": y}, "whole number") for y in (0, 2.5, "4", True, np.nan)],
        (CLEAN, {"years": 4, "samples": 2}, "no SampleId"),
        (CLEAN, {"years": 4, "event": "peril"}, "no column 'peril'"),
        (CLEAN, {"years": 4, "year": "loss", "loss": "loss"}, "different columns"),
        (CLEAN.replace("loss", "net"), {"years": 4}, "loss=.*'contract', 'net'"),
        (CLEAN.replace("event", "LOSS"), {"years": 4}, "named alike"),
        (
            CLEAN + "2,7,,1\n",
            {"years": 4},
            r"book\.csv, row 7, column 'contract'.*empty",
        ),
        (CLEAN + "2,,A,1\n", {"years": 4}, "row 7, column 'event'.*empty"),
        (CLEAN + "2,7,A,?\n", {"years": 4}, r"row 7, column 'loss': '\?' is not"),
        (CLEAN + "2.5,7,A,1\n", {"years": 4}, "row 7, column 'year'.*whole"),
        (CLEAN + "Total,0,All,9\n", {"years": 4}, "row 7, column 'year': 'Total'"),
        (CLEAN + "2,7,A,1,200\n", {"years": 4}, "row 7, column 5.*quotes"),
        (SPLT, {}, "at least 2.*Give samples="),
        (SPLT, {"samples": 1}, "row 5, column 'SampleId': 2 is more than samples=1"),
        (SPLT.replace("\n3,", "\n7,"), {"samples": 2}, "from 1 to 7.*years=4"),
        (SPLT.replace(",-1,", ",0,"), {"samples": 2}, "row 2.*count from 1"),
        (SPLT[: SPLT.index("999.00") + 3], {"samples": 2}, "only statistics"),
        (MPLT.replace("9,1,2", "9,1,3"), {}, "row 3, column 'SampleType'"),
    ],
    ids=lambda value: "" if isinstance(value, dict) else value[-20:].strip(),
)
def test_a_bad_table_is_refused_with_the_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (frame(loss=[1, np.nan]).set_axis(["p", "q"]), "row 'q', column 'loss'.*empty"),
        (frame(loss=[]), "no rows"),
        (weighted([0.0, 0.0]), "are all 0"),
        (weighted([0.1, -0.2]), "-0.2 is negative"),
        (weighted([0.1, 0.2], periods=[1, 1]), "row 1.*differs"),
        (np.ones((2, 3)), "path"),
    ],
)
def test_a_bad_frame_is_refused_with_the_cause(rows, message):
    with pytest.raises(InputError, match=message):
        read_loss_table(rows, years=3)
