"""Nothing is paired, or added up, in an order that the user cannot see."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import close, held

import pyomo_cvarcut as cc
from pyomo_cvarcut import InputError

LOSSES = np.array([[1.0, 20, 300]])


def risk_of(index, positions):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(index, initialize=lambda m, i: i == 3)
    m.risk = cc.CVaRConstraint(positions=positions(m.x), losses=LOSSES, confidence=0)
    return m.risk.risk()


@pytest.mark.parametrize(
    "positions",
    [
        lambda x: x.values(),
        lambda x: [*x.values()],
        lambda x: [2 * x[i] for i in x],
        lambda x: dict(x.items()),
    ],
)
def test_the_members_of_a_var_on_an_unordered_set(positions):
    with pytest.raises(InputError, match="x is indexed by a set without an order"):
        risk_of(pd.Index([3, 1, 2]), positions)


def test_a_slice_along_an_unordered_set():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], pd.Index([3, 1, 2]), initialize=lambda m, t, i: i == 3)
    data = {"losses": LOSSES, "confidence": 0}
    with pytest.raises(InputError, match="without an order"):
        m.risk = cc.CVaRConstraint(positions=list(m.x[1, :]), **data)
    m.risk = cc.CVaRConstraint(positions=[m.x[1, i] for i in (3, 1, 2)], **data)
    assert m.risk.risk() == 1


def test_members_in_an_order_that_the_user_gave():
    assert risk_of(pd.Index([3, 1, 2]), lambda x: [x[3], x[1], x[2]]) == 1
    assert risk_of(pd.Index([1, 2, 3]), lambda x: [x[1], x[2], x[3]]) == 300
    assert risk_of([3, 1, 2], lambda x: x.values()) == 1


def test_the_periods_of_an_unordered_set():
    m = pyo.ConcreteModel()
    m.loss = pyo.Var(pd.Index([3, 1, 2]))
    for losses in m.loss, list(m.loss.values()):
        with pytest.raises(InputError, match="without an order"):
            m.fall = cc.CDaRConstraint(losses=losses, confidence=0)
        for offset in LOSSES[0], LOSSES[0].tolist():
            with pytest.raises(InputError, match="without an order"):
                m.risk = cc.CVaRConstraint(losses=losses, offset=offset, confidence=0)


NEWEST_FIRST = pd.DataFrame({0: [100.0, 10]}, pd.date_range("2024", periods=2)[::-1])
CHANCES = np.array([0.1, 0.9])
SORTED = {
    "from_pandas": lambda: dd.from_pandas(NEWEST_FIRST, 2),
    "persisted": lambda: dd.from_pandas(NEWEST_FIRST, 2).persist(),
    "set_index": lambda: dd.from_pandas(NEWEST_FIRST.reset_index(), 1).set_index(
        "index"
    ),
    "factors": lambda: cc.FactorScenarios(dd.from_pandas(NEWEST_FIRST, 2), np.eye(1)),
}


@pytest.mark.parametrize("make", SORTED.values(), ids=SORTED)
def test_an_array_beside_a_dask_frame_that_sorted_itself(make):
    for name in ("probabilities", "offset"):
        with pytest.raises(InputError, match=f"sorted the scenarios.*{name}"):
            held([1], losses=make(), confidence=0, **{name: CHANCES})
    labelled = pd.Series(CHANCES, NEWEST_FIRST.index)
    m = held([1], losses=make(), confidence=0, probabilities=labelled)
    assert m.risk.risk() == close(19)


def test_a_dask_frame_that_kept_its_order():
    numbered = dd.from_pandas(NEWEST_FIRST.reset_index(drop=True), 2)
    for lazy in dd.from_pandas(NEWEST_FIRST, 2, sort=False), numbered.persist():
        m = held([1], losses=lazy, confidence=0, probabilities=CHANCES)
        assert m.risk.risk() == close(19)


def test_other_things_that_dask_sorted():
    lazy = dd.from_pandas(NEWEST_FIRST.assign(p=CHANCES).rename(columns=str), 2)
    losses, chances = NEWEST_FIRST.to_numpy(), lazy["p"]
    assert cc.cvar(lazy["0"], confidence=0, probabilities=chances) == close(19)
    for use in (
        lambda: held([1], losses=losses, confidence=0, probabilities=chances),
        lambda: cc.cvar(lazy["0"], confidence=0, probabilities=CHANCES),
        lambda: cc.cvar(losses[:, 0], confidence=0, probabilities=chances),
        lambda: cc.FactorScenarios(np.eye(2), lazy),
        lambda: drawdown(dd.from_pandas(pd.DataFrame(losses, ["t9", "t10"]), 1)),
    ):
        with pytest.raises(InputError, match="Dask may have sorted"):
            use()


def drawdown(losses, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], initialize=1)
    m.fall = cc.CDaRConstraint(
        positions=[m.x[0]], losses=losses, confidence=0, **keywords
    )
    return m.fall.risk()


TIMES = {
    "month name": ["Dec 30, 2023", "Jan 2, 2024", "Feb 1, 2024"],
    "ambiguous": ["01/12/2023", "01/01/2024", "01/02/2024"],
    "no century": ["30/12/23", "02/01/24", "15/01/24"],
    "clock": ["1/15/2024 9:30 AM", "1/15/2024 11:00 AM", "1/15/2024 1:00 PM"],
    "months": ["Dec-23", "Jan-24", "Feb-24"],
    "quarters": ["Q4 2023", "Q1 2024", "Q2 2024"],
    "short months": ["Dec 23", "Jan 24", "Feb 24"],
    "short quarters": ["Q4 23", "Q1 24", "Q2 24"],
    "fiscal": ["FY22", "FY23", "FY24"],
    "SAS": ["29DEC23", "02JAN24", "03JAN24"],
    "hours": ["9:30", "11:00", "16:00"],
    "day first": pd.Index([31122023, 15012024, 1022024], name="Date"),
    "date and time": pd.MultiIndex.from_product(
        [["2024-01-02"], ["9:30", "11:00", "16:00"]], names=["Date", "Time"]
    ),
    "scenario and date": pd.MultiIndex.from_product(
        [["Base 2024"], [45293, 45294, 45295]], names=["Scenario", "Date"]
    ),
    "digits": ["202312", "202401", "202402"],
    "categories": pd.CategoricalIndex(["2024-01-02", "2024-01-03", "2024-01-04"]),
    "counted": ["Day 9", "Day 10", "Day 11"],
    "range": pd.RangeIndex(2022, 2025),
    "bare months": ["January", "February", "March"],
    "bare pairs": pd.MultiIndex.from_arrays([[2024] * 3, [1, 2, 3]]),
    "weeks": ["2024-W9", "2024-W10", "2024-W11"],
    "Japanese": ["2024年9月30日", "2024年10月1日", "2024年10月2日"],
    "serial": [45293, 45294, 45297],
    "compact": [20231229, 20240102, 20240103],
    "years": [2022, 2023, 2024],
    "named": pd.Index([1, 2, 3], name="TradingDay"),
    "levels": pd.MultiIndex.from_arrays(
        [[12, 1, 2], [7, 8, 8]], names=["Month", "Year"]
    ),
}


@pytest.mark.parametrize("labels", TIMES.values(), ids=TIMES)
def test_a_drawdown_on_times_that_were_left_unparsed(labels):
    losses = pd.DataFrame([10.0, 5, -10], labels)
    assert drawdown(losses) == 10
    with pytest.raises(InputError, match=r"not in time order.*to_numpy"):
        drawdown(losses[::-1])


@pytest.mark.parametrize(
    "labels",
    [
        ["3 mars 2024", "4 févr. 2024"],
        ["02/01/2024", "01/02/2024"],
        ["Q1 2024", "2023"],
    ],
)
def test_a_drawdown_on_times_whose_order_is_unknown(labels):
    with pytest.raises(InputError, match=r"Parse .*to_numpy"):
        drawdown(pd.DataFrame([1.0, 2], labels))


@pytest.mark.parametrize("labels", [[2, 1, 0], [7, 0, 7], ["calm", "crash", "boom"]])
def test_labels_that_are_no_times_leave_the_order_to_the_user(labels):
    assert drawdown(pd.DataFrame([10.0, 5, -10], labels)) == 10


def test_the_samples_of_a_year_are_paths():
    rows = pd.DataFrame({"year": [1, 1, 2], "SampleId": [1, 2, 1], "loss": [4.0, 2, 1]})
    view = cc.read_loss_table(rows, years=2, samples=2).aggregate()
    with pytest.raises(InputError, match="samples of one year"):
        drawdown(view)
    assert drawdown(view, paths=view.index.get_level_values("sample")) == 13 / 4
