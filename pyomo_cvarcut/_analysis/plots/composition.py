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
from pyomo_cvarcut._arrays import Indices, Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: Above this share, a band for the rest would squash the named positions.
HIDING_SHARE = 2 / 3
#: Relative to the largest position, anything less is the solver's rounding.
NOISE = 1e-6
#: Changes that differ by less than this share look the same in a picture.
TIE = 0.01


def draw_composition(
    limits: Vector, positions: pd.DataFrame, top: int | None, ax: "Axes | None"
) -> "Axes":
    values = positions.to_numpy(float)
    named, rest = split_movers(values, top)
    names = list(map(str, positions.columns[named]))
    would_hide = abs(values[:, rest]).sum() > HIDING_SHARE * abs(values).sum()
    is_apart = len(named) > 0 and would_hide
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


def split_movers(values: Vector, top: int | None) -> tuple[Indices, Indices]:
    """The columns to name, largest holding first, and the others that are ever held.

    Each row is a point of the frontier, in order.
    """
    sizes = abs(values).max(axis=0, initial=0)
    noise = NOISE * sizes.max(initial=0)
    held = np.flatnonzero(sizes > noise)
    count = len(held[:top])
    if count in (0, len(held)):
        named = held[:count]
    elif len(moving := np.flatnonzero(np.ptp(values, axis=0) > noise)):
        named = moving[_most_changed(values[:, moving], min(count, len(moving)))]
    else:
        named = np.argsort(-sizes, kind="stable")[:count]
    order = np.argsort(-abs(values[:, named]).sum(axis=0), kind="stable")
    return named[order], np.setdiff1d(held, named)


def _most_changed(values: Vector, count: int) -> Indices:
    """Of those that tie for the last places, some from each stretch of the frontier.

    In a book of treaties, nearly all go from nothing to a full share.
    """
    changes = np.ptp(values, axis=0)
    least = np.sort(changes)[-count]
    is_tied = abs(changes - least) <= TIE * least
    clear, tied = np.flatnonzero((changes > least) & ~is_tied), np.flatnonzero(is_tied)
    steps = abs(np.diff(values[:, tied], axis=0))
    when = np.arange(len(steps)) @ steps / steps.sum(axis=0)
    stretches = np.array_split(
        tied[np.argsort(when, kind="stable")], count - len(clear)
    )
    return np.append(clear, [stretch[len(stretch) // 2] for stretch in stretches])
