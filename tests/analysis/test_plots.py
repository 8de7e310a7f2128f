"""Each plot renders, shows the right numbers and prints labels as typed."""

import io
import pickle
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from models import assign, attempt, cardinality, close, held, long_only

from pyomo_cvarcut import (
    CDaRConstraint,
    DominanceConstraint,
    EVaRConstraint,
    Frontier,
    InputError,
    VaRConstraint,
    frontier,
    plot_contributions,
    plot_convergence,
    plot_dominance,
    plot_drawdown,
    plot_exceedance,
    solve,
)
from pyomo_cvarcut._analysis.plots.amounts import amount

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


def ticks(axis):
    """The labels in view, by their place."""
    axis.figure.figure.draw_without_rendering()
    low, high = sorted(axis.get_view_interval())
    pairs = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    return {
        x: label.get_text().replace("\N{MINUS SIGN}", "-")
        for x, label in pairs
        if low <= x <= high
    }


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def lies_in(artist, box):
    return box.padded(0.5).count_contains(artist.get_window_extent().corners()) == 4


def are_apart(texts):
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    return boxes and all(box.count_overlaps(boxes) == 1 for box in boxes)


def traced(positions):
    """A frontier with these positions, at limits 100M apart."""
    positions = pd.DataFrame(positions)
    limits = 1e8 * np.arange(1, len(positions) + 1)
    table = pd.DataFrame({"limit": limits, "objective": limits / 10})
    return Frontier(table, positions, None, None, "risk")


def contributing(amounts, **keywords):
    """A block with these contributions."""
    losses = pd.DataFrame([amounts])
    return held(dict.fromkeys(amounts, 1), losses=losses, confidence=0, **keywords)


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
    figures = pyplot.get_fignums()
    assert plot(*case)(ax) is ax
    assert pyplot.get_fignums() == figures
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


@pytest.mark.parametrize(
    "value, text",
    [
        (156e6, "156M"),
        (-156_149_000, "-156.1M"),
        (999_940, "999.9k"),
        (999_960, "1M"),
        (-999_960_000, "-1B"),
        (2.5e12, "2.5T"),
        (9_999.6, "10k"),
        (2500, "2,500"),
        (2.5, "2.5"),
        (0.0213, "0.0213"),
        (0.00001234, "0.00001234"),
        (-0.0, "0"),
        (3.2e-14, "32e-15"),
        (np.inf, "inf"),
    ],
)
def test_an_amount_reads_as_in_a_report(value, text):
    assert amount(value) == text


@pytest.mark.parametrize(
    "places, labels",
    [
        ([156e6, 156.1e6, 156.2e6], "156.0M 156.1M 156.2M"),
        ([156e6, 156e6 + 50], "156.00000M 156.00005M"),
        ([-5e8, -1e-8, 5e8, 1e9], "-0.5B 0 0.5B 1.0B"),
        ([999_960, 1e6], "0.99996M 1.00000M"),
        ([-0.025, 0, 0.025], "-0.025 0.000 0.025"),
    ],
)
def test_ticks_share_a_unit_and_differ(places, labels):
    ax = traced([[0], [1]]).plot()
    ax.set(xticks=places, xlim=(places[0], places[-1]))
    assert list(ticks(ax.xaxis).values()) == labels.split()


@pytest.mark.parametrize("width", [3.5, 6.4])
@pytest.mark.parametrize("span", [0.7e6, 0.16e6, 900])
def test_long_tick_labels_do_not_collide(width, span):
    ax = traced([[0], [1]]).plot(pyplot.subplots(figsize=(width, 3))[1])
    ax.set_xlim(156.1e6, 156.1e6 + span)
    assert len(set(ticks(ax.xaxis).values()) - {""}) >= 2
    assert are_apart(ax.get_xticklabels())


