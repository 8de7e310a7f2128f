"""d objective / d limit, against finite differences."""

from dataclasses import replace

import pyomo.environ as pyo
import pytest
from models import attempt, close, dot, long_only, long_short

from pyomo_cvarcut import InputError, solve

BOOK = long_only()


def slope(best, limit):
    step = 1e-6 * limit
    return (best(limit + step) - best(limit - step)) / (2 * step)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "book, method, phase",
    [
        (replace(BOOK, limit=3 * BOOK.limit), "auto", "cuts"),
        (BOOK, "paper", "cuts"),
        (long_short(300, 30), "auto", "finish"),
    ],
    ids=["cuts", "paper", "finish"],
)
def test_price_is_the_slope(book, method, phase, sense):
    m = book.model()
    m.gain.set_value(-1000 * sense * m.gain.expr + 7)
    m.gain.sense = sense
    expected = -1000 * sense * slope(lambda limit: book.best(limit=limit), book.limit)
    assert solve(m, method=method).history["phase"].iloc[-1] == phase
    assert m.risk.shadow_price() == close(expected, 1e-3)
    solve(m, method=method)
    assert m.risk.shadow_price() == close(expected, 1e-3)


def test_mix_with_an_offset():
    m = BOOK.model(return_period={5: 1, 20: 1}, offset=0.01)
    same = {"tails": {0.2: 1, 0.05: 1}, "offsets": -0.01}
    solve(m)
    expected = slope(lambda limit: BOOK.best(limit=limit, **same), BOOK.limit)
    assert m.risk.shadow_price() == close(expected, 1e-3)


def test_losses_as_expressions():
    m = BOOK.bare()
    m.risk = BOOK.block(m, positions=None, profits=[dot(p, m.x) for p in BOOK.profits])
    solve(m)
    expected = slope(lambda limit: BOOK.best(limit=limit), BOOK.limit)
    assert m.risk.shadow_price() == close(expected, 1e-3)


def test_each_block_has_its_own():
    m, other = BOOK.model(), long_only(150, seed=1)
    m.stress = other.block(m, limit=other.limit)
    m.spare = other.block(m, limit=1)
    solve(m)
    for block, book, rest in ((m.risk, BOOK, other), (m.stress, other, BOOK)):

        def best(limit, book=book, rest=rest):
            return BOOK.optimum(book.risk(limit=limit), rest.risk()).objective

        expected = slope(best, book.limit)
        assert block.shadow_price() == pytest.approx(expected, 1e-3, 1e-9)
    assert str(m.spare.shadow_price()) == "0.0"


def test_price_of_a_minimised_limit_is_its_cost():
    m = BOOK.bare()
    m.worst = pyo.Var()
    m.risk = BOOK.block(m, limit=m.worst)
    m.gain.set_value(-3 * m.worst)
    solve(m)
    assert m.risk.shadow_price() == close(3)


def test_says_why_there_is_none():
    m = BOOK.model()
    with pytest.raises(InputError, match="not been solved"):
        m.risk.shadow_price()
    solve(m)
    m.cap = 0
    attempt(m)
    with pytest.raises(InputError, match="status infeasible"):
        m.risk.shadow_price()


def test_no_old_price_for_a_block_that_sat_out_the_last_solve():
    m = BOOK.model()
    solve(m)
    m.risk.deactivate()
    solve(m)
    with pytest.raises(InputError, match="active"):
        m.risk.shadow_price()
