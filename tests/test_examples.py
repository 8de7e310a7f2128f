"""Runs every example, and checks what it computes without the library's help."""

import runpy
import sys
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_cvarcut import solve

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs an example in an empty directory, and returns its global variables."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        path = str(EXAMPLES / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [path, *arguments])
        return SimpleNamespace(**runpy.run_path(path, run_name="__main__"))

    return run


def tail_mean(losses, share):
    worst_first = np.sort(np.asarray(losses))[::-1]
    weights = np.clip(share * len(worst_first) - np.arange(len(worst_first)), 0, 1)
    return np.average(worst_first, weights=weights)


def values(variable):
    return pd.Series(variable.extract_values())


def near(number, rel=1e-5):
    return pytest.approx(number, rel=rel)


def reformulated_optimum(model):
    plain = pyo.TransformationFactory("cvarcut.reformulate").create_using(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(plain))
    return next(plain.component_data_objects(pyo.Objective))()


def test_every_example_has_a_test_and_a_line_in_the_index():
    index = (EXAMPLES / "README.md").read_text(encoding="utf-8")
    for path in EXAMPLES.glob("*.py"):
        assert f"test_{path.stem}" in globals()
        assert f"({path.name})" in index


def test_quickstart(run, capsys):
    e = run("quickstart")
    x = values(e.m.x)
    assert x.sum() == near(1)
    assert tail_mean(-e.returns @ x, 0.05) == near(0.015)
    assert e.report["risk"].sum() == near(0.015)
    assert e.result.objective == near(e.mean @ x)
    assert "CVaR 1.500%" in capsys.readouterr().out


def test_reinsurance(run, capsys):
    size = "--scenarios", "10000", "--contracts", "200"
    e = run("reinsurance", *size)
    lines = [line.split() for line in capsys.readouterr().out.splitlines()[-4:]]
    assert [words[0] for words in lines] == ["before", "risk", "limit", "profit"]
    for x in (np.ones(200), values(e.m.share).to_numpy()):
        losses = -e.profits @ x
        assert (tail_mean(losses, 0.01) + tail_mean(losses, 0.001)) / 2 == near(e.limit)
    assert e.after[2] > 1.01 * e.before[2]
    assert e.result.certificate.gap < 1e-6
    assert run("reinsurance", *size, "--method", "paper").after == near(e.after)


def test_rebalancing(run):
    e = run("rebalancing")
    book, x = e.book, e.holdings["after"]
    traded = abs(x - book.held)
    costs = (book.cost_rate * book.price) @ traded
    assert costs > 0
    assert costs + book.price @ x == near(e.wealth, 1e-8)
    assert (book.price * x).max() <= 0.3 * (book.price @ x) + 1e-3
    assert (traded / book.most_traded).max() <= 1 + 1e-8
    assert (x / book.most_held).max() == near(1)
    assert tail_mean(e.wealth - e.future_prices @ x, 0.05) == near(0.065 * e.wealth)
    x = values(e.m.x)
    moved = abs(x - book.held)
    costs = (book.cost_rate * book.price) @ moved + e.rate @ moved**1.5
    assert costs + book.price @ x == near(e.wealth, 1e-7)
    assert 0 < book.price @ moved < 0.9 * book.price @ traded
    assert tail_mean(e.wealth - e.future_prices @ x, 0.05) <= 0.0650001 * e.wealth


def test_downside_risk(run):
    e = run("downside_risk")
    excess = (outcomes := e.returns @ e.weights) - e.target
    shortfalls = (-excess).clip(lower=0)
    scores = {
        "Sortino": excess.mean() / (shortfalls**2).mean() ** 0.5,
        "Omega": excess.clip(lower=0).mean() / shortfalls.mean(),
        "Kelly": np.log1p(outcomes).mean(),
    }
    for name, by_book in scores.items():
        assert by_book.idxmax() == name and by_book[name] == near(e.best[name])


def test_least_cvar(run):
    pytest.importorskip("skfolio")
    e = run("least_cvar")
    assert e.result.objective == near(tail_mean(-e.past @ e.weights, 0.05))
    assert e.result.objective == near(reformulated_optimum(e.m))
    assert e.m.risk.cvar(profits=e.later) == near(tail_mean(-e.later @ e.weights, 0.05))


