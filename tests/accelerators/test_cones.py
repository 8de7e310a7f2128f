"""The band that Newton's method places."""

import numpy as np
import pytest
from books import book_on, scaled_problem

from benchmarks.models.scenarios import one_factor_losses
from benchmarks.strategies import logged_strategies
from pyomo_cvarcut import solve
from pyomo_cvarcut._algorithms.cutting_planes.strategies.risk_cones import cone_at

LOSSES = one_factor_losses(3000, 10)


def test_the_cone_is_the_risk_of_normal_losses_even_far_away():
    rng = np.random.default_rng(0)
    book = book_on(rng.normal(0.5, 1, (200_000, 4)) @ rng.uniform(-1, 1, (4, 4)))
    (limit,) = scaled_problem(book.model()).limits
    (columns, matrix, constants), spread = cone_at(
        limit, book.even, limit.risk.evaluate(book.even)
    )
    for x in [book.even, *rng.normal(size=(5, 4))]:
        head, *rest = matrix @ x[columns] + constants
        modelled = book.limit + spread * (np.linalg.norm(rest) - head)
        assert modelled == pytest.approx(book.risk().value(x), rel=0.1)


@pytest.mark.parametrize(
    "book",
    [
        book_on(LOSSES, share=1.0, tails={0.2: 1}),
        book_on(LOSSES, bounds=(0, 1), share=1.0, tails={0.3: 0.5, 0.5: 0.5}),
        book_on(LOSSES.clip(None, 2.5), share=1.02, tails={0.2: 1}),
    ],
    ids=["one level", "mix", "capped"],
)
def test_a_long_tail_finishes_in_few_rounds(book):
    with logged_strategies() as taken:
        result = solve(book.model(), verify=True)
    assert taken == ["cone steps"] and (result.history["phase"] == "finish").sum() <= 4
    assert result.objective == pytest.approx(book.optimum().objective, rel=1e-5)


def test_held_positions_join_when_they_would_gain():
    book = book_on(
        one_factor_losses(2500, 90), bounds=(0, 1), share=0.95, tails={0.25: 1}
    )
    with logged_strategies() as taken:
        result = solve(book.model())
    assert taken == ["cone steps"]
    assert result.objective == pytest.approx(book.optimum().objective, rel=1e-5)


def test_a_limit_out_of_reach_is_shown_to_be_so_at_once():
    book = book_on(one_factor_losses(20_000, 12), share=0.7, tails={0.1: 1})
    with logged_strategies() as taken:
        result = solve(book.model(), raise_exception_on_nonoptimal_result=False)
    assert (
        result.status == "infeasible"
        and taken[0] == "cone steps"
        and result.iterations < 15
    )
