"""What a solve keeps for the next saves rounds, and never shows in the answer."""

import gc
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from models import allocations, attempt, close, dot, long_only, long_short, values

from benchmarks.strategies import logged_strategies
from pyomo_cvarcut import frontier, solve
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._backends.highs.backend import HighsBackend


@pytest.mark.parametrize("book", [long_only(), long_short()], ids=["cuts", "bands"])
def test_small_changes_take_fewer_rounds_than_from_cold(book):
    m = book.model()
    m.weight = pyo.Param(initialize=1, mutable=True)
    m.rule = pyo.Constraint(expr=m.weight * m.x[5] + m.x[4] <= 0.3)
    cold = solve(m)
    book = replace(book, limit=1.001 * book.limit, gain=book.gain + 1e-7, upper=0.45)
    m.cap, m.weight = book.limit, 1.01
    m.x.setub(book.upper)
    m.gain.set_value(dot(book.gain, m.x))
    result = solve(m, verify=True)
    row = np.eye(book.width)[4] + 1.01 * np.eye(book.width)[5]
    assert result.objective == close(book.optimum(rows=[(-np.inf, row, 0.3)]).objective)
    assert result.certificate.gap < 1e-6 and result.iterations < cold.iterations


@pytest.mark.parametrize("growth", [1.001, 1.3])
def test_a_tail_that_is_taken_as_steady_gives_the_optimum_even_if_it_moves(growth):
    book = long_short()
    solve(m := book.model())
    book = replace(book, limit=growth * book.limit)
    m.cap = book.limit
    with logged_strategies() as taken:
        result = solve(m, _tuning=Tuning(steady_tail_share=np.inf))
    assert taken[0] == "wide band"
    assert result.objective == close(book.optimum().objective)


def test_solver_options_hold_for_their_own_solve_alone():
    book = long_only()
    m = book.model()
    solve(m)
    m.risk.set_scenarios(profits=book.profits[1:])
    m.extra = pyo.Constraint(expr=m.x[0] <= 0.9)
    solve(m)
    frontier(m, m.risk, points=3, progress=False)
    m.risk.set_scenarios(profits=book.profits[9:])
    options = {"simplex_iteration_limit": 0, "presolve": "off"}
    assert attempt(m, solver_options=options).status == "iteration_limit"
    assert solve(m).status == "optimal"


def test_an_edit_in_place_of_any_one_row_of_the_band_is_noticed():
    book = long_short(300, 20)
    m = book.model()
    for rank in range(20, 45, 4):
        solve(m)
        book.profits[np.argsort(book.profits @ values(m.x))[rank]] *= -1
        assert solve(m).objective == close(book.best())


def test_blocks_that_change_places_do_not_inherit_each_others_rows():
    first, second = long_short(300, 12), long_short(300, 12, seed=1)
    m = first.model()
    m.other = second.block(m)
    m.other.deactivate()
    solve(m)
    for _ in range(2):
        m.risk.deactivate(), m.other.activate()
        risk = second.risk(limit=first.limit)
        assert solve(m).objective == close(first.optimum(risk).objective)
        m.risk.activate(), m.other.deactivate()
        assert solve(m).objective == close(first.best())


def test_a_solve_that_is_cut_off_leaves_nothing_half_changed():
    book = long_short()
    m = book.model()
    solve(m)
    m.cap = book.limit = 1.2 * book.limit
    with patch.object(HighsBackend, "_set_cost", side_effect=KeyboardInterrupt):
        assert attempt(m).status == "interrupted"
    assert solve(m).objective == close(book.best())


def test_solves_of_one_model_may_move_between_threads():
    book = long_short(300, 12)
    m = book.model()
    for factor in (1, 1.01, 1.3, 0.95):
        m.cap = factor * book.limit
        with ThreadPoolExecutor(1) as pool:
            found = pool.submit(solve, m).result()
        assert found.objective == close(book.best(limit=factor * book.limit))


def test_memory_stays_flat():
    book, rng = long_short(1000, 8), np.random.default_rng(0)
    m = book.model()

    def solve_often(count):
        for i in range(count):
            m.cap = book.limit * rng.uniform(1.1, 1.3)
            if i % 3 == 0:
                m.risk.set_scenarios(profits=book.profits[rng.permutation(1000)])
            solve(m)
        gc.collect()

    with allocations():
        solve_often(30)
        early = tracemalloc.get_traced_memory()[0]
        solve_often(90)
        assert tracemalloc.get_traced_memory()[0] < early + 150_000
