"""The interior-point method's own answers, its proofs, and its points on the way."""

from functools import partial
from unittest.mock import patch

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from books import book_on, only
from models import values

from benchmarks.models.mixed import mixed
from benchmarks.models.portfolios import plain as plain_book
from benchmarks.models.scenarios import one_factor_losses
from benchmarks.strategies import logged_strategies
from pyomo_cvarcut import CVaRConstraint, frontier, solve
from pyomo_cvarcut._algorithms.cutting_planes.strategies import interior_point
from pyomo_cvarcut._algorithms.interior.band_block import BandBlock
from pyomo_cvarcut._algorithms.interior.method import Path
from pyomo_cvarcut._algorithms.master.master import Master
from pyomo_cvarcut._problem.status import Status, Stop

BY_INTERIOR_POINT = only("interior point", min_strategy_cost=0)
LOSSES = one_factor_losses(1_000, 60)


def answer(model, tuning=BY_INTERIOR_POINT, **options):
    """Fails if the master is given a band to confirm."""
    place = Master.set_bands

    def no_band(master, bands, *rest):
        assert not bands
        place(master, bands, *rest)

    with patch.object(Master, "set_bands", no_band), logged_strategies() as taken:
        result = solve(model, _tuning=tuning, **options)
    assert taken[0] == "interior point"
    return result


def with_trades(book, rate):
    m = book.model()
    m.buy, m.sell = (pyo.Var(m.x.index_set(), bounds=(0, None)) for _ in range(2))
    m.trade = pyo.Constraint(
        m.x.index_set(), rule=lambda m, i: m.x[i] == book.even[i] + m.buy[i] - m.sell[i]
    )
    m.gain.expr -= rate * (sum(m.buy.values()) + sum(m.sell.values()))
    return m


@pytest.mark.parametrize("bounds", [(-0.5, 0.5), (0, 0.1), (-np.inf, np.inf)])
def test_optimum_and_price_are_the_oracles(bounds):
    book = book_on(LOSSES, bounds)
    result, best = answer(m := book.model(), verify=True), book.optimum()
    assert result.objective == pytest.approx(best.objective, rel=1e-7)
    assert result.certificate.gap < 1e-6
    book.limit += 1e-6
    slope = (book.optimum().objective - best.objective) / 1e-6
    assert m.risk.shadow_price() == pytest.approx(slope, rel=1e-2)


def test_it_answers_with_single_precision_switched_off():
    book, tuning = book_on(LOSSES), only("interior point", single_precision_gap=np.inf)
    result = answer(book.model(), tuning)
    assert result.objective == pytest.approx(book.optimum().objective, rel=1e-7)


def test_positions_at_a_bound_are_exactly_there():
    book = book_on(LOSSES, (0, 0.1))
    answer(m := book.model())
    x, best = values(m.x), book.optimum().z
    assert (best < 1e-9).any() and (x[best < 1e-9] == 0).all()
    assert x.sum() == pytest.approx(1, abs=1e-11)


def test_nothing_is_both_bought_and_sold_where_trades_are_free():
    m = with_trades(book_on(LOSSES), 0.0)
    answer(m)
    assert all(m.buy[i].value * m.sell[i].value == 0 for i in m.x)


def test_positions_that_rest_at_a_kink_are_proved_to():
    """They are held throughout, so the method has no duals for their own rows."""
    losses = one_factor_losses(1_000, 300)
    m, plain = (with_trades(book_on(losses, share=0.98), 0.12) for _ in range(2))
    result = answer(m, only("interior point"), verify=True)
    assert sum(m.buy[i].value + m.sell[i].value == 0 for i in m.x) > 200
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(plain)
    pyo.SolverFactory("appsi_highs").solve(plain)
    assert result.objective == pytest.approx(plain.gain(), rel=1e-6)
    assert result.certificate.gap < 1e-6


@pytest.mark.parametrize("where", ["objective", "constraint"])
def test_a_dense_covariance_needs_no_round_of_the_master(where):
    book = book_on(losses := one_factor_losses(1_000, 250), (0, 0.05), share=0.95)
    m, covariance = book.model(), np.cov(losses.T)
    variance = sum(
        x * sum(c * y for c, y in zip(row.tolist(), m.x.values(), strict=True))
        for x, row in zip(m.x.values(), covariance, strict=True)
    )
    m.dual, weight = pyo.Suffix(direction=pyo.Suffix.IMPORT), 0.05
    if where == "objective":
        m.gain.expr -= weight * variance
    else:
        m.cap = pyo.Constraint(expr=variance <= 0.8 * covariance.mean())
    assert answer(m, only("interior point")).iterations == 1
    x = values(m.x)
    if where == "constraint":
        weight = m.dual[m.cap]
        assert weight > 0 and x @ covariance @ x == pytest.approx(m.cap.ub, rel=1e-6)
    book.gain = book.gain - 2 * weight * covariance @ x
    assert book.gain @ x == pytest.approx(book.optimum().objective, abs=1e-6)


