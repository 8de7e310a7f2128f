"""Matrices that lie in memory column by column, as those of DataFrames do."""

import numpy as np
import pandas as pd
import pytest
from models import close

from benchmarks.models.positions import holdings
from benchmarks.models.scenarios import market
from pyomo_cvarcut import CVaRConstraint, InputError, cvar, solve
from pyomo_cvarcut._data.storage.dense import ColumnScenarios, DenseScenarios

HEIGHT, WIDTH = 60_001, 20
RETURNS = market(HEIGHT, WIDTH, np.random.default_rng(0))
SOURCES = {
    "one block": lambda: DenseScenarios(np.asfortranarray(RETURNS)),
    "part of a block": lambda: DenseScenarios(
        np.asfortranarray(np.vstack([RETURNS, RETURNS[:9]]))[:HEIGHT]
    ),
    "columns": lambda: ColumnScenarios([column.copy() for column in RETURNS.T]),
    "columns with strides": lambda: ColumnScenarios(list(RETURNS.T)),
}


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("held", [0, 3, WIDTH])
def test_products(kind, held):
    x = np.zeros(WIDTH)
    x[:held] = np.random.default_rng(1).normal(size=held)
    np.testing.assert_allclose(SOURCES[kind]().product(x), RETURNS @ x, atol=1e-14)


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("count", [5, 5000])
def test_rows_cells_and_sums(kind, count):
    source, rng = SOURCES[kind](), np.random.default_rng(2)
    rows, weights, columns = rng.choice(HEIGHT, count), rng.random(count), [7, 2]
    assert np.array_equal(source.rows(rows), RETURNS[rows])
    assert np.array_equal(source.cells_at(rows, columns), RETURNS[rows][:, columns])
    total = source.weighted_sum(rows, weights)
    np.testing.assert_allclose(total, weights @ RETURNS[rows], atol=1e-11)


def book(profits):
    m = holdings(RETURNS.mean(axis=0), 0, 1, budget=1)
    limit = cvar(-RETURNS.mean(axis=1), confidence=0.95)
    m.risk = CVaRConstraint(
        positions=m.x, profits=profits, confidence=0.95, limit=limit
    )
    return m


def test_the_optimum_is_that_of_an_array():
    expected = solve(book(RETURNS)).objective
    assert solve(book(pd.DataFrame(RETURNS))).objective == close(expected)


def test_a_gap_in_the_tail_is_seen_in_a_column_that_is_not_held():
    m = book(returns := np.asfortranarray(RETURNS))
    first = RETURNS.mean(axis=0).argmax()
    worst = next(j for j in RETURNS[:, first].argsort() if j % 3)  # Not in the sample.
    returns[worst, RETURNS.mean(axis=0).argmin()] = np.nan
    with pytest.raises(InputError, match="not finite"):
        solve(m)
