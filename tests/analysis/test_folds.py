"""What stays together in a fold, what cannot be split, and when to doubt a sample."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import close, dot, long_only, long_short, single
from scipy import sparse

from benchmarks.models.recourse import newsvendor
from pyomo_cvarcut import (
    CDaRConstraint,
    CVaRConstraint,
    InputError,
    VaRConstraint,
    calibrate,
    cross_validate,
    read_loss_table,
)
from pyomo_cvarcut._analysis.validation.folds import split
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BOOK = long_short(300, 12)
DAYS = pd.date_range("2020", periods=300)
WEEKS = pd.IntervalIndex.from_arrays(DAYS, DAYS.shift(7))
FRAME = pd.DataFrame(BOOK.profits, DAYS)
PATHS = np.arange(300) // 10


def new_risks(model, **keywords):
    return cross_validate(model, progress=False, **keywords)["new_risk"].tolist()


def folds_of(*blocks, shuffle=True, count=5):
    """Each block is its scenarios, or a dict of keywords if it is on drawdowns."""
    m = BOOK.bare()
    for i, given in enumerate(blocks):
        kind = CDaRConstraint if "paths" in given else CVaRConstraint
        x = list(m.x.values())[: given["profits"].shape[1]]
        m.add_component(f"r{i}", kind(positions=x, confidence=0.5, limit=1, **given))
    random = np.random.default_rng(0) if shuffle else None
    return [each.folds for each in split(ModelArrays(m).each_block, count, random)]


def stay_together(folds, groups):
    return (pd.Series(folds).groupby(np.asarray(groups)).nunique() == 1).all()


@pytest.mark.parametrize(
    "first, second",
    [
        (BOOK.profits, BOOK.profits.copy()),
        (BOOK.profits, sparse.csr_array(BOOK.profits)),
        (FRAME, BOOK.profits),
        (FRAME, FRAME.sample(frac=1, random_state=0)),
        (FRAME.reset_index(drop=True), FRAME.reset_index(drop=True)[::-1]),
        (FRAME.reset_index(drop=True), FRAME.set_axis(range(1, 301))),
        (FRAME, FRAME.set_axis(DAYS.astype(str) + "h")),
        (FRAME.set_axis(WEEKS), FRAME.set_axis(WEEKS)[::-1]),
    ],
    ids=[
        "copy",
        "sparse",
        "one labelled",
        "shuffled",
        "reversed",
        "from 1",
        "other",
        "weeks",
    ],
)
@pytest.mark.parametrize("shuffle", [True, False])
def test_a_second_block_on_the_same_scenarios_gives_none_away(first, second, shuffle):
    m = BOOK.model(profits=first)
    (alone,) = new_risks(m, folds=3, shuffle=shuffle)
    m.again = BOOK.block(m, profits=second)
    assert new_risks(m, folds=3, shuffle=shuffle) == close([alone, alone])


@pytest.mark.parametrize("shuffle", [True, False])
@pytest.mark.parametrize(
    "windows",
    [
        (FRAME[:200], FRAME[100:], FRAME[::7]),
        (FRAME[:100], FRAME[100:], FRAME[200:]),
        (FRAME[:140], FRAME[140:], FRAME[90:190]),
    ],
)
def test_windows_that_overlap_share_the_folds_of_their_dates(windows, shuffle):
    folds = folds_of(*({"profits": each} for each in windows), shuffle=shuffle)
    dates = np.concatenate([each.index for each in windows])
    assert stay_together(np.concatenate(folds), dates)


@pytest.mark.parametrize("shuffle", [True, False])
def test_unrelated_blocks_are_each_split_evenly(shuffle):
    blocks = ({"profits": BOOK.profits[:count]} for count in (300, 40))
    sizes = [np.bincount(each).tolist() for each in folds_of(*blocks, shuffle=shuffle)]
    assert sizes == [[60] * 5, [8] * 5]


def test_folds_are_equally_likely():
    chances = np.repeat([0.09, 0.1 / 190, 0], [10, 190, 100])
    (folds,) = folds_of({"profits": BOOK.profits, "probabilities": chances})
    assert np.bincount(folds, chances).tolist() == close([0.2] * 5)


@pytest.mark.parametrize("shuffle", [True, False])
def test_paths_stay_whole_in_every_block_on_their_rows(shuffle):
    paths = np.arange(300) % 30
    totals = pd.DataFrame(BOOK.profits).groupby(paths).sum().to_numpy()
    periods, drawdowns, ends = folds_of(
        {"profits": BOOK.profits},
        {"profits": BOOK.profits, "paths": paths},
        {"profits": totals},
        shuffle=shuffle,
    )
    assert periods.tolist() == drawdowns.tolist() == ends[paths].tolist()
    assert np.bincount(ends).tolist() == [6] * 5


def test_periods_that_are_labelled_alike_on_each_path_do_not_join_the_paths():
    frame = FRAME.set_axis(np.tile(DAYS[:10], 30))
    (folds,) = folds_of({"profits": frame, "paths": PATHS})
    assert stay_together(folds, PATHS) and np.bincount(folds).tolist() == [60] * 5


def sampled_table(samples):
    """A table whose samples of a year are all the same."""
    rng = np.random.default_rng(0)
    year, contract = np.nonzero(rng.random((400, 10)) < 0.3)
    rows = {"Period": year + 1, "EventId": 3 * year + contract % 3}
    rows |= {"SummaryId": contract, "Loss": rng.lognormal(size=len(year))}
    parts = [pd.DataFrame(rows | {"SampleId": 1 + i}) for i in range(samples)]
    return read_loss_table(pd.concat(parts), years=400, samples=samples)


def both_limits(table):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(table.contracts, bounds=(0, 1))
    m.size = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    for name, limit in ("aggregate", 4), ("occurrence", 3):
        losses = getattr(table, name)()
        block = CVaRConstraint(
            positions=m.x, losses=losses, confidence=0.9, limit=limit
        )
        m.add_component(name, block)
    return m


@pytest.mark.parametrize("shuffle", [True, False])
def test_a_year_goes_with_all_its_samples(shuffle):
    once, thrice = (
        cross_validate(both_limits(sampled_table(n)), shuffle=shuffle, progress=False)
        for n in (1, 3)
    )
    assert thrice.to_numpy() == close(once.to_numpy(), 1e-4)
    assert (once["new_risk"] > once["risk"]).all()


def test_a_table_with_samples_and_one_without_share_their_years():
    years = pd.RangeIndex(1, 401, name="year")
    yearly = pd.DataFrame(np.ones((400, 10)), years)[::-1]
    sampled = pd.DataFrame(np.ones((1200, 10)), sampled_table(3).aggregate().index)
    one, three = folds_of({"profits": yearly}, {"profits": sampled})
    assert np.repeat(one[::-1], 3).tolist() == three.tolist()


def largest_order(scenarios=40):
    m = newsvendor(dict(enumerate(np.linspace(1, 9, scenarios))))
    m.size = pyo.Objective(expr=m.order, sense=pyo.maximize)
    return m


def with_recourse():
    m = largest_order()
    losses = [m.order + 2 * late for late in m.late.values()]
    m.risk = CVaRConstraint(losses=losses, confidence=0.5, limit=1)
    return m


def with_recourse_in_a_matrix():
    m = largest_order()
    losses = np.column_stack([np.ones(40), 2 * np.eye(40)])
    positions = [m.order, *m.late.values()]
    m.risk = CVaRConstraint(positions=positions, losses=losses, confidence=0.5, limit=1)
    return m


def with_branches():
    m, prices = largest_order(3), np.linspace(1, 3, 30)
    losses = [m.order + price * late for late in m.late.values() for price in prices]
    m.risk = CVaRConstraint(losses=losses, confidence=0.5, limit=1)
    return m


def reformulated():
    m = BOOK.model()
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    return m


def drawdowns(paths):
    m = BOOK.bare()
    m.risk = CDaRConstraint(
        positions=m.x, profits=BOOK.profits, paths=paths, confidence=0.5, limit=1
    )
    return m


def with_three_stresses():
    m = BOOK.model()
    m.stress = BOOK.block(m, profits=BOOK.profits[:3], limit=1)
    return m


@pytest.mark.parametrize("tool", [cross_validate, calibrate])
@pytest.mark.parametrize(
    "build, message",
    [
        (with_recourse, "scenarios of risk have recourse variables"),
        (with_recourse_in_a_matrix, "recourse"),
        (with_branches, "recourse"),
        (reformulated, "risk has been reformulated"),
        (BOOK.by_hand, "no active block"),
        (lambda: drawdowns(PATHS // 6), "paths of risk can be split into at most 5"),
        (with_three_stresses, "scenarios of stress can be split into at most 3"),
    ],
)
def test_no_honest_split(tool, build, message):
    with pytest.raises(InputError, match=message):
        tool(build())


def test_one_path_is_held_out_in_stretches():
    m = drawdowns(None)
    with pytest.warns(UserWarning, match="Too few scenarios"):
        assert new_risks(m, folds=3) == new_risks(m, folds=3, shuffle=False)
    with pytest.raises(InputError, match=r"one path.*shuffle=False"):
        new_risks(m, shuffle=True)


def test_a_window_within_one_fold_is_refused():
    m = BOOK.model(profits=FRAME)
    m.crisis = BOOK.block(m, profits=FRAME[40:50], limit=1)
    with pytest.raises(InputError, match="crisis fall into one fold"):
        new_risks(m, shuffle=False)


def test_rare_losses_as_expressions_are_no_recourse():
    rng = np.random.default_rng(0)
    losses = rng.lognormal(size=(300, 12)) * (rng.random((300, 12)) < 0.15)
    m = BOOK.model(losses=losses, limit=9)
    expected = new_risks(m)
    m.del_component(m.risk)
    m.risk = CVaRConstraint(
        losses=[dot(row, m.x) for row in losses], confidence=0.9, limit=9
    )
    assert new_risks(m) == close(expected)


@pytest.mark.parametrize("kind", [CVaRConstraint, VaRConstraint])
def test_a_short_tail(kind):
    m = BOOK.bare()
    m.risk = kind(positions=m.x, profits=BOOK.profits, confidence=0.98, limit=9)
    with pytest.warns(UserWarning, match=r"tail of risk \(scenarios: 6\)") as caught:
        new_risks(m)
    assert caught[0].filename == __file__


def test_a_tail_is_counted_in_what_is_independent():
    chances = np.append(np.full(297, 0.91 / 297), [0.03] * 3)
    m = single(np.arange(300), (0, 1), confidence=0.9, limit=999, probabilities=chances)
    with pytest.warns(UserWarning, match=r"\(scenarios: 4\)"):
        new_risks(m)
    m = drawdowns(PATHS // 3)
    with pytest.warns(UserWarning, match=r"\(paths: \d\)"):
        new_risks(m)
    with pytest.warns(UserWarning, match=r"\(drawdowns: \d\)"):
        new_risks(drawdowns(None), shuffle=False)


@pytest.mark.parametrize("premium", [0, 1])
def test_years_without_a_loss_and_capped_losses_are_no_copies(premium):
    rng = np.random.default_rng(0)
    losses = np.minimum(rng.pareto(1.5, 2000), 4) * (rng.random(2000) < 0.3)
    m = single(losses - premium, (0, 1), return_period=50, limit=9)
    assert new_risks(m) == close([4 - premium])


def test_rows_that_a_lazy_frame_moves_about_keep_their_folds():
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    book, rng = long_only(300, 12), np.random.default_rng(0)
    parts = np.split(book.profits, 3)
    moving = dask.delayed(lambda: np.vstack([rng.permutation(p) for p in parts]))()
    m = book.model(profits=da.from_delayed(moving, (300, 12), float).rechunk((100, -1)))
    expected = new_risks(book.model(), folds=3, shuffle=False)
    assert new_risks(m, folds=3, shuffle=False) == close(expected)