def test_scenarios_that_tie_in_thousands():
    sizes = np.linspace(0, 3, 8)
    book = book_on(
        0.05 * (one_factor_losses(4_000, 8) > sizes), tails={0.2: 1}, gain=-sizes
    )
    assert answer(book.model()).objective == pytest.approx(book.optimum().objective)


def test_hinges_whose_duals_make_no_cut_still_give_a_bound():
    """That is usual for a slack limit, whose price is next to nothing."""
    book, gaps = book_on(LOSSES), []

    def note_gap(_, found):
        problem, z = found.relaxation.problem, found.estimate.point
        assert found.duals.are_complete
        gaps.append(problem.program.objective(z) - found.duals.bound(problem))

    with (
        patch.object(BandBlock, "cut", lambda *_: None),
        patch.object(interior_point, "proved_optimum", note_gap),
    ):
        result = solve(book.model(), _tuning=BY_INTERIOR_POINT)
    assert 0 <= gaps[0] < np.inf
    assert result.objective == pytest.approx(book.optimum().objective, rel=1e-6)


@pytest.mark.parametrize("seed", [934, 935])
def test_levels_whose_tails_have_a_few_scenarios(seed):
    model = partial(mixed, 5368, 33, seed, room=3.0, limits=10)
    by_cuts = solve(model(), _tuning=only())
    result = answer(model(), only("interior point"))
    assert result.objective == pytest.approx(by_cuts.objective, rel=1e-5)


def test_an_unbounded_model_is_found_so_once_the_method_has_run_off():
    model = mixed(810, 81, 352, bounds="free", tail=0.5, columns="binary")
    with logged_strategies() as taken:
        result = solve(model, raise_exception_on_nonoptimal_result=False)
    assert result.status == "unbounded" and set(taken) == {"interior point"}


@pytest.mark.parametrize("seed", range(3))
def test_a_limit_at_its_least_risk_leaves_no_interior(seed):
    """The iterates may stall there, but close enough for the master to finish."""
    model = plain_book(5000, 100, seed, share=1)
    table = frontier(model, model.risk, points=2, progress=False).table
    assert (table["status"] == "optimal").all()


def test_a_limit_that_the_method_did_not_have_is_still_kept():
    book = book_on(LOSSES)
    x = book.optimum().z
    other = oracle.Risk(losses := one_factor_losses(300, 60, seed=1), {0.1: 1.0})
    other.limit = 0.9 * other.value(x)
    m = book.model()
    m.other = CVaRConstraint(
        positions=m.x, losses=losses, confidence=0.9, limit=other.limit
    )
    tuning = only("interior point", in_play_idle_solves=0)
    best = oracle.maximise(
        book.gain, [book.risk(), other], -0.5, 0.5, [(1, np.ones(60), 1)]
    )
    assert solve(m, _tuning=tuning).objective == pytest.approx(best.objective)


def test_the_master_confirms_a_point_that_the_duals_do_not_prove():
    book = book_on(LOSSES)
    result = solve(
        book.model(),
        _tuning=only("interior point", fine_accuracy=1e-9, max_interior_iterations=9),
    )
    assert result.objective == pytest.approx(book.optimum().objective, rel=1e-6)


def test_duals_show_a_limit_to_be_out_of_reach():
    book = book_on(LOSSES, share=0.05)
    result = answer(book.model(), raise_exception_on_nonoptimal_result=False)
    assert result.status == "infeasible" and "least reachable risk" in result.message


@pytest.mark.parametrize("bounds", [(-0.5, 0.5), (0, np.inf)])
@pytest.mark.parametrize("error", [1e-2, 1e-4])
def test_a_solve_that_is_cut_short_has_a_point_and_a_bound(bounds, error):
    book, step = book_on(LOSSES, bounds), Path._next_point

    def until_late(path):
        if path.error < error:
            raise Stop(Status.time_limit, "Late.")
        return step(path)

    with patch.object(Path, "_next_point", until_late):
        result = solve(
            m := book.model(),
            _tuning=only("interior point", min_strategy_cost=0, extra_free_columns=60),
            raise_exception_on_nonoptimal_result=False,
        )
    x = values(m.x)
    assert result.status == "time_limit" and result.variables == "feasible"
    assert book.risk().value(x) <= book.limit and x.sum() == pytest.approx(1)
    assert result.objective < book.optimum().objective < result.bound
    assert result.gap < 100 * error
