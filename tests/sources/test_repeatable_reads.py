"""Lazy data whose rows change, or change places, from one read to the next."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import assign, close, long_only, values
from sources.labelled import dd, pl, to_polars, xr

from pyomo_cvarcut import FactorScenarios, InputError, cvar, frontier, solve
from pyomo_cvarcut._data.lazy import chunk_jobs
from pyomo_cvarcut._data.storage.meter import Meter, metering

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

BOOK = long_only(600, 5)
PROFITS, BEST = BOOK.profits, BOOK.best()
NAMES = list("abcde")
FRAME = pd.DataFrame(PROFITS, [f"s{i:03}" for i in range(600)], NAMES)
CHANCES = np.random.default_rng(0).dirichlet(np.full(600, 3))
EVEN = np.full(5, 0.2)


def computed(read, shape=PROFITS.shape):
    """An array in three chunks, which calls ``read`` each time it is computed."""
    return da.from_delayed(dask.delayed(read)(), shape, float).rechunk((200, -1))


def within_chunks():
    rng = np.random.default_rng(0)
    parts = np.split(PROFITS, 3)
    return computed(lambda: np.vstack([rng.permutation(part) for part in parts]))


def across_chunks():
    rng = np.random.default_rng(0)
    return computed(lambda: rng.permutation(PROFITS))


def across_partitions():
    """Even the sizes of the partitions vary."""
    rng = np.random.default_rng(0)

    def split():
        frame, cut = FRAME.sample(frac=1, random_state=rng), rng.integers(600)
        return frame[:cut], frame[cut:]

    parts = dask.delayed(split, nout=2)()
    return dd.from_delayed(list(parts), meta=FRAME[:0], verify_meta=False)


def unseeded():
    rng = np.random.default_rng(0)
    return computed(lambda: PROFITS + rng.normal(0, 1e-4, PROFITS.shape))


def even_book(profits, **keywords):
    m = BOOK.model(NAMES, profits=profits, **keywords)
    assign(m.x, EVEN)
    return m


def reformulated(m):
    return solve(pyo.TransformationFactory("cvarcut.reformulate").create_using(m))


def separated(m):
    assign(m.x, 5 * EVEN)
    (row,) = m.risk.separate()
    return pyo.value(row.body)


USES = {
    "solve": lambda m: solve(m, verify=True).objective,
    "paper": lambda m: solve(m, method="paper").objective,
    "no memory": lambda m: solve(m, working_memory=0).objective,
    "callback": lambda m: solve(m, callback=lambda _: None).objective,
    "frontier": lambda m: (
        frontier(m, m.risk, points=3, progress=False).table["objective"].tolist()
    ),
    "contributions": lambda m: m.risk.contributions().tolist(),
    "separate": separated,
    "reformulate": lambda m: reformulated(m).objective,
    "cvar": lambda m: m.risk.cvar(),
    "tail": lambda m: m.risk.tail()["loss"].tolist(),
}
ONE_READ = ["cvar", "tail"]


def right(use):
    return close(USES[use](even_book(PROFITS)))


@pytest.mark.parametrize("use", USES)
def test_rows_that_move_within_their_chunks_are_put_back(use):
    assert USES[use](even_book(within_chunks())) == right(use)


def test_points_of_a_frontier_share_one_order_with_their_callbacks():
    m = even_book(within_chunks())
    with metering(Meter()):
        found = frontier(m, m.risk, points=3, progress=False, callback=lambda _: None)
    assert found.table["objective"].tolist() == right("frontier")


def test_factors_that_move_within_their_chunks():
    m = BOOK.model(profits=FactorScenarios(within_chunks(), np.eye(5)))
    assert solve(m).objective == close(BEST)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("make", [across_chunks, across_partitions])
def test_rows_that_move_further_are_right_or_refused(make, use):
    if use in ONE_READ or (use == "reformulate" and make is across_chunks):
        assert USES[use](even_book(make())) == right(use)
        return
    with pytest.raises(InputError, match=r"persist\(\)"):
        USES[use](even_book(make()))
    assert USES[use](even_book(make().persist())) == right(use)


def test_a_refused_solve_leaves_the_values():
    m = even_book(across_chunks())
    with pytest.raises(InputError, match="same order"):
        solve(m)
    assert values(m.x).tolist() == EVEN.tolist()


@pytest.mark.parametrize("use", USES)
def test_unseeded_numbers_are_refused(use):
    with pytest.raises(InputError, match=r"no seed.*persist\(\)"):
        USES[use](even_book(unseeded()))


def test_one_small_column_is_watched_beside_large_ones():
    rng = np.random.default_rng(0)
    lazy = computed(lambda: np.c_[1e6 * PROFITS[:, :4], rng.normal(1e3, 1e-3, 600)])
    with pytest.raises(InputError, match="no seed"):
        even_book(lazy).risk.cvar()


@pytest.mark.parametrize("use", ["solve", "cvar", "reformulate"])
@pytest.mark.parametrize("keyword", ["probabilities", "offset"])
@pytest.mark.parametrize("make", [within_chunks, across_partitions, unseeded])
def test_paired_rows_may_not_move(make, keyword, use):
    with pytest.raises(InputError, match=r"paired.*sorted.*persist\(\)"):
        USES[use](even_book(make(), **{keyword: CHANCES}))


def test_equal_probabilities_pair_with_any_order():
    m = even_book(across_chunks(), probabilities=np.full(600, 1 / 600))
    assert m.risk.cvar() == right("cvar")


def test_persisted_rows_are_paired_by_label():
    chances = pd.Series(CHANCES, FRAME.index)
    m = even_book(across_partitions().persist(), probabilities=chances)
    assert solve(m).objective == close(BOOK.best(probabilities=CHANCES))


def test_labels_follow_their_rows():
    m = even_book(across_partitions())
    losses = m.risk.scenario_losses()
    assert losses[FRAME.index].tolist() == close(list(-PROFITS @ EVEN))
    assert m.risk.tail().index[0] == losses.idxmax()


def test_labels_that_stay_behind_are_refused():
    array = xr.DataArray(within_chunks(), {"i": FRAME.index}, ("i", "j"))
    with pytest.raises(InputError, match="their labels did not"):
        even_book(array).risk.tail()


def test_loadings_may_not_move():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="factors"):
        FactorScenarios(PROFITS, computed(lambda: rng.permutation(np.eye(5)), (5, 5)))


def test_lazy_vector_may_move_only_with_its_labels():
    losses = across_partitions()["a"]
    chances = pd.Series(CHANCES, FRAME.index)
    expected = oracle.tail_mean(FRAME["a"], {0.1: 1}, CHANCES)
    assert cvar(losses, confidence=0.9, probabilities=chances) == close(expected)
    assert cvar(losses, confidence=0) == close(FRAME["a"].mean())
    with pytest.raises(InputError, match="losses has other values, or another order"):
        cvar(losses, confidence=0.9, probabilities=CHANCES)
    with pytest.raises(InputError, match="offset has other values, or another order"):
        even_book(PROFITS, offset=losses)


@pytest.mark.parametrize("step", ["merge", "shuffle", "groupby"])
def test_dasks_own_shuffles(step):
    table = FRAME.reset_index(drop=True).assign(key=range(600))
    lazy = dd.from_pandas(table, 3)
    if step == "merge":
        left, right = lazy[["key", "a", "b"]], lazy[["key", "c", "d", "e"]]
        lazy = left.merge(right.repartition(npartitions=2), on="key", broadcast=False)
    elif step == "shuffle":
        lazy = lazy.shuffle("key")
    else:
        lazy = lazy.groupby("key").sum(split_out=2).reset_index()
    assert solve(even_book(lazy[NAMES])).objective == close(BEST)
    m = even_book(lazy.sort_values("key")[NAMES], probabilities=CHANCES)
    assert m.risk.cvar() == close(BOOK.risk(probabilities=CHANCES).value(EVEN))
    for mended in (lazy.set_index("key"), lazy.persist()):
        m = even_book(mended[NAMES], offset=mended["a"])
        assert m.risk.cvar() == close(BOOK.risk(offsets=-PROFITS[:, 0]).value(EVEN))


def test_shuffled_frame_is_not_paired_by_place_even_if_its_order_holds():
    table = FRAME.assign(key=range(600), p=CHANCES)
    lazy = dd.from_pandas(table, 3).shuffle("key", shuffle_method="disk")
    risk = close(BOOK.risk(probabilities=CHANCES).value(EVEN))
    with dask.config.set(scheduler="sync"):
        with pytest.raises(InputError, match="cannot stay paired"):
            even_book(lazy[NAMES], probabilities=CHANCES).risk.cvar()
        with pytest.raises(InputError, match="another order"):
            even_book(PROFITS, probabilities=lazy["p"])
        assert even_book(FRAME, probabilities=lazy["p"]).risk.cvar() == risk
        unlabelled = lazy.reset_index(drop=True)
        for mended in (unlabelled.persist(), lazy.set_index("key")):
            m = even_book(mended[NAMES], probabilities=mended["p"])
            assert m.risk.cvar() == risk


def test_lazy_frame_that_is_shuffled(monkeypatch):
    monkeypatch.setattr(chunk_jobs, "STREAMED_CELLS", 1000)
    lazy = to_polars(FRAME).lazy().sort(pl.int_range(pl.len()).shuffle())
    assert even_book(lazy).risk.cvar() == right("cvar")
    with pytest.raises(InputError, match=r"collect\(\)"):
        solve(even_book(lazy))
    assert solve(even_book(lazy.collect())).objective == close(BEST)


@pytest.mark.parametrize("kind, error", [("f8", 1e-13), ("f4", 1e-7)])
@pytest.mark.parametrize(
    "keywords", [{}, {"probabilities": CHANCES}], ids=["", "paired"]
)
def test_rounding_is_no_change(kind, error, keywords):
    rng, steady = np.random.default_rng(0), computed(lambda: PROFITS)
    noisy = computed(lambda: (PROFITS * rng.normal(1, error, (600, 5))).astype(kind))
    found, expected = (solve(even_book(a, **keywords)) for a in (noisy, steady))
    assert (found.objective, found.passes) == (
        close(expected.objective),
        expected.passes,
    )


@pytest.mark.parametrize("clear", [False, True])
@pytest.mark.parametrize(
    "keywords", [{}, {"probabilities": CHANCES}], ids=["", "paired"]
)
def test_rewritten_file_gives_the_new_answer(clear, keywords, tmp_path):
    np.save(path := tmp_path / "profits.npy", PROFITS)
    m = even_book(computed(lambda: np.load(path)), **keywords)
    solve(m)
    np.save(path, 0.8 * PROFITS)
    if clear:
        m.risk.cuts.clear()
    assert solve(m).objective == close(BOOK.best(losses=-0.8 * PROFITS, **keywords))
    np.save(path, PROFITS[:-1])
    with pytest.raises(InputError, match="now have 599 rows"):
        solve(m)


def test_rewritten_frame_with_other_labels():
    store = [FRAME]
    part = dask.delayed(lambda: store[0])()
    lazy = dd.from_delayed([part], meta=FRAME[:0], verify_meta=False)
    by_place = even_book(lazy, probabilities=CHANCES)
    by_label = even_book(lazy, probabilities=pd.Series(CHANCES, FRAME.index))
    before = by_place.risk.cvar()
    store[0] = 2 * FRAME.rename(str.upper)[NAMES[::-1]]
    assert by_place.risk.cvar() == close(2 * before)
    assert by_place.risk.scenario_losses().index[0] == "S000"
    with pytest.raises(InputError, match="other labels"):
        by_label.risk.cvar()


def test_pickle_without_imprints():
    m = BOOK.model(profits=da.from_array(PROFITS, (200, -1)), probabilities=CHANCES)
    del m.risk._state.definition.table.source._baseline
    best = BOOK.best(probabilities=CHANCES)
    assert solve(pickle.loads(pickle.dumps(m))).objective == close(best)
