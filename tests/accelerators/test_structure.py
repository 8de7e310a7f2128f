"""The work of a solve follows the model's structure. Nothing here is timed."""

import threading
import time
from unittest.mock import patch

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from books import book_on, only
from models import attempt, close, long_only
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.models import portfolios, recourse, treaties
from benchmarks.models.scenarios import one_factor_losses
from benchmarks.strategies import logged_strategies
from pyomo_cvarcut import CVaRConstraint, solve
from pyomo_cvarcut._algorithms.interior.schur import SchurComplement
from pyomo_cvarcut._backends.highs.backend import HighsBackend
from pyomo_cvarcut._risk.worst_scenarios import largest


def by_reformulation(m):
    plain = pyo.TransformationFactory("cvarcut.reformulate").create_using(m)
    pyo.SolverFactory("appsi_highs").solve(plain)
    return next(plain.component_data_objects(pyo.Objective))()


@pytest.mark.parametrize(
    "build",
    [
        lambda: portfolios.gross_exposure(600, 80, 0),
        lambda: portfolios.trading_costs(600, 80, 0, share=0.8, tiers=3),
        lambda: portfolios.periods(300, 30, 0, count=3),
    ],
    ids=["absolute values", "tiered costs", "periods"],
)
def test_the_guess_is_dense_in_the_positions_alone(build):
    m, sizes, factorise = build(), [], SchurComplement.factorise

    def spy(matrix, *weights):
        sizes.append(matrix.dense_size)
        return factorise(matrix, *weights)

    with patch.object(SchurComplement, "factorise", spy):
        result = solve(m, verify=True, _tuning=only("interior point"))
    assert max(sizes) <= len(m.x) + 65
    assert (result.history["phase"] == "finish").sum() <= 3
    assert result.objective == close(by_reformulation(m))
    assert result.certificate.gap < 1e-6


@pytest.mark.parametrize(
    "build",
    [
        lambda: recourse.liabilities(8, 6, 0, branches=6),
        lambda: portfolios.plain(30, 600, 0),
    ],
    ids=["tree", "wide"],
)
def test_where_the_reformulation_is_cheap_there_is_no_guess(build):
    m = build()
    with logged_strategies(only_started=False) as tried:
        result = solve(m)
    assert "interior point" not in tried
    assert result.iterations < 15 and result.objective == close(by_reformulation(m))


def test_many_sparse_limits_get_bands_without_a_guess():
    """One zone that is far off says nothing of the others, and a guess takes 10 s."""
    m = treaties.by_peril(100_000, 1000, 0, zones=40)
    with logged_strategies() as taken:
        assert solve(m).status == "optimal"
    assert "wide band" in taken and "interior point" not in taken


def test_slack_limits_stay_without_cuts_or_a_band():
    book = book_on(one_factor_losses(3_000, 30))
    alone, m = solve(book.model()), book.model()
    m.slack = CVaRConstraint(
        range(10), positions=m.x, profits=book.profits, confidence=0.9, limit=1e3
    )
    result = solve(m)
    assert result.objective == close(alone.objective)
    assert not any(len(block.cuts) for block in m.slack.values())


@pytest.mark.parametrize("seed", range(20))
def test_selection_among_ties(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([10, 2_000, 50_000]))
    values = rng.normal(size=size) * (rng.random(size) < rng.choice([0.001, 0.02, 1]))
    values = [values, np.sort(values), np.tile(values[:4], size)[:size], -abs(values)][
        seed % 4
    ]
    for count in (1, size // 100 + 1, size // 3, size):
        places = largest(values, count)
        assert len(set(places)) == count
        assert np.array_equal(np.sort(values[places]), np.sort(values)[-count:])


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("share", [0.01, 0.3])
def test_scenarios_without_a_loss_still_fill_the_tail(share, is_weighted):
    rng = np.random.default_rng(0)
    losses = rng.normal(0.5, 1, (2_000, 6)) * (rng.random((2_000, 1)) < share)
    chances = rng.dirichlet(np.ones(2_000)) if is_weighted else None
    book = long_only(10, 6)
    book.lower, book.limit = -1, 0.1 * share
    risk = oracle.Risk(losses, {0.1: 1}, book.limit, probabilities=chances)
    m = book.model(losses=sparse.csr_array(losses), probabilities=chances)
    book.limit = risk.limit = m.cap.value = 1.1 * risk.value(np.full(6, 1 / 6))
    result = solve(m, verify=True)
    assert result.objective == close(book.optimum(risk).objective)
    assert m.risk.cvar() == close(book.limit) and result.certificate.gap < 1e-6


def test_blas_runs_on_one_thread_during_a_solve_and_is_then_restored():
    def counts():
        return {
            lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"
        }

    seen, book = [], long_only(150_000, 10)
    with threadpool_limits(2, "blas"):
        before = counts()
        result = solve(book.model(), callback=lambda progress: seen.append(counts()))
        assert counts() == before and seen[0] == {1}
    assert result.objective == solve(book.model()).objective


def test_tee_shows_life_during_a_long_step(capsys):
    solve_master, printed = HighsBackend.solve, []

    def until_it_shows(backend, *arguments, **keywords):
        for _ in range(2_000):
            printed.append(capsys.readouterr().out)
            if "solving the master (" in "".join(printed):
                break
            time.sleep(0.01)
        return solve_master(backend, *arguments, **keywords)

    with patch.object(HighsBackend, "solve", until_it_shows):
        solve(long_only().model(), tee=True)
    assert "solving the master (" in "".join(printed)
    assert not [t for t in threading.enumerate() if "heartbeat" in t.name]


def test_the_time_limit_ends_a_lazy_pass_midway(monkeypatch):
    """Each of its 100 chunks takes 1,000 s by the clock."""
    import dask
    import dask.array as da

    book, reads, real = long_only(2_000, 4), [], time.monotonic
    lazy = da.from_array(book.profits, (20, -1)).map_blocks(
        lambda chunk: reads.append(1) or chunk, meta=np.empty((0, 0))
    )
    with dask.config.set(scheduler="sync"):
        m = book.model(profits=lazy)
        reads.clear()
        monkeypatch.setattr(time, "monotonic", lambda: real() + 1000 * len(reads))
        result = attempt(m, time_limit=20_500)
    assert result.status == "time_limit" and result.seconds < 60_000
