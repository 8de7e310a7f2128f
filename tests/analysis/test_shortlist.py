"""A frontier's points are solved on the worst scenarios, and checked together."""

import numpy as np
import pytest
from models import close, long_only, long_short
from scipy import sparse

from pyomo_cvarcut import FactorScenarios, frontier
from pyomo_cvarcut._algorithms.tuning import Tuning


def lazy(matrix):
    return pytest.importorskip("dask.array").from_array(matrix, chunks=(700, -1))


def steady_tail():
    """One factor drives all losses, so the same scenarios are worst throughout."""
    book = long_only(2000, 6, tail=0.02)
    book.profits += 0.3 * np.random.default_rng(1).standard_t(3, (2000, 1))
    return book


ON_SMALL_MATRICES = Tuning(
    min_batched_pass_cost=0, min_working_set_cells=0, working_set_extra_scenarios=5
)


def trace(book, store=np.asarray, **keywords):
    """The frontier's table, checked against the oracle."""
    m = book.model(profits=store(book.profits))
    found = frontier(m, m.risk, progress=False, _tuning=ON_SMALL_MATRICES, **keywords)
    for (_, row), x in zip(
        found.table.iterrows(), found.positions.to_numpy(), strict=True
    ):
        if row["status"] == "optimal":
            assert row["risk"] == close(book.risk().value(x), 1e-9)
            assert row["risk"] <= row["limit"] * (1 + 1e-6)
            assert row["objective"] >= book.best(limit=row["limit"] * (1 + 1e-9)) - 1e-7
    return found.table


@pytest.mark.parametrize(
    "store",
    [np.asarray, sparse.csr_array, lazy, lambda a: FactorScenarios(a, np.eye(6))],
)
def test_each_point_holds_on_all_scenarios(store):
    table = trace(steady_tail(), store, points=10)
    assert set(table["status"]) == {"optimal"}


def test_points_that_fail_the_check_are_solved_again():
    table = trace(long_short(1500, 15, seed=2), points=8)
    assert set(table["status"]) == {"optimal"}


def test_limits_in_any_order_and_out_of_reach():
    book = steady_tail()
    least = book.least_risk()
    limits = least * np.array([1.004, 0.5, 1.001, 1.001, 2, 0.9999])
    table = trace(book, limits=limits)
    assert list(table["status"] == "optimal") == list(limits > least)


def test_a_callback_sees_each_point():
    seen = []
    table = trace(steady_tail(), points=4, callback=seen.append)
    for objective in table["objective"]:
        assert close(objective) in [progress.objective for progress in seen]
