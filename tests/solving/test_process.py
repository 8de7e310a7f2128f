"""A solve leaves the user's process as it found it."""

import itertools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyomo.environ as pyo
import pytest
from models import attempt, close, long_only, need
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.models.integers import market_split
from pyomo_cvarcut import solve

BOOK = long_only(60, 4)


def blas_threads():
    """SCS, which another test may have imported, brings a BLAS that has no threads."""
    threaded = (i for i in threadpool_info() if i.get("threading_layer") != "disabled")
    return {i["num_threads"] for i in threaded if i["user_api"] == "blas"}


def set_blas_threads(count):
    """With no context left open, since that would keep other threads from a say."""
    threadpool_limits(count, "blas")
    with threadpool_limits(None):
        pass


@pytest.fixture
def two_blas_threads():
    solve(BOOK.model())  # It loads SciPy's BLAS.
    before = max(blas_threads())
    set_blas_threads(2)
    yield
    set_blas_threads(before)


def test_blas_after_solves_that_overlap(two_blas_threads):
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))
    seen = []

    def first():
        solve(BOOK.model(), callback=lambda _: first_is_in.set() or wait(second_is_in))
        first_is_out.set()

    def second():
        wait(first_is_in)
        solve(BOOK.model(), callback=lambda _: second_is_in.set() or wait(first_is_out))

    def wait(event):
        assert event.wait(60)
        seen.append(blas_threads())

    with ThreadPoolExecutor(2) as pool:
        for job in [pool.submit(first), pool.submit(second)]:
            job.result()
        assert blas_threads() == {2}
    assert set().union(*seen) == {1}


def test_the_users_limits_work_after_a_solve_in_a_worker(two_blas_threads):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(solve, BOOK.model()).result()
        with threadpool_limits(1):
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_the_users_limit_holds_through_a_solve(two_blas_threads):
    with threadpool_limits(3, "blas"):
        solve(BOOK.model())
        assert blas_threads() == {3}
    assert blas_threads() == {2}


AFTER_THE_MAIN_THREAD = """
import sys, threading
sys.path += {folders!r}
import dask.array
from models import long_only
from pyomo_cvarcut import solve
book = long_only(120_000, 20)
models = book.model(), book.model(profits=dask.array.from_array(book.profits, 50_000))
def work():
    threading.main_thread().join()
    print(*(solve(m).objective for m in models))
threading.Thread(target=work).start()
"""


def test_a_thread_that_outlives_the_main_one():
    folders = [str(Path(__file__).parents[depth]) for depth in (1, 2)]
    script = AFTER_THE_MAIN_THREAD.format(folders=folders)
    printed = subprocess.check_output(
        [sys.executable, "-c", script],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "2"},
        timeout=200,
    )
    expected = solve(long_only(120_000, 20).model()).objective
    assert list(map(float, printed.split())) == close([expected] * 2)


def exact_split():
    m = pyo.ConcreteModel()
    misses = market_split(m, seed=0)
    m.split = pyo.Constraint(range(len(misses)), rule=lambda m, i: misses[i] == 0)
    return m


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "solver, error",
    [
        *itertools.product(["appsi_highs", "cbc"], [SystemExit, TimeoutError]),
        ("gurobi_direct", TimeoutError),  # On SystemExit it ends the process itself.
    ],
)
def test_what_a_signal_handler_raises_gets_out(solver, error, request):
    def handler(*_):
        raise error

    before = signal.signal(signal.SIGUSR1, handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGUSR1, before))
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGUSR1))
    m = exact_split()
    with pytest.raises(error):
        attempt(
            m,
            solver=need(solver),
            time_limit=60 if solver == "appsi_highs" else 2,
            callback=lambda progress: progress.iteration == 1 and timer.start(),
        )
    assert signal.getsignal(signal.SIGUSR1) is handler
    assert m.y[0].value is None
