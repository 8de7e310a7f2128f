"""Good points for models with names, lots and least lines, whatever else they have."""

from itertools import combinations

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import attempt, close, values, worst_breach

from benchmarks.contenders.relax_and_round import relax_and_round
from benchmarks.models import integers, tradable
from benchmarks.models.positions import holdings
from benchmarks.models.scenarios import market
from pyomo_cvarcut import CVaRConstraint, VaRConstraint, frontier, solve
from pyomo_cvarcut._algorithms.integers.outer import OuterApproximation
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._algorithms.value_at_risk.window import Window

ON_SUBPROBLEMS = Tuning(min_narrowed_cost=0, min_conic_terms=0)
KINDS = [
    (tradable.index_tracking, (400, 70)),
    (tradable.long_short_names, (600, 40)),
    (tradable.tax_lots, (400, 20)),
    (tradable.whole_tickets, (4000, 80)),
    (tradable.lots_under_tracking_error, (400, 60)),
    (tradable.least_lines, (3000, 60)),
]


def until_the_proof(progress):
    return progress.phase in ("branch", "integer") and progress.best is not None


def until_replicated(progress):
    return (progress.best or -1) > -1e-3


def relaxed(m):
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    return m


def counted(monkeypatch, kind, name):
    """A list that gains an entry whenever that method returns."""
    calls, method = [], getattr(kind, name)

    def counting(*arguments, **keywords):
        found = method(*arguments, **keywords)
        calls.append(name)
        return found

    monkeypatch.setattr(kind, name, counting)
    return calls


def replica(seed, link="bounds", count=70):
    """A book that three of the instruments all but replicate, and many resemble."""
    rng = np.random.default_rng(seed)
    returns, planted = market(1500, count, rng), rng.choice(count, 3, replace=False)
    book = returns[:, planted] @ [0.7, -0.5, 0.6] + rng.normal(0, 2e-4, 1500)
    m = holdings(np.zeros(count), -50, 50)
    m.on = pyo.Var(range(count), domain=pyo.Binary)
    m.links = pyo.ConstraintList()
    for x, on in zip(m.x.values(), m.on.values(), strict=True):
        for size in [abs(x)] if link == "abs" else [x, -x]:
            m.links.add(size <= 50 * on)
    m.few = pyo.Constraint(expr=sum(m.on.values()) <= 3)
    # Decoys take large positions, so the relaxation's largest are the wrong ones.
    returns[:, np.setdiff1d(range(count), planted)[:8]] = rng.normal(0, 1e-6, (1500, 8))
    m.risk = CVaRConstraint(
        positions=m.x, profits=returns, offset=-book, confidence=0.9
    )
    m.gain.set_value(-m.risk.body)
    return m, set(planted)


