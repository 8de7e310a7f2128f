"""The controller holds each strategy to its estimate."""

from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from books import book_on
from models import close

import pyomo_cvarcut
from benchmarks.models.scenarios import one_factor_losses
from benchmarks.strategies import logged_strategies
from pyomo_cvarcut import CVaRConstraint, solve
from pyomo_cvarcut._algorithms.cutting_planes.active_strategy import (
    ActiveStrategy,
    Offer,
)
from pyomo_cvarcut._algorithms.cutting_planes.ranking import STRATEGIES
from pyomo_cvarcut._algorithms.cutting_planes.strategies.bands import BandStrategy
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Cuts, Strategy
from pyomo_cvarcut._algorithms.cutting_planes.strategies.interior_point import (
    InteriorPoint,
)
from pyomo_cvarcut._algorithms.cutting_planes.strategies.wide_band import WideBand
from pyomo_cvarcut._algorithms.master.band import Band
from pyomo_cvarcut._algorithms.tuning import Tuning

BOOK = book_on(one_factor_losses(3000, 60))


def rounds_until_behind(factor, rival_cost, promise=0.0):
    """Rounds that cost 1 each and multiply the violation by the factor."""
    active = ActiveStrategy(None, [SimpleNamespace(tolerance=1e-6)], promise, Tuning())
    for number in range(1, 100_000):
        if factor**number <= 1e-6:
            return None
        active.charge(factor**number, 1.0)
        if active.is_behind([Offer(None, [], rival_cost, 0.0)]):
            return number


@pytest.mark.parametrize(
    ("factor", "rival_cost", "promise", "rounds"),
    [
        (0.5, 100, 0, None),  # Quick enough.
        (0.9, 10_000, 0, None),  # Slow, but the other would be slower.
        (0.99, 100, 0, 7),  # As soon as there is a rate.
        (1.0, 10_000, 0, 300),  # Even a standstill gets its trial.
        (1.0, 10, 100, 301),  # And three times its promise.
    ],
)
def test_when_a_strategy_is_behind(factor, rival_cost, promise, rounds):
    assert rounds_until_behind(factor, rival_cost, promise) == rounds


def solve_with(kind, *others, monkeypatch, book=BOOK):
    """As a new strategy would be added."""
    monkeypatch.setitem(STRATEGIES, kind.name, kind)
    tuning = Tuning(strategies=(kind.name, *others))
    with logged_strategies() as taken:
        result = solve(book.model(), _tuning=tuning, max_iterations=5000)
    assert result.objective == close(book.optimum().objective)
    return result, taken


class Boaster(Strategy):
    """Promises next to nothing, and checks one useless point for ever."""

    name, has_trials = "boaster", True

    def applies(self, limit):
        return True

    def estimated_cost(self, limits, starting):
        return 1e-6

    def start(self, limits, starting, budget):
        self._point = starting.centre
        return True

    def trial(self, solution):
        return self._point

    def step(self, limits, checked):
        pass


def test_a_strategy_that_gets_nowhere_costs_a_bounded_factor(monkeypatch):
    usual = solve(BOOK.model()).iterations
    result, taken = solve_with(Boaster, "interior point", monkeypatch=monkeypatch)
    assert taken[0] == "boaster" and taken[-1] == "interior point"
    assert result.iterations < 10 * usual


def test_cuts_come_back_if_there_is_nothing_else(monkeypatch):
    _, taken = solve_with(
        Boaster, monkeypatch=monkeypatch, book=book_on(one_factor_losses(500, 8))
    )
    assert taken[:2] == ["boaster", Cuts.name]


def test_a_start_that_would_never_end_runs_out_of_budget(monkeypatch):
    class Endless(Boaster):
        def start(self, limits, starting, budget):
            while True:
                budget.spend(1e-3)

    with logged_strategies(only_started=False) as tried:
        _, taken = solve_with(Endless, "interior point", monkeypatch=monkeypatch)
    assert tried[0] == Endless.name and taken == ["interior point"]


class Underpriced(BandStrategy):
    """Gives every scenario a hinge, which makes the next solve a long one."""

    name = "underpriced"

    def estimated_cost(self, limits, starting):
        return 1e-6

    def start(self, limits, starting, budget):
        self._master.set_bands({e: Band.of_all_scenarios(e.risk) for e in limits}, None)
        return True


def test_one_long_solve_of_the_master_is_broken_off(monkeypatch):
    book = book_on(one_factor_losses(3000, 80))
    result, taken = solve_with(
        Underpriced, "interior point", monkeypatch=monkeypatch, book=book
    )
    assert taken == ["underpriced", "interior point"]
    assert result.history["phase"].iloc[-1] == "finish"


def test_it_is_not_broken_off_for_an_offer_that_has_lapsed(monkeypatch):
    def until_banded(strategy, limits, starting):
        return np.inf if strategy._master.banded else 1e-3

    monkeypatch.setattr(WideBand, "estimated_cost", until_banded)
    monkeypatch.setattr(InteriorPoint, "estimated_cost", lambda *_: 1e6)
    _, taken = solve_with(
        Underpriced,
        "wide band",
        "interior point",
        monkeypatch=monkeypatch,
        book=book_on(one_factor_losses(1500, 40)),
    )
    assert taken == ["underpriced"]


@pytest.mark.parametrize("seed", range(3))
def test_a_regression_on_rare_columns_takes_few_rounds(seed):
    """Cone steps settle far from its optimum, since few scenarios change sides."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(20_000, 12))
    columns[:, :4] = np.exp(columns[:, :4])
    columns[:, 4:] = columns[:, 4:] > np.linspace(1, 3, 8)
    target = columns @ rng.normal(size=12) + columns[:, 0] * rng.exponential(
        size=20_000
    )
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(range(12)), pyo.Var()
    m.fit = pyo.Objective(expr=m.level + columns.mean(axis=0) @ list(m.x.values()))
    m.risk = CVaRConstraint(
        positions=m.x, profits=columns, offset=-target, confidence=0.8, limit=m.level
    )
    result = solve(m, verify=True, max_iterations=100)
    assert result.certificate.gap < 1e-5


def test_the_log_is_silent_by_default(caplog):
    solve(book_on(one_factor_losses(1000, 40)).model())
    assert not caplog.messages


def test_every_setting_is_used_and_is_set_by_a_test_or_a_benchmark():
    package, tests = Path(pyomo_cvarcut.__file__).parent, Path(__file__).parents[1]
    source, *users = (
        "".join(path.read_text() for path in folder.rglob("*.py"))
        for folder in (package, tests, tests.parent / "benchmarks")
    )
    for name in (setting.name for setting in fields(Tuning)):
        assert f".{name}" in source, name
        assert any(f"{name}=" in code or f'"{name}"' in code for code in users), name
