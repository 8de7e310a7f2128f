"""Independent solves in threads and in worker processes."""

import gc
import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from models import cardinality, close, long_only, need

from pyomo_cvarcut import frontier, solve

BOOKS = [long_only(60, 4, seed) for seed in range(4)]


def linear(book, **keywords):
    return solve(book.model(), **keywords).objective


def integer(book):
    return solve(cardinality(book, 4)[0], method="paper").objective


def watched(book):
    return solve(book.model(), callback=lambda progress: None, verify=True).objective


def traced(book):
    m = book.model()
    return frontier(m, m.risk, limits=[book.limit], progress=False).table["objective"][
        0
    ]


def lazy(book):
    import dask.array

    return solve(book.model(profits=dask.array.from_array(book.profits, 30))).objective


@pytest.mark.parametrize("job", [linear, integer, watched, traced, lazy])
def test_threads(job):
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(job, 4 * BOOKS, timeout=120))
    assert found == close(4 * [book.best() for book in BOOKS], 2e-4)
    assert gc.isenabled()


@pytest.mark.parametrize("solver", ["highs", "scip_direct", "gurobi_direct", "glpk"])
def test_threads_on_other_solvers(solver):
    need(solver)
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda book: linear(book, solver=solver), BOOKS, timeout=120)
        assert list(found) == close([book.best() for book in BOOKS])


def test_threads_lose_nothing_that_they_print(capfd):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda book: linear(book, tee=True), 10 * BOOKS))
    assert capfd.readouterr().out.count("Every limit holds") == 40


WORKERS = """
import multiprocessing, sys
import test_side_by_side as t
t.linear(t.BOOKS[0], solver_options={"threads": 3})
t.lazy(t.BOOKS[0])
with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
    for job in (t.linear, t.integer, t.lazy):
        print(*pool.map_async(job, t.BOOKS[:2]).get(60))
print(*map(t.integer, t.BOOKS[:2]))
"""


@pytest.mark.parametrize("how", ["fork", "spawn"])
def test_workers_of_a_process_that_has_solved(how):
    if how not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {how} here")
    folders = [str(Path(__file__).parents[depth]) for depth in (0, 1, 2)]
    script = f"import sys; sys.path += {folders!r}" + WORKERS
    printed = subprocess.check_output([sys.executable, "-c", script, how], timeout=200)
    expected = 4 * [book.best() for book in BOOKS[:2]]
    assert list(map(float, printed.split())) == close(expected, 2e-4)
