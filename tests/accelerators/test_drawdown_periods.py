"""Drawdown limits, solved on all periods by the interior-point method."""

import numpy as np
import oracle
import pytest
from books import book_on, scaled_problem
from models import values

from benchmarks.models.scenarios import one_factor_losses
from benchmarks.strategies import logged_strategies
from pyomo_cvarcut import CDaRConstraint, solve
from pyomo_cvarcut._algorithms.interior.drawdown_sum import DrawdownBlock, DrawdownSum
from pyomo_cvarcut._algorithms.tuning import Tuning

LOSSES = one_factor_losses(500, 40) - 0.1
ONE_PATH, MIXED_PATHS = np.zeros(500, int), np.arange(500) % 3


def under_drawdown(tails, paths, bounds=(-0.5, 0.5), beside_cvar=False):
    """The book, its model, and the oracle's risks with the drawdown first."""
    book = book_on(LOSSES, bounds, share=1.5)
    fall = oracle.LongDrawdown(LOSSES, tails, paths=paths)
    fall.probabilities = (1 / np.bincount(paths))[paths] / (paths.max() + 1)
    fall.limit = 0.5 * fall.value(book.even)
    m = book.model() if beside_cvar else book.bare()
    m.fall = CDaRConstraint(
        positions=m.x,
        losses=LOSSES,
        paths=paths,
        return_period={1 / tail: weight for tail, weight in tails.items()},
        limit=fall.limit,
    )
    return book, m, [fall, book.risk()][: 1 + beside_cvar]


def assert_optimal(book, m, risks, result):
    x, budget = values(m.x), (1, np.ones(40), 1)
    assert all(risk.value(x) <= risk.limit * (1 + 1e-6) for risk in risks)
    bounds = np.clip([book.lower, book.upper], -50, 50)
    best = oracle.minimise_near(x, np.inf, -book.gain, risks, *bounds, [budget], 0)
    assert result.objective == pytest.approx(-best.objective, rel=1e-5)


@pytest.mark.parametrize(
    "arguments",
    [
        ({0.05: 1}, ONE_PATH),
        ({0.05: 1}, MIXED_PATHS),
        ({0.2: 0.5, 0.02: 0.5}, ONE_PATH),
        ({1: 1}, MIXED_PATHS),
        ({1 / 500: 1}, ONE_PATH),
        ({0.05: 1}, ONE_PATH, (-np.inf, np.inf)),
        ({0.05: 1}, ONE_PATH, (-0.5, 0.5), True),
    ],
    ids=["plain", "paths", "mix", "average", "maximum", "no bounds", "beside CVaR"],
)
def test_a_long_short_book_takes_few_rounds(arguments):
    book, m, risks = under_drawdown(*arguments)
    result = solve(m, verify=True)
    assert result.iterations <= 30
    assert_optimal(book, m, risks, result)


@pytest.mark.parametrize(
    "tuning", [Tuning(max_interior_iterations=1), Tuning(drawdown_copies=1e9)]
)
def test_proximal_steps_take_over_if_it_fails_or_does_not_fit(tuning):
    book, m, risks = under_drawdown({0.05: 1}, ONE_PATH, (-0.1, 0.1))
    with logged_strategies() as taken:
        result = solve(m, _tuning=tuning)
    assert taken[0] == "proximal steps" and "newton" in set(result.history["phase"])
    assert_optimal(book, m, risks, result)


def test_any_duals_make_a_valid_cut():
    rng = np.random.default_rng(0)
    book, m, (fall,) = under_drawdown({0.2: 1, 0.02: 2}, MIXED_PATHS)
    (limit,) = scaled_problem(m).limits
    block, x = DrawdownBlock(limit.risk), book.even
    for size in 1e-5, 1e-2, 1:
        cut = block.cut(size * rng.random(3 * len(LOSSES)) ** 4)
        assert cut.weights.min() >= 0
        for point in x, -x, *rng.normal(size=(20, 40)):
            assert cut.at(point) <= fall.value(point)


def test_the_elimination_is_that_of_the_dense_system():
    rng, periods = np.random.default_rng(0), 6
    group = DrawdownSum(
        columns=np.arange(2),
        matrix=rng.normal(size=(periods, 2)),
        thresholds=np.array([2, 3]),
        slopes=np.ones(0),
        constants=np.zeros(3 * periods),
        weights=np.ones(3 * periods),
        linear=np.zeros(4),
        upper=0.0,
        names=np.arange(3 * periods),
        is_linked=np.arange(periods) % 4 > 0,
    )
    on_rows, on_hinges, right = rng.lognormal(size=(3, 3 * periods))
    pieces = np.column_stack([group.pieces(y) for y in np.eye(4)])
    covers = np.column_stack([group.covers(h) for h in np.eye(3 * periods)])
    block = covers.T * on_rows @ covers + np.diag(on_hinges)
    cross = covers.T * on_rows @ pieces
    expected = pieces.T * on_rows @ pieces - cross.T @ np.linalg.solve(block, cross)

    eliminated, total = group.eliminate(on_rows, on_hinges), np.zeros((4, 4))
    eliminated.add_curvature(total, np.arange(4))
    np.testing.assert_allclose(total, expected)
    np.testing.assert_allclose(eliminated.solve(right), np.linalg.solve(block, right))
    np.testing.assert_allclose(group.covers_t(right), right @ covers)
    np.testing.assert_allclose(group.pieces_t(right), right @ pieces)
