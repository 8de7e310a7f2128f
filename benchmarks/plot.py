"""Draws the families' times from the data file: `python -m benchmarks.plot PICTURE`."""

import sys
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from benchmarks import results
from benchmarks.contenders import OURS

STYLES = {
    "cvarcut": {"facecolor": "#1f6fb4"},
    "rival": {"facecolor": "#9aa3ab"},
    "breaks the limit or a bound by over 1e-6": {"facecolor": "#f0b060"},
    "stopped at the time cap": {
        "facecolor": "white",
        "edgecolor": "#9aa3ab",
        "hatch": "////",
    },
}
OUR_STYLE, RIVAL_STYLE, INEXACT_STYLE, CAPPED_STYLE = STYLES.values()


def save_plot(data: Path, picture: Path) -> None:
    """A row of panels per size, and a column per family."""
    tables = results.load(data)["rivals:families"]["tables"]
    rows = [row for table in tables for row in table["rows"]]
    families, sizes, names = (
        list(dict.fromkeys(row[key] for row in rows))
        for key in ("family", "Size", "Contender")
    )
    figure = Figure(
        figsize=(max(8, 2 + 2.3 * len(families)), 0.8 + 2.3 * len(sizes)),
        layout="constrained",
    )
    grid = figure.subplots(
        len(sizes), len(families), sharex=True, sharey=True, squeeze=False
    )
    times = [row["seconds"] for row in rows if row["seconds"]] or [1.0]
    grid[0, 0].set(xscale="log", xlim=(min(times) / 3, max(times) * 30))
    grid[0, 0].set(ylim=(len(names) - 0.4, -0.6))
    grid[0, 0].set_yticks(range(len(names)), names)
    for row in rows:
        axes = grid[sizes.index(row["Size"]), families.index(row["family"])]
        axes.set_title(f"{row['family']} {row['Size']}", fontsize=9.5)
        _bar(axes, names.index(row["Contender"]), row)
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
    figure.savefig(picture, dpi=120)


def _bar(axes: Axes, place: int, row: dict[str, Any]) -> None:
    if row["status"] == "time cap":
        style = CAPPED_STYLE
    elif row["status"] != "finished":
        axes.text(
            axes.get_xlim()[0], place, f" {row['status']}", va="center", fontsize=8
        )
        return
    elif row["is_inexact"]:
        style = INEXACT_STYLE
    else:
        style = OUR_STYLE if row["Contender"] == OURS.name else RIVAL_STYLE
    bars = axes.barh(place, row["seconds"], **style)
    axes.bar_label(bars, [row["Time"]], padding=2, fontsize=8)


if __name__ == "__main__":
    save_plot(results.FILE, Path(sys.argv[1]))
