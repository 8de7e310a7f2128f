"""The guess by Newton's method, and the mean of the last points."""

from unittest.mock import patch

import numpy as np
import pytest
from books import Book, market

from pyomo_cvarcut import solve
from pyomo_cvarcut._engine.finish import switch
from pyomo_cvarcut._engine.finish.guess.cones import cone_at

LOSSES = market(3000, 10)


def spying():
    return patch.object(switch, "guess_by_cones", wraps=switch.guess_by_cones)


def test_the_cone_is_the_risk_of_normal_losses_even_far_away():
    rng = np.random.default_rng(0)
    book = Book(rng.normal(0.5, 1, (200_000, 4)) @ rng.uniform(-1, 1, (4, 4)))
    (limit,) = book.problem().limits
    (columns, matrix, constants), spread = cone_at(
        limit, book.even, limit.risk.evaluate(book.even)
    )
    for x in [book.even, *rng.normal(size=(5, 4))]:
        head, *rest = matrix @ x[columns] + constants
        modelled = book.risk.limit + spread * (np.linalg.norm(rest) - head)
        assert modelled == pytest.approx(book.risk.value(x), rel=0.1)


@pytest.mark.parametrize(
    "book",
    [
        Book(LOSSES, share=1.0, tails={0.2: 1}),
        Book(LOSSES, bounds=(0, 1), share=1.0, tails={0.3: 0.5, 0.5: 0.5}),
        Book(LOSSES.clip(None, 2.5), share=1.02, tails={0.2: 1}),
    ],
    ids=["one level", "mix", "capped"],
)
def test_a_long_tail_finishes_in_few_rounds(book):
    with spying() as guess:
        result = solve(book.model, verify=True)
    assert guess.called and (result.history["phase"] == "finish").sum() <= 4
    assert result.objective == pytest.approx(book.optimum().objective, rel=1e-5)


def test_held_positions_join_when_they_would_gain():
    book = Book(market(2500, 90), bounds=(0, 1), share=0.95, tails={0.25: 1})
    with spying() as guess:
        result = solve(book.model)
    assert guess.call_args.args[1].are_some_held
    assert result.objective == pytest.approx(book.optimum().objective, rel=1e-5)


def test_a_limit_out_of_reach_is_shown_to_be_so_at_once():
    book = Book(market(20_000, 12), share=0.7, tails={0.1: 1})
    with spying() as guess:
        result = solve(book.model, raise_exception_on_nonoptimal_result=False)
    assert result.status == "infeasible" and guess.called and result.iterations < 15


def test_the_mean_of_the_last_points_ends_slow_cuts_sooner():
    book = Book(market(1500, 30), share=1.0, tails={0.3: 1})
    with patch("pyomo_cvarcut._engine.cuts.finisher.can_finish", return_value=False):
        result = solve(book.model, verify=True, tolerance=1e-3)
        assert book.risk.value(book.positions()) <= book.risk.limit * (1 + 1e-3)
        book.model.risk.cuts.clear()
        with patch("pyomo_cvarcut._engine.cuts.stabiliser.NEARLY", 0):
            plain = solve(book.model, tolerance=1e-3)
    assert result.iterations < plain.iterations
    assert result.objective >= book.optimum().objective
    assert (
        result.certificate.gap < 1e-3 and result.history["violation"].iloc[-1] <= 1e-3
    )