def test_money_is_short_in_every_plot():
    keywords = {"losses": [[1e8], [-2e8], [3e8], [4e8]], "limit": 5e8}
    m = held([1], confidence=0.5, **keywords)
    m.fall = CDaRConstraint(positions=m.x, confidence=0.5, **keywords)
    m.beats = DominanceConstraint(positions=m.x, benchmark=[0, 0, 0, 1e8], **keywords)
    found = traced([[1e8], [3e8]])
    for ax, sides in [
        (found.plot(), "xy"),
        (found.plot_composition(), "xy"),
        (plot_exceedance(m.risk), "x"),
        (plot_contributions(m.risk), "x"),
        (plot_drawdown(m.fall), "y"),
        (plot_dominance(m.beats), "y"),
    ]:
        for axis in (getattr(ax, f"{side}axis") for side in sides):
            assert {label[-1] for label in ticks(axis).values() if label != "0"} == {
                "M"
            }
            assert axis.get_offset_text().get_text() == ""
    assert legend(plot_drawdown(m.fall)) == ["CDaR 500M", "limit 500M"]


def test_the_axes_stay_the_users_to_format_and_to_pickle():
    ax = pyplot.subplots()[1]
    ax.yaxis.set_major_formatter("{x:.0f} EUR")
    traced([[0], [1]]).plot(ax).ticklabel_format(axis="x", style="plain")
    assert ticks(ax.yaxis)[1e7] == "10000000 EUR"
    ax = plot_exceedance(held([1], 1e8, losses=[[0], [2e8]], confidence=0).risk)
    assert pyplot.gca() is ax
    assert "200M" in rendered(pickle.loads(pickle.dumps(ax)))


def test_return_periods_stand_opposite_their_probabilities():
    m = held([1], losses=np.arange(10_000.0)[:, None], return_period=200)
    ax = plot_exceedance(m.risk, plot_exceedance(m.risk))
    (periods,) = ax.child_axes
    assert ticks(periods.yaxis)[200] == "1-in-200"
    height = periods.transData.transform((0, 200))[1]
    assert height == close(ax.transData.transform((0, 1 / 200))[1])


@pytest.mark.parametrize("size", [(6.4, 4.8), (4, 2)])
@pytest.mark.parametrize("rarest", [0.5, 1e-5, 1e-12])
def test_return_periods_fit(size, rarest):
    m = held([1], losses=[[0], [1]], probabilities=[1 - rarest, rarest], confidence=0)
    ax = plot_exceedance(m.risk, pyplot.subplots(figsize=size)[1])
    axis = ax.child_axes[0].yaxis
    shown = ticks(axis).values()
    labels = [text for text in axis.get_ticklabels() if text.get_text() in shown]
    assert are_apart(labels)
    assert all(lies_in(text, ax.figure.bbox) for text in [*labels, axis.label])


@pytest.mark.parametrize(
    "kind, limit, names",
    [
        (CDaRConstraint, 9, ["drawdown-at-risk", "CDaR", "limit"]),
        (VaRConstraint, 9, ["VaR", "limit"]),
        (EVaRConstraint, None, ["EVaR"]),
    ],
)
def test_exceedance_speaks_of_the_blocks_own_measure(kind, limit, names):
    m = held([1], losses=[[0]], confidence=0)
    m.b = kind(positions=m.x, losses=[[1], [-2], [3]], confidence=0.5, limit=limit)
    ax = plot_exceedance(m.b)
    assert [label.split()[0] for label in legend(ax)] == names
    if kind is CDaRConstraint:
        assert ax.get_xlabel() == "drawdown (b)" and not ax.child_axes
        assert ax.get_ylabel().startswith("share of periods")
    else:
        assert ax.get_xlabel() == "loss (b)" and ax.child_axes


def test_composition_names_what_moves_and_not_what_is_large():
    steady = {f"steady {i}": [5, 5 + 1e-9, 5] for i in range(170)}
    found = traced(steady | {"in": [0, 0.5, 1], "out": [0.2, 0, 0], "never": [0] * 3})
    ax = found.plot_composition()
    assert legend(ax) == ["170 others\n(right axis)", "out", "in"]
    assert ax.dataLim.y1 == close(1)
    assert legend(found.plot_composition(top=1))[1:] == ["in"]
    ax.figure.figure.draw_without_rendering()
    right = ax.child_axes[0]
    to_right_axis = ax.transData + right.transData.inverted()
    assert to_right_axis.transform(ax.lines[0].get_xydata())[:, 1] == close([850] * 3)
    assert right.get_tightbbox().x1 < ax.get_legend().get_window_extent().x0


