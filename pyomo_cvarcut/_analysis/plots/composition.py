"""The positions along a frontier, as stacked bands."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._analysis.plots.amounts import others
from pyomo_cvarcut._analysis.plots.canvas import (
    AS_TYPED,
    GREY,
    PER_INCH,
    axes_for_names,
    matplotlib,
)
from pyomo_cvarcut._analysis.plots.movers import split_movers
from pyomo_cvarcut._arrays import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Above this share, a band for the rest would squash the named positions.
HIDING_SHARE = 2 / 3


def draw_composition(
    limits: Vector, positions: pd.DataFrame, top: int | None, ax: "Axes | None"
) -> "Axes":
    values = positions.to_numpy(float)
    named, rest = split_movers(values, top)
    names = list(map(str, positions.columns[named]))
    is_apart = len(named) > 0 and (
        abs(values[:, rest]).sum() > HIDING_SHARE * abs(values).sum()
    )
    if len(rest):
        names.append(others(len(rest)) + ("\n(right axis)" if is_apart else ""))
    ax, names, size = axes_for_names(ax, names, row_height=1.6)
    ax.margins(x=0)
    if not names:
        return ax
    colors = [*map(_color, range(len(named))), GREY]
    sides = np.minimum(values, 0.0), np.maximum(values, 0.0)  # Shorts stack downwards.
    totals = [side[:, rest].sum(axis=1) for side in sides]
    handles: list[Any]
    for side, total in zip(sides, totals, strict=True):
        layers = [*side.T[named], total][: len(names) - is_apart]
        handles = ax.stackplot(limits, layers, colors=colors, linewidth=0)
    if is_apart:
        height = max(abs(side[:, named].sum(axis=1)).max() for side in sides)
        handles.append(_draw_on_own_scale(ax, limits, totals, height))
    _add_legend(ax, handles[::-1], names[::-1], size)
    return ax


def _draw_on_own_scale(
    ax: "Axes", limits: Vector, totals: list[Vector], height: float
) -> Any:
    """Lines as high as the bands, and an axis on the right to read them by."""
    from pyomo_cvarcut._analysis.plots.ticks import show_amounts

    ratio = np.abs(totals).max() / height
    for total in filter(np.any, totals):
        (line,) = ax.plot(limits, total / ratio, "--", color="0.15")
    functions = partial(np.multiply, ratio), partial(np.multiply, 1 / ratio)
    show_amounts(ax.secondary_yaxis("right", functions=functions).yaxis)
    return line


def _add_legend(ax: "Axes", handles: list[Any], names: list[str], size: float) -> None:
    """On the right, clear of any axis there."""
    extent = ax.get_tightbbox(bbox_extra_artists=ax.child_axes, for_layout_only=True)
    clearance = (extent.x1 - ax.bbox.x1) if extent and ax.child_axes else 0
    legend = ax.legend(
        handles,
        [" "] * len(names),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        borderaxespad=0.5 + clearance * PER_INCH / ax.figure.dpi / size,
        fontsize=size,
    )
    # Set afterwards, because a legend skips labels that begin with an underscore.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **AS_TYPED)


def _color(place: int) -> Any:
    """Distinct colours, the strong ones first. Grey is kept for the rest."""
    palette = matplotlib("cm").tab20
    usable = [i for i in (*range(0, 20, 2), *range(1, 20, 2)) if i not in (14, 15)]
    return palette(usable[place % len(usable)])
