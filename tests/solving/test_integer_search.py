"""Early points, gaps and reports of an integer search."""

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import (
    assign,
    attempt,
    cardinality,
    close,
    dot,
    long_only,
    long_short,
    need,
    values,
    worst_breach,
)

from benchmarks.models.treaties import shares
from pyomo_cvarcut import CVaRConstraint, InputError, frontier, solve
from pyomo_cvarcut._algorithms.tuning import Tuning

SMALL = long_only(100, 8)
SMALL.limit *= 1.3


def whole_treaties(years=2000, count=60, seed=0):
    """Independent ones. With a function for the share of the limit that is used."""
    rng = np.random.default_rng(seed)
    losses = rng.pareto(2, (years, count)) * (rng.random((years, count)) < 0.03)
    limit = 0.5 * oracle.tail_mean(losses.sum(axis=1), {0.02: 1})
    m = shares(losses, 1, rng)
    m.x.domain = pyo.Binary
    m.risk = CVaRConstraint(positions=m.x, losses=losses, confidence=0.98, limit=limit)
    return m, lambda: oracle.tail_mean(losses @ values(m.x), {0.02: 1}) / limit


def few_names(link):
    book = long_short(3000, 60)
    m = book.bare()
    m.x.setlb(-0.5), m.x.setub(0.5)
    m.level, m.on = pyo.Var(), pyo.Var(range(60), domain=pyo.Binary)
    m.risk = CVaRConstraint(
        positions=m.x, profits=book.profits, confidence=0.9, limit=m.level
    )
    m.gain.set_value(-m.level)
    m.link = pyo.Constraint(
        range(60), [-1, 1], rule=lambda m, i, s: s * m.x[i] <= 0.5 * link(m.on[i])
    )
    m.few = pyo.Constraint(expr=sum(map(link, m.on.values())) <= 7)
    return m, book


def until_a_point(progress):
    return progress.best is not None


def test_a_dive_gives_a_good_book_of_treaties():
    best = solve(whole_treaties(1000, 25)[0]).objective
    m, share_used = whole_treaties(1000, 25)
    result = attempt(m, callback=lambda p: p.phase not in ("relaxation", "dive"))
    assert set(values(m.x)) == {0, 1} and share_used() <= 1 + 1e-6
    assert result.objective > 0.85 * best


@pytest.mark.parametrize("link", [lambda on: on, lambda off: 1 - off])
def test_a_dive_uses_all_the_names_whichever_way_the_switch_goes(link):
    m, book = few_names(link)
    result = attempt(m, callback=until_a_point)
    assert result.history["phase"].iloc[-1] == "dive"
    assert (abs(values(m.x)) > 1e-9).sum() == 7 and worst_breach(m) <= 1e-6
    risk = oracle.tail_mean(-book.profits @ values(m.x), {0.1: 1})
    assert result.objective == close(-risk)


def test_the_search_improves_on_the_dive():
    history = attempt(whole_treaties(1000, 40)[0], max_iterations=1000).history
    known = history.dropna(subset="best")
    assert known["best"].is_monotonic_increasing
    assert known["bound"].is_monotonic_decreasing
    assert known["phase"].iloc[0] == "dive" and known["best"].nunique() > 1


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_feasible_values_are_the_start(method):
    m, _ = whole_treaties(500, 25)
    best = solve(m, rel_gap=0).objective
    m.risk.cuts.clear()
    result = attempt(m, method=method, callback=lambda p: p.phase != "relaxation")
    assert result.objective == close(best)


def test_infeasible_values_are_not():
    m, share_used = whole_treaties(500, 25)
    assign(m.x, np.ones(25))
    solve(m)
    assert share_used() <= 1 + 1e-6


@pytest.mark.parametrize("budget", [0, 1e9])
def test_either_search_proves_the_optimum(budget):
    tuning = Tuning(
        tree_budget_in_solves=budget, broad_band_tails=0, broad_band_margin=0
    )
    book = long_only(150, 22)
    m = book.model(limit=0.2)
    m.budget.deactivate()
    m.x.domain = pyo.Binary
    best = oracle.maximise(book.gain, [book.risk(limit=0.2)], 0, 1, integer=True)
    assert solve(m, rel_gap=0, _tuning=tuning).objective == close(best.objective, 2e-4)


@pytest.mark.parametrize(
    "solver",
    [
        *("appsi_highs", "highs", "gurobi_direct", "appsi_gurobi", "scip_direct"),
        *("cplex_direct", "xpress_direct", "cbc", "appsi_cbc", "glpk"),
    ],
)
def test_rel_gap_reaches_each_solver(solver):
    """A market split problem has easy points, and takes hours to prove."""
    weights = np.random.default_rng(1).integers(0, 100, (6, 50))
    m = SMALL.model()
    m.y, m.miss = pyo.Var(range(50), domain=pyo.Binary), pyo.Var(range(6))
    m.split = pyo.Constraint(
        range(6),
        [-1, 1],
        rule=lambda m, i, s: (
            s * (dot(weights[i], m.y) - weights[i].sum() // 2) <= m.miss[i]
        ),
    )
    m.gain.set_value(m.gain.expr + 2000 - sum(m.miss.values()))
    result = solve(m, solver=need(solver), rel_gap=0.05, time_limit=30)
    assert 0 < result.gap <= 0.053 and worst_breach(m) <= 1e-6


def test_rel_gap_overrides_the_solvers_own():
    m, best = cardinality(SMALL, 2)
    result = solve(m, rel_gap=0, solver_options={"mip_rel_gap": 0.9})
    assert result.objective == close(best.objective) == result.bound


def test_a_frontier_takes_rel_gap():
    m, best = cardinality(SMALL, 2)
    table = frontier(m, m.risk, limits=[SMALL.limit], rel_gap=0).table
    assert table["objective"].tolist() == [close(best.objective)]


@pytest.mark.parametrize("bad", [-0.1, "1%", np.nan, np.inf, True])
def test_a_bad_rel_gap(bad):
    with pytest.raises(InputError, match="rel_gap is"):
        solve(SMALL.model(), rel_gap=bad)


def test_reports_show_the_gap_in_few_lines(capsys):
    seen = []
    result = attempt(whole_treaties()[0], tee=True, rel_gap=0.08, callback=seen.append)
    lines = capsys.readouterr().out.splitlines()
    assert {"best", "bound", "gap"} < set(lines[0].split())
    assert len(lines) < 12 + 5 * result.seconds
    assert result.gap == close(result.bound / result.objective - 1)
    assert f"{result.gap:.3%}" in repr(result)
    assert seen[0].best is seen[0].gap is None
    assert seen[-1].gap == close(seen[-1].bound / seen[-1].best - 1)


def test_a_continuous_solve_has_no_gap_to_show():
    result = solve(SMALL.model())
    assert "gap" not in repr(result) and "best" not in result.history


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"time_limit": 1}, "The time limit of 1 s"),
        ({"time_limit": 100, "solver_options": {"time_limit": 0.3}}, "HiGHS ended"),
    ],
)
def test_the_message_names_whoever_stopped(keywords, words):
    result = attempt(whole_treaties(4000, 150)[0], **keywords)
    assert result.status == "time_limit" and result.message.startswith(words)
