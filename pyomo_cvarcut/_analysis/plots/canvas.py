"""The Axes that a plot draws on: making one, labelling it and fitting text to it."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from pyomo_cvarcut._errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Keeps matplotlib from reading a label such as "$1m xs $2m" as mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
GREY = "0.75"
#: The most of a given Axes' width that names may take.
NAMES_SHARE = 0.5
# Lengths are in points.
PER_INCH = 72
SMALLEST_FONT = 7
USUAL_NAME_WIDTH, MOST_NAME_WIDTH = 100, 320
MOST_HEIGHT = 40 * PER_INCH
EDGE = 4


def matplotlib(module: str) -> ModuleType:
    return require(f"matplotlib.{module}", extra="plot", purpose="Plotting")


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return matplotlib("pyplot").subplots(layout="constrained")[1]


def axes_for_names(
    ax: "Axes | None", names: list[str], *, row_height: float
) -> tuple["Axes", list[str], float]:
    """The Axes, with the names and the font size that fit in a column beside it.

    A new figure grows for them. Failing that the type shrinks, and then the longest
    names lose their middle. ``row_height`` is in units of the font size.
    """
    is_new, ax = ax is None, axes_or_new(ax)
    figure: Any = ax.figure
    size = ax.yaxis.get_major_ticks(1)[0].label1.get_fontproperties().get_size()
    widest = max((_width(name, size) for name in names), default=0)
    tall = len(names) * row_height * size
    width, height = ax.bbox.size * PER_INCH / figure.dpi
    room = MOST_NAME_WIDTH if is_new else NAMES_SHARE * width
    if is_new:
        wider = max(min(widest, room) - USUAL_NAME_WIDTH, 0)
        taller = max(min(tall, MOST_HEIGHT) - height, 0)
        figure.set_size_inches(
            figure.get_figwidth() + wider / PER_INCH,
            figure.get_figheight() + taller / PER_INCH,
        )
        height += taller
    crowding = max(1, widest / room, tall / height)
    size = max(size / crowding, min(size, SMALLEST_FONT))
    return ax, [_shortened(name, size, room) for name in names], size


def labelled(ax: "Axes", x: str, y: str) -> "Axes":
    """The last step of every plot."""
    from pyomo_cvarcut._analysis.plots.ticks import show_amounts

    show_amounts(ax.xaxis)
    show_amounts(ax.yaxis)
    ax.set_xlabel(x, **AS_TYPED)
    ax.set_ylabel(y, **AS_TYPED)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def kept_inside(ax: "Axes") -> "Axes":
    """Narrow the Axes if text beside it leaves the figure, which may have no layout."""
    figure, box = ax.figure, ax.bbox.frozen()
    if (extent := ax.get_tightbbox(for_layout_only=True)) is None:
        return ax
    edge = EDGE * figure.dpi / PER_INCH
    left = max(figure.bbox.x0 + edge - extent.x0, 0)
    right = max(extent.x1 + edge - figure.bbox.x1, 0)
    if 0 < left + right < box.width:
        box.intervalx = box.x0 + left, box.x1 - right
        is_in_layout = ax.get_in_layout()
        ax.set_position(box.transformed(figure.transSubfigure.inverted()))
        ax.set_in_layout(is_in_layout)  # Setting a position takes it out.
    return ax


def _width(name: str, size: float) -> float:
    font = matplotlib("font_manager").FontProperties(size=size)
    measure = matplotlib("textpath").text_to_path.get_text_width_height_descent
    return max(measure(line, font, ismath=False)[0] for line in name.split("\n"))


def _shortened(name: str, size: float, room: float) -> str:
    """Both ends stay, because names often differ only in a layer or a year."""
    short, kept = name, len(name)
    while kept > 2 and (width := _width(short, size)) > room + 1:
        kept = max(int(kept * room / width), 2)
        short = f"{name[: kept - kept // 2]}…{name[-(kept // 2) :]}"
    return short
