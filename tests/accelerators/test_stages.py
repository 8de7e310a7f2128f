import numpy as np
import pytest
from books import book_on, scaled_problem
from scipy import sparse

from benchmarks.models.scenarios import one_factor_losses
from pyomo_cvarcut._algorithms.interior.elimination import Elimination
from pyomo_cvarcut._algorithms.interior.position_groups import PositionGroups
from pyomo_cvarcut._algorithms.interior.screening import FreeColumns
from pyomo_cvarcut._algorithms.interior.stages import Stages
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._backends.cost_model import Budget, Overrun
from pyomo_cvarcut._problem.status import Clock, Stop

LONG_SHORT = book_on(one_factor_losses(2_000, 20))


def guess(book, free=None, memory=np.inf, seconds=None, allowed=np.inf):
    problem, n = scaled_problem(book.model()), len(book.even)
    free = np.ones(n, bool) if free is None else free
    program, tuning = problem.program, Tuning()
    groups = PositionGroups(problem, tuning)
    columns = FreeColumns(free, program.lower, program, groups, tuning)
    settings, budget = (
        Settings(None, True, memory, tuning),
        Budget(allowed, Clock(seconds)),
    )
    stages = Stages(columns, settings, budget, lambda checkpoint: None)
    return stages.optimum(problem, book.even, False, 1e-9).estimate


@pytest.mark.parametrize(
    "book",
    [
        LONG_SHORT,
        book_on(one_factor_losses(2_000, 20), bounds=(-np.inf, np.inf)),
        book_on(one_factor_losses(1_000, 10), tails={0.01: 0.5, 0.1: 0.5}),
        book_on(
            one_factor_losses(200, 6),
            tails={k / 200: 1 / 40 for k in range(1, 41)},
            share=1,
        ),
        book_on(one_factor_losses(4_000, 5), tails={0.5: 1.0}, share=1),
    ],
    ids=["long-short", "free", "mix", "spectrum", "thinned"],
)
def test_it_reaches_the_optimum(book):
    x = guess(book).point
    assert book.gain @ x == pytest.approx(book.optimum().objective, rel=1e-5)
    assert book.risk().value(x) == pytest.approx(book.limit, rel=1e-4)


def test_held_columns_join_when_their_reduced_costs_say_so():
    book = book_on(one_factor_losses(1_000, 120), bounds=(0, 1), share=1.0)
    best = book.optimum()
    free = np.arange(120) < 10
    assert best.z[~free].sum() > 0.1
    assert guess(book, free).point == pytest.approx(best.z, abs=1e-4)


def test_it_declines_what_does_not_fit_in_memory():
    with pytest.raises(Overrun):
        guess(LONG_SHORT, memory=1_000)


def test_it_gives_up_when_it_overruns_its_budget():
    with pytest.raises(Overrun):
        guess(LONG_SHORT, allowed=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_elimination_solves_what_a_dense_solver_does(seed):
    """With small and large components, and unknowns that have no diagonal."""
    rng, size = np.random.default_rng(seed), 300
    half = sparse.random(
        size, size, density=[0.001, 0.006][seed % 2], random_state=seed
    )
    links = sparse.csr_array(half + half.T)
    must_keep = np.arange(size) < 40
    has_diagonal = (rng.random(size) < 0.9) | (abs(links[:, :40]).sum(axis=1) == 0)
    diagonal = rng.choice([-1, 1], size) * rng.uniform(3, 4, size) * has_diagonal
    elimination = Elimination(links, must_keep, has_diagonal, Tuning())
    assert 40 <= len(elimination.kept) < 100
    block, right = np.zeros((len(elimination.kept),) * 2), rng.normal(size=size)
    block[:40, :40] = np.cov(rng.normal(size=(40, 60)))
    matrix = links.toarray() + np.diag(diagonal)
    matrix[:40, :40] += block[:40, :40]
    solved = elimination.factorise(block, diagonal, 0)(right)
    assert matrix @ solved == pytest.approx(right, abs=1e-6)


def test_it_keeps_to_the_time_limit():
    with pytest.raises(Stop, match="time limit"):
        guess(LONG_SHORT, seconds=0)


def test_it_skips_a_sample_that_does_not_fit_in_memory():
    book = book_on(one_factor_losses(40_000, 5), tails={0.2: 1.0}, share=1)
    x = guess(book, memory=1.5e6).point
    assert book.risk().value(x) == pytest.approx(book.limit, rel=1e-3)