def test_efficient_frontier(run, tmp_path):
    pytest.importorskip("skfolio")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    e = run("efficient_frontier")
    pyplot.close(e.figure)
    table, positions = e.curve.table, e.curve.positions
    assert list(table["status"]) == ["optimal"] * 25
    risks = [tail_mean(-e.returns @ x, 0.05) for _, x in positions.iterrows()]
    assert risks == near(list(table["limit"]))
    gains = np.diff(positions @ e.yearly)
    assert (gains > 0).all()
    assert (np.diff(gains) < 0).all()
    assert table["objective"].iloc[-1] == near(e.yearly.nlargest(4).mean())
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")


def test_backtest(run, tmp_path):
    pytest.importorskip("skfolio")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    e = run("backtest")
    pyplot.close(e.figure)
    weights = pd.DataFrame(e.weights).T
    is_out = e.prices.loc[weights.index] < e.LEAST_PRICE
    assert is_out.any().any() and not weights[is_out].any().any()
    for today, x in weights.iterrows():
        past = e.returns[:today][-e.WINDOW :]
        assert e.planned[today] == near(tail_mean(-past @ x, 0.05))
    e.m.held.store_values(weights.iloc[-2].to_dict())
    found, m = solve(e.m).objective, e.m
    m.traded, m.trades = pyo.Var(m.names), pyo.ConstraintList()
    for i, side in product(m.names, (1, -1)):
        m.trades.add(m.traded[i] >= side * (m.x[i] - m.held[i]))
    m.costs.expr = e.COST * sum(m.traded.values())
    assert found == near(reformulated_optimum(m))
    assert (tmp_path / "backtest.png").read_bytes().startswith(b"\x89PNG")


def test_drawdown(run):
    pytest.importorskip("skfolio")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    e = run("drawdown")
    pyplot.close(e.figure)
    wealth = (e.returns @ values(e.m.x)).cumsum()
    drawdowns = wealth.cummax().clip(lower=0) - wealth
    assert tail_mean(drawdowns, 0.05) == near(0.1) and drawdowns.max() == near(0.22)


def test_beat_an_index(run):
    pytest.importorskip("skfolio")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    e = run("beat_an_index")
    pyplot.close(e.figure)
    lead = np.cumsum(np.sort(e.returns @ values(e.m.x)) - np.sort(e.index))
    assert lead.min() == pytest.approx(0, abs=1e-8) and lead[-1] > 0.5


def test_risk_parity(run):
    e = run("risk_parity")
    weighted = e.returns * e.table["weight"]
    tail = weighted.loc[weighted.sum(axis=1).nsmallest(2500).index].mean()
    assert list(tail / tail.sum()) == near([0.2] * 5, 5e-3)
    assert e.y.max() > 1000


def test_pml_limits(run):
    e = run("pml_limits")
    rows = e.rows.assign(net=e.rows["loss"] * e.rows["contract"].map(values(e.m.share)))
    yearly = rows.groupby("year")["net"].sum()
    assert (yearly > 70).sum() <= 50 and yearly.nlargest(50).mean() <= 86 * (1 + 1e-6)
    largest = (
        rows.groupby(["zone", "year", "event"])["net"]
        .sum()
        .groupby(["zone", "year"])
        .max()
    )
    for zone, cap in e.PML_CAPS.items():
        assert (largest[zone] > cap).sum() <= 40
    partly_held = e.hurdles.query("1e-6 < share < 1 - 1e-6")
    assert len(partly_held) > 3 and (e.hurdles["hurdle"][e.offered] > 0).all()
    assert partly_held["hurdle"].to_numpy() == near(partly_held["margin"].to_numpy())
    least = e.expected + e.hurdles["hurdle"]
    assert e.hurdles["break-even"].to_numpy() == near(least[e.hurdles.index].to_numpy())


