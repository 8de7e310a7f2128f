from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from books import Book, market

from pyomo_cvarcut import solve
from pyomo_cvarcut._engine.finish.guess.guesser import Guesser
from pyomo_cvarcut._engine.finish.pace import Pace

BASE = market(1_500, 30)
NOISE = np.random.default_rng(3).normal(size=BASE.shape)
GAIN = -BASE.mean(axis=0)
BOOKS = {
    "long-short": Book(BASE),
    "two-valued": Book(np.where(BASE > 1.5, 1.0, -0.1), share=0.97),
    "capped": Book(BASE.clip(None, 1.5), share=0.95),
    "zero rows": Book(BASE * (NOISE[:, :1] > 1.2), gain=GAIN),
    "fewer losses than the tail": Book(abs(BASE) * (NOISE[:, :1] > 1.8), gain=GAIN),
    "repeated rows": Book(np.repeat(BASE[:150], 10, axis=0)),
    "collinear": Book(np.hstack([BASE[:, :20], BASE[:, :20] + 1e-7 * NOISE[:, :20]])),
}


@pytest.fixture(autouse=True)
def always_guess():
    """On books this small, the simplex method would be chosen."""
    with (
        patch("pyomo_cvarcut._engine.cost_model.guess", return_value=1e-3),
        patch("pyomo_cvarcut._engine.finish.switch.SHARE_OF_FALLBACK", np.inf),
    ):
        yield


def solve_cold(book):
    book.model.risk.cuts.clear()
    return solve(book.model, verify=True, max_iterations=100)


@pytest.mark.parametrize("book", BOOKS.values(), ids=BOOKS)
def test_it_is_exact_in_few_rounds_with_or_without_a_guess(book):
    best, results = book.optimum().objective, [solve_cold(book)]
    with patch.object(Guesser, "guess", return_value=None):
        results.append(solve_cold(book))
    assert book.risk.value(book.positions()) <= book.risk.limit * (1 + 1e-6)
    for result in results:
        assert result.objective == pytest.approx(best, rel=1e-5)
        assert result.certificate.gap < 1e-6
        assert result.history["phase"].iloc[-1] == "finish"


def test_a_good_guess_leaves_the_master_little_to_do():
    phases = solve_cold(BOOKS["long-short"]).history["phase"]
    assert (phases == "finish").sum() <= 2


def test_a_quadratic_objective_ends_where_its_tangent_is_optimal():
    book = Book(market(2_000, 60))
    m = book.model
    m.profit.set_value(m.profit.expr - 0.05 * sum(x**2 for x in m.x.values()))
    result = solve(m)
    assert result.history["phase"].iloc[-1] == "finish"
    assert result.objective == pytest.approx(pyo.value(m.profit))
    book.gain = book.gain - 0.1 * book.positions()
    assert book.gain @ book.positions() == pytest.approx(book.optimum().objective, 1e-6)


def rounds_until_too_slow(factor, finish_cost):
    """Rounds that cost 1 each and multiply the violation by the factor."""
    pace = Pace(tolerance=1e-6)
    for number in range(1, 1_000):
        if factor**number <= 1e-6:
            return None
        if pace.is_too_slow(factor**number, 1.0, finish_cost):
            return number


def test_quick_cuts_carry_on():
    assert rounds_until_too_slow(0.5, finish_cost=100) is None


def test_slow_cuts_give_way_early():
    assert rounds_until_too_slow(0.99, finish_cost=100) < 10


def test_slow_cuts_carry_on_where_the_finish_would_be_slower():
    assert rounds_until_too_slow(0.9, finish_cost=10_000) is None