def test_equal_changes_are_taken_from_all_along_the_frontier():
    entries = np.random.default_rng(0).permutation(180) // 18
    ax = traced(1.0 * (np.arange(11)[:, None] > entries)).plot_composition()
    assert [entries[int(name)] for name in legend(ax)[:0:-1]] == list(range(10))


def test_shorts_stack_downwards_with_a_band_for_a_small_rest():
    found = traced({"a": [1, -2], "b": [0, 3], "c": [-0.5, -0.4], "d": [0.1, 0.2]})
    ax = found.plot_composition(top=2)
    assert legend(ax) == ["2 others", "b", "a"] and not ax.lines
    assert ax.dataLim.intervaly == close([-2.4, 3.2])
    assert len(legend(found.plot_composition(top=None))) == 4
    assert legend(found.plot_composition(top=0)) == ["4 others"]


def test_where_nothing_moves_the_largest_are_named():
    ax = traced([[1, 3, 2]] * 2).plot_composition(top=2)
    assert legend(ax) == ["1 other", "2", "1"]


@pytest.mark.parametrize("offset, rows", [(None, []), (-9e8, ["offset_"])])
def test_the_offset_is_a_number_and_a_position_of_that_name_a_bar(offset, rows):
    m = contributing({"a": 3e6, "offset": 2e6}, offset=offset)
    ax = plot_contributions(m.risk, top=2)
    assert list(ticks(ax.yaxis).values()) == ["a", "offset", *rows]
    assert [bar.get_width() for bar in ax.patches] == close([3e6, 2e6])
    assert [text.get_text() for text in ax.texts] == ["-900M"] * len(rows)
    assert ax.get_xlim()[0] == 0


LONG = [f"Florida Property Catastrophe Excess of Loss, layer {i}" for i in range(30)]
GIVEN_AXES = {
    "none": lambda: None,
    "plain": lambda: pyplot.subplots()[1],
    "narrow": lambda: pyplot.subplots(1, 2, figsize=(8, 4), layout="constrained")[1][0],
    "subfigure": lambda: pyplot.figure(figsize=(9, 4)).subfigures(1, 2)[0].subplots(),
}


@pytest.mark.parametrize("given", GIVEN_AXES.values(), ids=GIVEN_AXES)
@pytest.mark.parametrize("sign", [1, -1])
def test_contributions_keep_their_text_inside(given, sign):
    amounts = dict(zip(LONG, sign * np.linspace(2e6, 1e6, 30), strict=True))
    m = contributing(amounts | {"hedge": -sign * 1e5}, offset=-sign * 1.561e8)
    ax = plot_contributions(m.risk, chosen := given())
    names = list(ticks(ax.yaxis).values())
    assert len(set(names)) == 22 and (chosen or set(names[:20]) == set(LONG[:20]))
    assert len(ax.texts) == 2 and all(lies_in(text, ax.bbox) for text in ax.texts)
    for text in [*ax.get_yticklabels(), ax.xaxis.label]:
        assert lies_in(text, ax.figure.bbox)


@pytest.mark.parametrize("given", GIVEN_AXES.values(), ids=GIVEN_AXES)
def test_composition_keeps_its_legend_inside(given):
    ax = traced({name: [1, 2] for name in LONG}).plot_composition(given(), top=9)
    ax.figure.figure.draw_without_rendering()
    assert lies_in(ax.get_legend(), ax.figure.bbox)


def test_a_new_figure_grows_to_keep_rows_apart():
    ax = plot_contributions(contributing(dict.fromkeys(range(50), 1)).risk, top=None)
    assert len(ticks(ax.yaxis)) == 50
    assert are_apart(ax.get_yticklabels())


def test_plots_by_group():
    zones = {"a": "Japan", "b": "Chile", "c": "Japan"}
    ax = plot_contributions(contributing({"a": 1, "b": 2, "c": 3}).risk, by=zones)
    assert list(ticks(ax.yaxis).values()) == ["Japan", "Chile"]
    assert [bar.get_width() for bar in ax.patches] == close([4, 2])
    ax = traced({"a": [1, 2], "b": [1, 1.5], "c": [0, 3]}).plot_composition(by=zones)
    assert legend(ax) == ["Chile", "Japan"] and ax.dataLim.y1 == close(6.5)