@pytest.mark.parametrize("tuning", [Tuning(), ON_SUBPROBLEMS], ids=["usual", "few"])
@pytest.mark.parametrize(("build", "size"), KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_rounding_by_hand_does_no_better(build, size, seed, tuning):
    by_hand, m = relax_and_round(build(*size, seed), 60), build(*size, seed)
    enough = by_hand - 1e-4 * abs(by_hand)

    def stops(progress):
        return until_the_proof(progress) or (progress.best or -np.inf) >= enough

    result = attempt(m, callback=stops, _tuning=tuning)
    assert result.objective >= enough
    assert worst_breach(m) <= 1e-6 * max(1, abs(result.objective))


@pytest.mark.parametrize("link", ["bounds", "abs"])
@pytest.mark.parametrize("seed", range(3))
def test_swaps_find_the_names_of_a_hedge(seed, link):
    m, planted = replica(seed, link)
    result = attempt(m, callback=until_replicated, max_iterations=300)
    assert set(np.flatnonzero(abs(values(m.x)) > 1e-6)) == planted
    assert result.history.dropna(subset="best")["best"].iloc[0] < 5 * result.objective


@pytest.mark.parametrize("seed", range(3))
def test_a_count_of_whole_treaties_is_met_before_any_proof(seed):
    m = integers.take_or_leave(2000, 60, seed)
    m.count = pyo.Constraint(expr=sum(m.x.values()) == 25)
    result = attempt(m, callback=lambda p: p.best is not None, _tuning=ON_SUBPROBLEMS)
    assert result.history["phase"].iloc[-1] in ("dive", "improve") and result.gap < 0.35
    assert values(m.x).sum() == 25 and worst_breach(m) <= 1e-6


def test_the_improver_goes_on_beside_the_solver():
    m, planted = replica(0)
    tuning = Tuning(branches=False, dives=False, improver_share=10)
    result = attempt(m, callback=until_replicated, _tuning=tuning)
    assert set(np.flatnonzero(abs(values(m.x)) > 1e-6)) == planted
    assert result.status == "interrupted"


@pytest.mark.parametrize("tuning", [Tuning(), Tuning(branches=False, dives=False)])
@pytest.mark.parametrize(
    "build",
    [
        lambda: integers.take_or_leave(1000, 30, 0),
        lambda: tradable.least_lines(1500, 30, 0),
        lambda: tradable.least_lines(600, 16, 0, pml=0.2),
    ],
    ids=["linear", "ratio", "value-at-risk"],
)
def test_each_better_point_is_shown_as_it_comes(build, tuning, capsys):
    m, seen = build(), {}

    def note(progress):
        if (progress.best or 0) > max(seen, default=0) * (1 + 1e-7):
            seen[progress.best] = progress.objective
            assert set(values(m.find_component("on") or m.x).round(6)) <= {0, 1}

    result = solve(m, tee=True, callback=note, _tuning=tuning)
    assert list(seen) == sorted(seen) == pytest.approx(list(seen.values()))
    assert max(seen) == close(result.objective)
    shown = capsys.readouterr().out
    assert all(f"{best:.9g}" in shown for best in seen)


@pytest.mark.parametrize("pml", [None, 0.1])
def test_the_bound_on_a_ratio_is_at_least_the_relaxations(pml):
    best = solve(relaxed(tradable.least_lines(3000, 60, 0))).objective
    m = tradable.least_lines(3000, 60, 0, pml)
    result = attempt(m, callback=lambda p: p.best is not None)
    assert result.objective <= result.bound <= best * (1 + 1e-6)


@pytest.mark.parametrize("tuning", [Tuning(), ON_SUBPROBLEMS], ids=["usual", "few"])
@pytest.mark.parametrize("seed", range(4))
def test_the_best_ratio_of_three_names(seed, tuning):
    """Their risks differ widely, so no step may take one denominator for another."""
    rng = np.random.default_rng(seed)
    returns = (market(200, 9, rng) + 1e-3) * rng.lognormal(0, 1.5, 9)
    m = holdings(np.zeros(9), 0, 1)
    m.x.domain = pyo.Binary
    m.three = pyo.Constraint(expr=sum(m.x.values()) == 3)
    m.risk = CVaRConstraint(positions=m.x, profits=returns, confidence=0.9)
    m.gain.set_value(returns.mean(axis=0) @ list(m.x.values()) / m.risk.body)
    books = (returns[:, list(three)].sum(axis=1) for three in combinations(range(9), 3))
    best = max(book.mean() / oracle.tail_mean(-book, {0.1: 1}) for book in books)
    result = solve(m, rel_gap=0, _tuning=tuning)
    assert result.objective == close(best) == result.bound


@pytest.mark.parametrize("seed", range(3))
def test_a_ratio_repeats_a_proof_only_if_that_found_a_better_point(seed, monkeypatch):
    searches = counted(monkeypatch, OuterApproximation, "search")
    m = tradable.whole_tickets(1500, 18, seed)
    m.volume = pyo.Constraint(expr=sum(m.x.values()) >= 15)
    losses = np.random.default_rng(0).pareto(3, (300, 18))
    m.capital = CVaRConstraint(positions=m.x, losses=losses, confidence=0.9)
    m.gain.set_value(m.gain.expr / m.capital.body)
    history = solve(m).history
    by_solver = history.loc[history["best"].diff() > 0, "phase"] == "integer"
    assert len(searches) <= 1 + by_solver.any()


@pytest.mark.parametrize("has_integers", [False, True])
def test_slack_limits_on_value_at_risk_take_no_search(has_integers, monkeypatch):
    windows = counted(monkeypatch, Window, "__init__")
    without, slack = (tradable.least_lines(2000, 40, 0, pml) for pml in (None, 5.0))
    if not has_integers:
        without, slack = relaxed(without), relaxed(slack)
    result = solve(slack)
    assert result.status == "optimal" and not windows
    assert result.objective == close(solve(without).objective, 2e-4)


def test_a_limit_that_only_the_integers_break():
    """Half of each keeps it, and so the relaxation does. Either one alone does not."""
    m = holdings([1.0, 1.0, 0.1], 0, 1, budget=1)
    m.x.domain = pyo.Binary
    m.halves = CVaRConstraint(positions=m.x, losses=np.eye(3), confidence=0.9)
    m.gain.set_value(m.gain.expr - 0.1 * m.halves.body)
    losses = np.tile([[1.0, 0, 0], [0, 1, 0]], (5, 1))
    m.pml = VaRConstraint(positions=m.x, losses=losses, confidence=0.9, limit=0.6)
    solve(m)
    assert values(m.x).tolist() == [0, 0, 1]


def test_a_frontier_keeps_the_best_point_of_a_solve_that_was_cut_short():
    m = integers.take_or_leave(2000, 60, 0)
    risk = m.limits["all"].risk
    limits = np.array([0.6, 0.8, 1.0]) * pyo.value(risk.limit)
    one_node = {"mip_max_nodes": 1}
    found = frontier(m, risk, limits=limits, progress=False, solver_options=one_node)
    table = found.table
    assert set(table["status"]) == {"iteration_limit"}
    assert (table["risk"] <= limits * (1 + 1e-6)).all() and table["objective"].min() > 0
    assert table["objective"].is_monotonic_increasing
    assert set(found.positions.to_numpy().ravel()) == {0, 1}
    assert table["shadow_price"].isna().all() and found.max_error is None


def test_a_cap_on_one_position_keeps_its_dual_under_value_at_risk():
    """The first has no risk, so one more unit of it is worth its gain."""
    m = holdings([0.3, 1.0, 1.0], 0, 5)
    losses = np.random.default_rng(0).pareto(2, (400, 3)) * [0, 1, 1]
    m.pml = VaRConstraint(positions=m.x, losses=losses, confidence=0.9, limit=4)
    m.cap = pyo.Constraint(expr=m.x[0] <= 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert m.dual[m.cap] == close(0.3)
