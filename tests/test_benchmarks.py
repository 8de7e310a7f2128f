"""The benchmark harness at tiny sizes: its data, its checks and its own contenders."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks import checks, report, results, workloads
from benchmarks.__main__ import PARTS, main, parts_of
from benchmarks.answer import ContenderAnswer
from benchmarks.bench import Bench
from benchmarks.comparison import Comparison, Rival, compare
from benchmarks.contenders import DUAL, PAPER_LOOP, PYOMO, REFORMULATION, Contender
from benchmarks.contenders.on_arrays import windows_by_scipy
from benchmarks.contenders.plain_highs import as_written, kept_reformulation
from benchmarks.contenders.plain_interior import plain_interior
from benchmarks.contenders.programmes import by_cvarcut, by_cvxpy
from benchmarks.measure import measure
from benchmarks.models import families, held_out, portfolios, published, repeated
from benchmarks.models.case import PortfolioCase, tail_mean
from benchmarks.models.convex import FactorMarket
from benchmarks.models.mixed import mixed
from benchmarks.problem import Family, SeededCase
from benchmarks.suites import analysis, kinds
from benchmarks.suites.regression import accelerators, rates
from benchmarks.timing import Timing, attempt, ours
from pyomo_cvarcut import solve
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._backends.cost_model import COSTS

TWO_CHUNKS = families.CHUNK_ROWS + 50


def test_tail_mean_counts_the_last_loss_fractionally() -> None:
    assert tail_mean(np.array([1.0, 7, 4, 0]), 1.5) == pytest.approx((7 + 4 / 2) / 1.5)


@pytest.mark.parametrize(
    ("dense", "other"),
    [
        (families.paper, families.paper_factors),
        (families.paper, families.paper_lazy),
        (families.catastrophe, families.catastrophe_sparse),
    ],
)
def test_storages_of_a_family_agree(dense: Family, other: Family) -> None:
    if other is families.paper_lazy:
        pytest.importorskip("dask.array")
    expected, case = dense(TWO_CHUNKS, 8, 3), other(TWO_CHUNKS, 8, 3)
    np.testing.assert_allclose(case.losses @ np.eye(8), expected.losses, atol=1e-9)
    np.testing.assert_allclose(case.profit, expected.profit)
    assert case.limit == pytest.approx(expected.limit)


def test_the_seed_decides_the_data() -> None:
    first, again, other = (families.long_only(50, 4, seed) for seed in (1, 1, 2))
    assert np.array_equal(first.losses, again.losses)
    assert not np.array_equal(first.losses, other.losses)


def test_score_reports_each_violation() -> None:
    case = PortfolioCase(np.eye(2), np.array([1.0, 2]), 2, 0.5, 0, 1, budget=1)
    assert checks.score(case, ContenderAnswer(np.array([0.5, 0.5]))) == checks.Score(
        1.5, 0, 0
    )
    assert checks.score(case, ContenderAnswer(np.array([0, 1.0]))) == checks.Score(
        2, 1, 0
    )
    assert (
        checks.score(case, ContenderAnswer(np.array([0.5, 0]))).bound_violation == 0.5
    )
    one_name = replace(case, max_names=1)
    assert not checks.score(one_name, ContenderAnswer(np.array([0.5, 0.5]))).feasible


@pytest.mark.parametrize("contender", [PAPER_LOOP, REFORMULATION, DUAL, PYOMO])
@pytest.mark.parametrize(
    "case",
    [
        families.paper(450, 12, 0),
        families.long_only(450, 15, 0),
        families.long_short(450, 40, 0),
        families.catastrophe(450, 30, 0),
        families.least_cvar(450, 8, 0),
    ],
)
def test_contenders_reach_the_bound(contender: Contender, case: PortfolioCase) -> None:
    answer = contender.load()(contender.prepare(case))
    score = checks.score(case, answer)
    assert score.feasible
    assert abs(score.error(checks.objective_bound(case, answer.positions))) < 1e-4


@pytest.mark.parametrize("contender", [PAPER_LOOP, REFORMULATION, DUAL, PYOMO])
def test_contenders_report_an_unreachable_limit(contender: Contender) -> None:
    case = replace(families.long_only(100, 5, 0), limit=1e-4)
    assert contender.load()(case).positions is None


def test_the_bound_is_tight_at_the_optimum_and_valid_elsewhere() -> None:
    case = families.long_only(4_000, 30, 0)  # a tail deeper than the band
    x = REFORMULATION.load()(case).positions
    assert checks.objective_bound(case, x) == pytest.approx(case.profit @ x)
    assert checks.objective_bound(case, np.eye(30)[0]) > case.profit @ x - 1e-12


@pytest.mark.parametrize(
    "family",
    [
        published.covariance_portfolio,
        published.quantile_regression,
        published.gaussian_quadratic,
        published.gaussian_ten_limits,
    ],
)
def test_cvxpy_gets_the_same_published_shapes(family: Family) -> None:
    pytest.importorskip("cvxpy")
    case = family(120, 100 if family is published.covariance_portfolio else 8, 0)
    own, other = (checks.score(case, by(case)) for by in (by_cvarcut, by_cvxpy))
    assert own.feasible and own.objective == pytest.approx(other.objective, rel=1e-5)


def test_a_measurement_finishes_or_stops_at_its_cap() -> None:
    small = SeededCase(families.paper, 200, 5, 0)
    assert measure(REFORMULATION, small, cap=60).score.feasible
    hard = SeededCase(families.long_short, 5_000, 200, 0)
    assert measure(PAPER_LOOP, hard, cap=0.01).status == "time cap"


@pytest.mark.parametrize(
    "row",
    [*kinds.RULES, *kinds.INTEGER_POINTS, kinds.INTEGER_PROOFS[0]],
    ids=lambda row: row[0],
)
def test_the_models_solve(row) -> None:
    _, build, (height, _), *_ = row
    assert ours(build(min(height // 10, 300), 30, 0), 60, rel_gap=0.2) is not None


def test_rivals_get_the_same_repeated_solves() -> None:
    shocks, means = repeated.shocks_and_means(100, 5, 0, count=3)
    build = partial(repeated.on_shocks, shocks, means)
    kept = workloads.for_each_draw(build(), 60, kept_reformulation)
    assert workloads.for_each_draw(build(), 60) == pytest.approx(kept, rel=1e-5)
    windows = [shocks[:60], shocks[40:]]
    own = workloads.for_each_window(repeated.on_windows(windows), 60)
    assert own == pytest.approx(windows_by_scipy(windows, 60), rel=1e-5)


@pytest.mark.parametrize(
    ("own", "theirs", "speed_up", "verdict"),
    [
        (Timing(1, 7.0), Timing(3, 7.0), "3x", "met"),
        (Timing(2, 7.0), Timing(3, 7.0), "1.5x", "missed"),
        (Timing(1, 7.0), Timing(3, None), "> 3x", "met"),
        (Timing(1, 6.0), Timing(3, 7.0), "3x", "missed (objective)"),
        (Timing(1, None), Timing(3, 7.0), "3x", "missed (no optimum)"),
    ],
)
def test_a_target_needs_speed_and_the_rivals_optimum(
    own, theirs, speed_up, verdict
) -> None:
    rival = Rival("other", lambda *_: theirs, target=2)
    compare(Bench([0, 1]), "", [Comparison("", (9, 9), lambda *_: own, [rival])], 60)
    ((row,),) = (table["rows"] for table in report.take_tables())
    assert (row["Speed-up"], row["Verdict"]) == (speed_up, verdict)


@pytest.mark.parametrize("row", kinds.CONVEX, ids=lambda row: row[0])
def test_cvxpy_gets_the_same_convex_books(row) -> None:
    _, build, _, _, in_cvxpy = row
    market = FactorMarket.drawn(300, 20, 0, factors=3)
    problem, unit = in_cvxpy(pytest.importorskip("cvxpy"), market)
    best = unit * problem.solve(solver="CLARABEL")
    assert ours(build(market), 60) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("row", kinds.SPELLINGS, ids=lambda row: row[0])
def test_the_hand_written_books_are_reduced(row) -> None:
    _, build, _ = row
    result = attempt(build(100, 16, 0))
    assert "solved as a limit" in result.message or "Substituted 100" in result.message


@pytest.mark.parametrize("row", kinds.RECOURSE, ids=lambda row: row[0])
def test_appsi_highs_gets_the_same_books_with_recourse(row) -> None:
    _, build, _, by_hand = row
    best = as_written(by_hand(30, 4, 0), 60)
    assert ours(build(30, 4, 0), 60) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", accelerators.SWITCHES)
def test_every_switch_changes_one_setting(name) -> None:
    setting, value = accelerators.SWITCHES[name]
    assert getattr(Tuning(), setting) != value


def test_the_grid_knows_which_switches_a_solve_reaches() -> None:
    work = workloads.Workload("long-short", partial(portfolios.plain, 2000, 80))
    reached = accelerators._reached(work, 0, 60)
    assert {"interior point", "single precision"} < set(reached)
    assert not {"dive", "proximal steps", "points checked in batches"} & set(reached)


def test_the_rates_are_measured_and_are_the_cost_models(capsys) -> None:
    rates.run(Bench([0], only=r"x \d\d?$", quick=True))
    (table,) = report.take_tables()
    assert all(float(row["Ratio"]) > 0 for row in table["rows"])
    named = {name for _, names, _ in rates._rows(0, 1) for name in names.split(", ")}
    assert named <= vars(COSTS).keys()


@pytest.mark.parametrize(
    "quadratic", ["none", "diagonal", "covariance", "tracking", "variance"]
)
def test_the_plain_interior_point_method_finds_our_optimum(quadratic) -> None:
    build = partial(mixed, 200, 10, 0, quadratic=quadratic, limits=2)
    assert plain_interior(build(), 60) == pytest.approx(ours(build(), 60), rel=1e-5)


def test_the_conflicts_are_infeasible() -> None:
    analysis.conflicts(Bench([0], only="sector floors, tracking", quick=True))
    (table,) = report.take_tables()
    assert [row["Irreducible"] for row in table["rows"]] == ["1 of 1"]


def test_the_renewal_book_has_prices() -> None:
    analysis.prices(Bench([0], only="by zone", quick=True))
    (table,) = report.take_tables()
    assert [row["break_even"][-1] for row in table["rows"]] == ["x"]


def test_the_true_risk_is_the_blocks_own_on_its_scenarios() -> None:
    for book in (held_out.treaty_book(600, 5, 0, kind) for kind in (False, True)):
        solve(book.model)
        own = book.model.risk.risk(losses=book.new_losses) / book.model.risk.limit
        assert book.true_risk() == pytest.approx(own)


def test_a_record_replaces_only_its_own_part(tmp_path) -> None:
    for part, number in ("paper", 1), ("race", 2), ("paper", 3):
        results.save(tmp_path / "results.json", part, {"tables": [number]})
    found = results.load(tmp_path / "results.json")
    assert found == {"paper": {"tables": [3]}, "race": {"tables": [2]}}


def test_a_suite_runs_whole_or_by_part() -> None:
    assert parts_of("scale") == ["scale:growth", "scale:million", "scale:equity"]
    assert parts_of("regression:race") == ["regression:race"]
    with pytest.raises(SystemExit):
        main(["scale:race"])


def test_every_part_has_a_record() -> None:
    assert results.load(results.FILE).keys() == PARTS.keys()
