"""The times of the families suite as bars: a row per size, a column per family."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from benchmarks import report
from benchmarks.contenders import OURS, Contender
from benchmarks.measure import Measurement
from benchmarks.problem import Problem

STYLES = {
    "cvarcut": {"facecolor": "#1f6fb4"},
    "peer": {"facecolor": "#9aa3ab"},
    "breaks the limit or a bound by over 1e-6": {"facecolor": "#f0b060"},
    "stopped at the time cap": {
        "facecolor": "white",
        "edgecolor": "#9aa3ab",
        "hatch": "////",
    },
}
OUR_STYLE, PEER_STYLE, INEXACT_STYLE, CAPPED_STYLE = STYLES.values()


def save_plot(runs: dict[tuple[Problem, Contender], Measurement], path: Path) -> None:
    families = list(dict.fromkeys(problem.family_name for problem, _ in runs))
    sizes = list(dict.fromkeys(problem.size for problem, _ in runs))
    names = list(dict.fromkeys(contender.name for _, contender in runs))
    figure = Figure(
        figsize=(max(8, 2 + 2.3 * len(families)), 0.8 + 2.2 * len(sizes)),
        layout="constrained",
    )
    grid = figure.subplots(
        len(sizes), len(families), sharex=True, sharey=True, squeeze=False
    )
    times = [run.seconds for run in runs.values() if run.seconds > 0] or [1.0]
    grid[0, 0].set(xscale="log", xlim=(min(times) / 3, max(times) * 30))
    grid[0, 0].set(ylim=(len(names) - 0.4, -0.6))
    grid[0, 0].set_yticks(range(len(names)), names)
    for (problem, contender), run in runs.items():
        axes = grid[sizes.index(problem.size), families.index(problem.family_name)]
        axes.set_title(str(problem), fontsize=9.5)
        _bar(axes, names.index(contender.name), run, contender == OURS)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    for axes in grid[-1]:
        axes.set_xlabel("seconds")
    handles = [Patch(label=label, **style) for label, style in STYLES.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel(
        "No bar: capped at a smaller size, or cannot state the problem.", fontsize=9
    )
    figure.savefig(path, dpi=120)


def _bar(axes: Axes, row: int, run: Measurement, ours: bool) -> None:
    if run.status == "time cap":
        style = CAPPED_STYLE
    elif not run.finished:
        axes.text(axes.get_xlim()[0], row, f" {run.status}", va="center", fontsize=8)
        return
    elif run.score and not run.score.feasible:
        style = INEXACT_STYLE
    else:
        style = OUR_STYLE if ours else PEER_STYLE
    bars = axes.barh(row, run.seconds, **style)
    axes.bar_label(bars, [report.duration(run)], padding=2, fontsize=8)
