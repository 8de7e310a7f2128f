"""A solve after an edit is right, and starts from what the last one learnt."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from models import METHODS, attempt, close, dot, long_only, long_short

from pyomo_cvarcut import solve

BOOK = long_only(100, 8)


@pytest.mark.parametrize(
    "book, method",
    [(BOOK, "auto"), (BOOK, "paper"), (long_short(200, 20), "auto")],
    ids=["long", "paper", "long-short"],
)
def test_a_series_of_edits(book, method):
    m, n = book.model(), book.width

    def check(**keywords):
        expected = book.optimum(**keywords).objective
        assert solve(m, method=method).objective == close(expected)

    check()
    for factor in (1.5, 0.8, 1.2):
        book = replace(book, limit=factor * book.limit)
        m.cap = book.limit
        check()
    m.x.setub(0.15)
    check(upper=0.15)
    m.x.setub(book.upper)
    m.x[0].fix(0.3)
    check(rows=[(0.3, np.eye(n)[0], 0.3)])
    m.x[0].unfix()
    m.extra = pyo.Constraint(expr=m.x[1] + m.x[2] >= 0.4)
    check(rows=[(0.4, np.eye(n)[1] + np.eye(n)[2], np.inf)])
    m.extra.deactivate()
    book = replace(book, gain=book.gain**2)
    m.gain.set_value(dot(book.gain, m.x))
    check()
    m.cap = -1
    assert attempt(m, method=method).status == "infeasible"
    m.cap = book.limit
    check()


@pytest.mark.parametrize("method", METHODS)
def test_params_within_the_block(method):
    m = BOOK.bare()
    m.level = pyo.Param(initialize=0.95, mutable=True)
    m.fee = pyo.Param(initialize=0, mutable=True)
    m.size = pyo.Param(initialize=1, mutable=True)
    m.chance = pyo.Param(range(100), initialize=1 / 100, mutable=True)
    m.risk = BOOK.block(
        m,
        positions=[m.size * x for x in m.x.values()],
        confidence=m.level,
        offset=-m.fee,
        probabilities=m.chance,
    )
    chances, same = np.random.default_rng(0).dirichlet(np.full(100, 5)), {}
    for param, value, change in [
        (m.level, 0.93, {"tails": {0.07: 1}}),
        (m.level, 0.8, {"tails": {0.2: 1}}),
        (m.fee, -0.002, {"offsets": -0.002}),
        (m.size, 0.8, {"losses": -0.8 * BOOK.profits}),
        (m.chance, dict(enumerate(chances)), {"probabilities": chances}),
    ]:
        param.store_values(value)
        same |= change
        assert solve(m, method=method).objective == close(BOOK.best(**same))


def test_matrix_edited_in_place():
    book = long_only()
    m = book.model()
    solve(m)
    book.profits *= 0.7
    assert solve(m).objective == close(book.best())


@pytest.mark.parametrize("book", [BOOK, long_short()], ids=["long", "long-short"])
def test_second_solve_is_warm_until_the_cuts_are_cleared(book):
    m = book.model()
    cold = solve(m).iterations
    assert solve(m).iterations <= 3 < cold
    m.cap = 1.01 * book.limit
    assert solve(m).iterations < cold
    m.cap = book.limit
    m.risk.cuts.clear()
    assert solve(m).iterations > cold / 2


def test_cuts_do_not_pile_up():
    m = BOOK.model()
    for factor in np.random.default_rng(0).uniform(0.9, 2, 15):
        m.cap = factor * BOOK.limit
        result = solve(m)
    assert len(m.risk.cuts) <= 3 * BOOK.width
    assert result.history["cuts"].iloc[0] <= 10 * BOOK.width
