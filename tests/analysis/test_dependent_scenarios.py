"""Dated rows and copies of rows, which a plain shuffle would give away."""

import numpy as np
import oracle
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import close, dot, long_short, values
from scipy import sparse

from pyomo_cvarcut import (
    CDaRConstraint,
    CVaRConstraint,
    InputError,
    cross_validate,
    read_scenarios,
    solve,
)
from pyomo_cvarcut._analysis.validation.folds import split
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays

pytestmark = pytest.mark.filterwarnings("ignore:Too few scenarios")
ROWS = np.random.default_rng(0).normal(size=(200, 6))
DAYS = pd.date_range("2020-01-01", periods=200)
IN_ORDER = np.arange(200) // 40
MIXED = np.random.default_rng(1).permutation(200)


def splits_of(*scenarios, kind=CVaRConstraint, **keywords):
    """Into five folds, as by default."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(scenarios[0].shape[1]))
    for i, each in enumerate(scenarios):
        x = list(m.x.values())[: each.shape[1]]
        block = kind(positions=x, losses=each, confidence=0.5, limit=1, **keywords)
        m.add_component(f"r{i}", block)
    return split(ModelArrays(m).each_block, 5, np.random.default_rng(0), True)


def folds_of(scenarios, **keywords):
    return splits_of(scenarios, **keywords)[0].folds.tolist()


DATED = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("UTC"),
    "objects": pd.Index(DAYS.date),
    "periods": DAYS.to_period(),
    "text": DAYS.strftime("%d/%m/%Y"),
    "digits": DAYS.strftime("%Y%m%d").astype(int),
    "years": pd.Index(range(1900, 2100), name="year"),
    "steps": pd.Index(range(200), name="step"),
    "panel": pd.MultiIndex.from_product([DAYS[:100], ["a", "b"]]).swaplevel(),
    "repeated": DAYS[:50].repeat(4),
}


@pytest.mark.parametrize("labels", DATED.values(), ids=DATED)
def test_dated_rows_are_cut_in_time_order(labels):
    frame = pd.DataFrame(ROWS, labels)
    for order in np.arange(200), np.arange(200)[::-1], MIXED:
        assert folds_of(frame.iloc[order]) == IN_ORDER[order].tolist()


def test_dates_that_cannot_be_read_keep_their_order():
    labels = [f"{season} {2100 - i}" for i in range(100) for season in ("wet", "dry")]
    assert folds_of(pd.DataFrame(ROWS, labels)) == IN_ORDER.tolist()


def test_dates_from_a_file(tmp_path):
    pd.DataFrame(ROWS, DAYS.rename("date")).iloc[MIXED].to_csv(tmp_path / "rows.csv")
    frame = read_scenarios(tmp_path / "rows.csv").set_axis(range(6), axis=1)
    assert folds_of(frame) == IN_ORDER[MIXED].tolist()


def test_dated_expressions():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6))
    losses = {DAYS[j]: dot(ROWS[j], m.x) for j in MIXED}
    m.risk = CVaRConstraint(losses=losses, confidence=0.5, limit=1)
    (found,) = split(ModelArrays(m).each_block, 5, np.random.default_rng(0), True)
    assert found.folds.tolist() == IN_ORDER[MIXED].tolist()


def test_windows_share_one_time_order():
    frame = pd.DataFrame(ROWS, DAYS)
    late, early = splits_of(frame[60:], frame[:100])
    assert [*early.folds[:60], *late.folds] == IN_ORDER.tolist()


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(1, 201, name="year"),
        pd.Index(np.arange(200) * 3 + 100_000, name="event"),
        pd.Index([f"s{i}" for i in range(200)]),
        pd.MultiIndex.from_product([DAYS[:4], range(50)]),
    ],
    ids=["simulated years", "events", "names", "few dates"],
)
def test_other_labels_are_shuffled(labels):
    assert folds_of(pd.DataFrame(ROWS, labels)) == folds_of(ROWS) != IN_ORDER.tolist()


@pytest.mark.parametrize("days", [1, 2, 12])
def test_a_solve_lacks_the_rows_that_share_a_day_with_its_fold(days):
    daily = pd.DataFrame(np.random.default_rng(0).standard_t(4, (199 + days, 6)))
    (found,) = splits_of(daily.rolling(days).sum().dropna().set_axis(DAYS))
    expected = range(41 - days, 79 + days)
    assert np.flatnonzero(found.left_out(1)).tolist() == list(expected)


def errors(sample, new, seeds=range(3)):
    """Of the default estimate and of none, relative to the risk on new scenarios."""
    found = []
    for seed in seeds:
        book = long_short(20_000, 20, seed)
        future, m = new(book.profits[1000:]), book.bare()
        m.risk = book.block(m, profits=sample(book.profits[:1000]), limit=None)
        m.gain.set_value(-m.risk.body)
        row = cross_validate(m, folds=5, progress=False).loc["risk"]
        solve(m)
        truth = oracle.tail_mean(-future @ values(m.x), {0.1: 1})
        found.append([row["new_risk"] / truth - 1, row["risk"] / truth - 1])
    return np.mean(found, axis=0)


def test_overlapping_returns():
    def overlapping(daily):
        frame = pd.DataFrame(daily, pd.date_range("2000", periods=len(daily)))
        return frame.rolling(15).sum().dropna()

    estimated, own = errors(overlapping, lambda daily: overlapping(daily).to_numpy())
    assert abs(estimated) < 0.15 and own < -0.3


def test_a_bootstrap():
    drawn = np.random.default_rng(0).integers(0, 150, 900)
    estimated, own = errors(lambda rows: rows[drawn], lambda rows: rows)
    assert abs(estimated) < 0.15 and own < -0.3


def layers(zones, each):
    rng = np.random.default_rng(0)
    gross = 8 * rng.pareto(1.2, (2000, zones, 1)) * (rng.random((2000, zones, 1)) < 0.2)
    return np.clip(gross - 10 * np.arange(each) - 5, 0, 10).reshape(2000, -1)


def defaults(obligors):
    rng = np.random.default_rng(0)
    assets = rng.normal(size=(2000, 1)) + 2 * rng.normal(size=(2000, obligors))
    return rng.uniform(1, 3, obligors) * (assets > 4)


COPIED = {
    "bootstrap": ROWS[np.random.default_rng(0).integers(0, 200, 600)],
    "pasted twice": np.tile(ROWS, (2, 1)),
    "a tenth": np.vstack([ROWS, ROWS[:20]]),
    "stresses": np.vstack([ROWS, *[ROWS[:2] + 5] * 5]),
    "layers": np.tile(layers(10, 2), (2, 1)),
    "defaults": np.tile(defaults(40), (2, 1)),
}


@pytest.mark.parametrize("name", COPIED)
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_copies_stay_in_one_fold(name, container):
    rows = COPIED[name]
    folds = np.array(folds_of(container(rows)))
    kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    spans = pd.Series(folds).groupby(kinds).agg(["nunique", "size"])
    assert (spans["nunique"][spans["size"] <= 6] == 1).all()
    assert np.bincount(folds).tolist() == close([len(rows) / 5] * 5, 0.15)


def atoms(count):
    rng = np.random.default_rng(0)
    return ROWS[rng.choice(count, 2000, p=rng.dirichlet(np.ones(count)))]


@pytest.mark.parametrize(
    "rows",
    [layers(1, 1), layers(1, 3), layers(10, 2), defaults(4), defaults(40), atoms(12)],
    ids=["a layer", "a tower", "towers", "4 obligors", "40 obligors", "atoms"],
)
def test_rows_that_repeat_by_nature_are_dealt_like_any_others(rows):
    distinct = rows + np.random.default_rng(0).normal(size=rows.shape)
    assert folds_of(rows) == folds_of(distinct)


def test_rows_that_differ_in_another_block_are_no_copies():
    whole, part = splits_of(ROWS, np.tile(ROWS[:100, :3], (2, 1)))
    assert whole.folds.tolist() == part.folds.tolist() == folds_of(ROWS)


def test_whole_paths_may_be_copies():
    paths = np.arange(400) // 5
    folds = folds_of(np.tile(ROWS, (2, 1)), kind=CDaRConstraint, paths=paths)
    assert folds[:200] == folds[200:]


@pytest.mark.parametrize("paths", [None, np.arange(600) // 10], ids=["one", "many"])
def test_paths_from_one_history_are_refused(paths):
    with pytest.raises(InputError, match="resampled from one history"):
        folds_of(COPIED["bootstrap"], kind=CDaRConstraint, paths=paths)
