import numpy as np
import pyomo.environ as pyo
import pytest
from books import book_on, only
from models import values

from benchmarks.models.scenarios import one_factor_losses
from benchmarks.strategies import logged_strategies
from pyomo_cvarcut import solve

BASE = one_factor_losses(1_500, 30)
NOISE = np.random.default_rng(3).normal(size=BASE.shape)
GAIN = -BASE.mean(axis=0)
BOOKS = {
    "long-short": book_on(BASE),
    "two-valued": book_on(np.where(BASE > 1.5, 1.0, -0.1), share=0.97),
    "capped": book_on(BASE.clip(None, 1.5), share=0.95),
    "zero rows": book_on(BASE * (NOISE[:, :1] > 1.2), gain=GAIN),
    "fewer losses than the tail": book_on(abs(BASE) * (NOISE[:, :1] > 1.8), gain=GAIN),
    "repeated rows": book_on(np.repeat(BASE[:150], 10, axis=0)),
    "collinear": book_on(
        np.hstack([BASE[:, :20], BASE[:, :20] + 1e-7 * NOISE[:, :20]])
    ),
}


def solve_by(strategy, m):
    with logged_strategies() as taken:
        result = solve(m, verify=True, max_iterations=100, _tuning=only(strategy))
    assert taken == [strategy]
    return result


@pytest.mark.parametrize("book", BOOKS.values(), ids=BOOKS)
def test_each_is_exact_in_few_rounds(book):
    best = book.optimum().objective
    for strategy in "interior point", "wide band":
        result = solve_by(strategy, m := book.model())
        assert book.risk().value(values(m.x)) <= book.limit * (1 + 1e-6)
        assert result.objective == pytest.approx(best, rel=1e-5)
        assert result.certificate.gap < 1e-6
        assert result.history["phase"].iloc[-1] == "finish"


def test_a_good_guess_leaves_the_master_little_to_do():
    phases = solve_by("interior point", BOOKS["long-short"].model()).history["phase"]
    assert (phases == "finish").sum() <= 2


def test_a_quadratic_objective_ends_where_its_tangent_is_optimal():
    book = book_on(one_factor_losses(2_000, 60))
    m = book.model()
    m.gain.set_value(m.gain.expr - 0.05 * sum(x**2 for x in m.x.values()))
    result = solve_by("interior point", m)
    assert result.history["phase"].iloc[-1] == "finish"
    assert result.objective == pytest.approx(pyo.value(m.gain))
    book.gain = book.gain - 0.1 * values(m.x)
    assert book.gain @ values(m.x) == pytest.approx(book.optimum().objective, 1e-6)