def test_existing_model(run, capsys):
    e = run("existing_model")
    as_written, renamed, on_matrix = e.models
    assert renamed.gain() == near(as_written.gain()) == on_matrix.gain()
    assert values(renamed.outcome).to_numpy() == near(e.returns @ values(renamed.x))
    assert on_matrix.nvariables() == e.ASSETS
    for model in (renamed, on_matrix):
        assert tail_mean(-e.returns @ values(model.x), 0.05) == near(e.LIMIT)
    assert "solved as a limit" in capsys.readouterr().out


def test_cardinality(run):
    e = run("cardinality")
    held = e.weights[e.weights > 1e-6]
    assert len(held) == 5
    assert held.between(0.1 - 1e-6, 0.4 + 1e-6).all()
    assert held.sum() == near(1)
    assert tail_mean(-e.returns @ e.weights, 0.05) <= 0.02 * (1 + 1e-5)
    assert e.result.bound == near(e.mean @ e.weights, 2e-4)


def test_two_stage(run):
    e = run("two_stage")
    free, limited = e.plans["no budget"], e.plans["on budget"]
    unserved = np.maximum(e.demand - limited["wind"] * e.availability["wind"], 0)
    burnt = np.minimum(unserved, limited["gas"])
    costs = 14 * limited["wind"] + 30 * limited["gas"] + 45 * burnt
    costs += 250 * (unserved - burnt)
    assert costs.mean() == near(limited["expected cost"])
    assert tail_mean(costs, 0.1) == near(e.BUDGET)
    assert free["CVaR"] > e.BUDGET
    assert free["expected cost"] < limited["expected cost"]


def test_best_ratio(run):
    e = run("best_ratio")

    def ratio(x):
        return e.mean @ x / tail_mean(-e.returns @ x, 0.05)

    assert e.weights.sum() == near(1)
    assert e.weights.max() == near(0.25)
    assert ratio(e.weights) == near(e.result.objective)
    others = np.random.default_rng(0).dirichlet(np.full(8, 5), 200)
    for other in others[others.max(axis=1) <= 0.25]:
        assert ratio(0.9 * e.weights + 0.1 * other) < e.result.objective


def test_custom_loop(run):
    e = run("custom_loop")
    assert len(e.m.risk.cuts) == e.number - 1 > 0
    assert tail_mean(-e.returns @ values(e.m.x), 0.05) == near(0.06, 2e-5)
    assert e.m.gain() == near(reformulated_optimum(e.m))


def test_treaty_book(run):
    e = run("treaty_book")
    share = values(e.m.share)
    ours = e.rows["loss"] * e.rows["contract"].map(share)
    by_year = ours.groupby([e.rows["year"], e.rows["event"]]).sum().groupby("year")
    years = range(1, e.YEARS + 1)
    net = by_year.sum().reindex(years, fill_value=0) - e.premium @ share
    assert tail_mean(net, 1 / 100) == near(60)
    assert tail_mean(by_year.max().reindex(years, fill_value=0), 1 / 250) == near(45)
    assert e.result.objective == near(-net.mean())


def test_take_or_leave(run):
    e = run("take_or_leave")
    take = values(e.m.take)
    assert set(take) == {0, 1}
    assert take.groupby(take.index.str[:3]).sum().max() <= e.MOST_PER_REGION
    ours = e.rows[e.rows["contract"].isin(e.taken)].groupby("year")["loss"].sum()
    risk = tail_mean(ours.reindex(range(1, e.YEARS + 1), fill_value=0), 1 / 100)
    assert 0.97 * e.LIMIT < risk <= e.LIMIT * (1 + 1e-6)
    assert e.result.objective == near(e.margin @ take)
    # On a busy machine, the example's time limit may come first.
    assert e.result.gap <= (0.005 if e.result.status == "optimal" else 0.05)


def test_new_scenarios(run):
    e = run("new_scenarios")
    shares, (plain, even, sure) = values(e.m.share), e.table.to_dict("records")
    assert sure["promised"] == near(tail_mean(e.losses @ shares, 1 / 200))
    assert sure["true"] == near(tail_mean(e.future @ shares, 1 / 200))
    assert plain["promised"] == near(e.LIMIT) and plain["true"] > 1.1 * e.LIMIT
    assert even["true"] == near(e.LIMIT, 0.08)
    assert sure["profit"] < even["profit"] < plain["profit"]
