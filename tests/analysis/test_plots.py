"""Each plot renders, shows the right numbers and prints labels as typed."""

import io
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from models import assign, attempt, cardinality, close, held, long_only

from pyomo_cvarcut import (
    CDaRConstraint,
    DominanceConstraint,
    Frontier,
    InputError,
    frontier,
    plot_contributions,
    plot_convergence,
    plot_dominance,
    plot_drawdown,
    plot_exceedance,
    solve,
)

pyplot = pytest.importorskip("matplotlib.pyplot")
# Older matplotlib calls deprecated names of pyparsing.
pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]
BOOK = long_only(100)
LABELS = ["$1m xs $2m", "_hidden", r"$\oops$", "a_b", "50%", "x^2"]
NAME = "$risk_1$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def case():
    m = BOOK.bare(LABELS)
    m.x.setlb(0.01)
    m.add_component(NAME, block := BOOK.block(m))
    result = solve(m)
    limits = [3 * BOOK.limit, 0, BOOK.limit, 2 * BOOK.limit]
    return block, result, frontier(m, block, limits=limits, progress=False)


def rendered(ax):
    stream = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(stream, format="svg")
    return stream.getvalue()


PLOTS = {
    "frontier": (lambda block, result, found: found.plot, [NAME]),
    "composition": (
        lambda block, result, found: found.plot_composition,
        [NAME, *LABELS],
    ),
    "exceedance": (lambda block, *_: lambda ax: plot_exceedance(block, ax), [NAME]),
    "contributions": (
        lambda block, *_: lambda ax: plot_contributions(block, ax),
        LABELS,
    ),
    "convergence": (lambda _, result, __: lambda ax: plot_convergence(result, ax), []),
}


@pytest.mark.parametrize("plot, texts", PLOTS.values(), ids=PLOTS)
def test_takes_and_returns_axes_and_prints_labels_as_typed(case, plot, texts):
    ax = pyplot.subplots()[1]
    assert plot(*case)(ax) is ax
    assert len(pyplot.get_fignums()) == 1
    drawn = ElementTree.fromstring(rendered(ax)).findall(".//{*}text")
    words = " ".join(element.text or "" for element in drawn)
    assert [text for text in texts if text not in words] == []


def test_frontier_is_sorted_and_marks_the_current_portfolio(case):
    curve, mark = case[2].plot().lines
    assert curve.get_xdata() == close(BOOK.limit * np.array([1, 2, 3]))
    assert mark.get_xydata()[0] == close([BOOK.limit, case[1].objective])


def test_exceedance_curve_and_its_marks():
    losses, chances = [[1], [3], [99], [2]], [0.5, 0.1, 0, 0.4]
    m = held([1], 4, losses=losses, probabilities=chances, confidence=0.8)
    curve, *marks = plot_exceedance(m.risk).lines
    assert curve.get_xydata() == close(np.array([[3, 0.1], [2, 0.5], [1, 1]]))
    assert [mark.get_label() for mark in marks] == [
        "value-at-risk 2",
        "CVaR 2.5",
        "limit 4",
    ]
    assert [mark.get_xdata()[0] for mark in marks] == close([2, 2.5, 4])


def test_a_million_scenarios_are_thinned_but_the_worst_are_kept():
    losses = np.random.default_rng(0).normal(size=(1_000_000, 1))
    curve = plot_exceedance(held([1], 3, losses=losses, confidence=0.99).risk).lines[0]
    assert len(curve.get_xdata()) <= 2000
    assert list(curve.get_xdata()[:50]) == list(np.sort(losses[:, 0])[::-1][:50])


def test_a_thousand_instruments_are_summed_up():
    rng = np.random.default_rng(0)
    m = held(rng.normal(size=1000), losses=rng.normal(size=(50, 1000)), confidence=0.9)
    ax = plot_contributions(m.risk)
    largest = m.risk.contributions().sort_values(key=abs)[-20:]
    assert sorted(bar.get_width() for bar in ax.patches) == close(sorted(largest))
    assert "980 others" in rendered(ax)

    table = pd.DataFrame({"limit": [1.0, 2, 3], "objective": [1.0, 2, 3]})
    positions = pd.DataFrame(rng.normal(size=(3, 1000)))
    found = Frontier(table, positions, None, None, "risk")
    ax = found.plot_composition(top=5)
    assert len(ax.get_legend().get_texts()) == 5
    assert "995 others not shown" in rendered(ax)
    positions.iloc[:, :5] *= 200
    ax = found.plot_composition(top=5)
    assert len(ax.get_legend().get_texts()) == 6 and "995 others" in rendered(ax)
    stacked = positions.clip(upper=0).sum(axis=1).min()
    assert ax.dataLim.y0 == close(stacked)


def test_convergence_shows_each_phase():
    book = long_only(60, 5)
    result = solve(cardinality(book, 4)[0])
    ax = plot_convergence(result)
    phases = [text.get_text() for text in ax.get_legend().get_texts()]
    assert phases == list(result.history["phase"].unique())
    assert len(ax.lines[0].get_xdata()) == result.iterations


def test_nothing_to_show_still_renders():
    m = BOOK.model()
    nowhere = frontier(m, m.risk, limits=[0], progress=False)
    assign(m.x, 0)
    for ax in (
        nowhere.plot(),
        nowhere.plot_composition(),
        plot_contributions(m.risk),
        plot_exceedance(m.risk),
        plot_convergence(attempt(m, max_iterations=0)),
    ):
        assert ax.get_xlabel() in rendered(ax)


@pytest.mark.parametrize(
    "plot", [plot_contributions, plot_exceedance, plot_convergence]
)
def test_a_model_is_the_wrong_argument(plot):
    with pytest.raises(InputError, match="Expected a"):
        plot(BOOK.model())


def test_missing_matplotlib_names_the_extra(case, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install \"pyomo_cvarcut\[plot\]\""):
        case[2].plot()


def test_drawdown_over_dates_and_over_paths():
    m = held([1], losses=[[0]], confidence=0)
    losses = pd.DataFrame([2.0, -1, 3, -9], pd.date_range("2020", periods=4))
    keywords = {"positions": m.x, "losses": losses, "return_period": 4, "limit": 5}
    m.one = CDaRConstraint(**keywords)
    m.two = CDaRConstraint(**keywords, paths=list("abab"))
    curve, risk, limit = plot_drawdown(m.one).lines
    assert list(curve.get_ydata()) == [2, 1, 4, 0]
    assert (risk.get_ydata()[0], limit.get_ydata()[0]) == (4, 5)
    assert [list(line.get_ydata()) for line in plot_drawdown(m.two).lines[:2]] == [
        [2, 5],
        [0, 0],
    ]
    assert plot_contributions(m.one).get_xlabel() == "contribution to CDaR (one)"
    with pytest.raises(InputError, match="Expected a CDaRConstraint"):
        plot_drawdown(m.risk)


def test_the_tail_against_the_benchmarks():
    m = held([1], losses=[[0]], confidence=0)
    m.beats = DominanceConstraint(
        positions=m.x, losses=[[1], [3]], benchmark=[6, 0], limit=-1
    )
    lines = plot_dominance(m.beats).lines
    assert [list(line.get_ydata()) for line in lines] == [[3, 2], [6, 3], [5, 2]]
    with pytest.raises(InputError, match="plot_dominance"):
        plot_exceedance(m.beats)
