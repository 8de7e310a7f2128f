"""Ticks for amounts and return periods. Import this late: it needs matplotlib."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import AutoLocator, LogLocator, NullLocator, ScalarFormatter

from pyomo_cvarcut._analysis.plots.amounts import amount, amounts

RETURN_PERIOD = "return period"
ROUND_STEPS = (1, 2, 5)
#: In units of the font size, with a share of the space between labels.
DIGIT_WIDTH = 0.7


class AmountFormatter(ScalarFormatter):
    """A ScalarFormatter, because ``Axes.ticklabel_format`` refuses any other."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.fix_minus(amount(x))

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        assert self.axis is not None
        # Locators also give a tick beyond each end, which should not choose the unit.
        reach = max(map(abs, self.axis.get_view_interval()))
        size = max((abs(x) for x in values if abs(x) <= reach), default=reach)
        labels = [self.fix_minus(label) for label in amounts(values, size)]
        if isinstance(self.axis, XAxis) and self.axis.isDefault_majloc:
            return _thinned(labels, values, self.axis)
        return labels

    def get_offset(self) -> str:
        return ""


def show_amounts(axis: Axis) -> None:
    """Dates, logarithms and what the user has chosen keep their own ticks."""
    if type(axis.get_major_formatter()) is ScalarFormatter:
        axis.set_major_formatter(AmountFormatter())
        if isinstance(locator := axis.get_major_locator(), AutoLocator):
            locator.set_params(steps=ROUND_STEPS)  # Quarters would add a digit.


def show_return_periods(ax: Axes) -> None:
    """On the right, opposite a logarithmic axis of probabilities."""
    if any(child.get_ylabel() == RETURN_PERIOD for child in ax.child_axes):
        return
    axis = ax.secondary_yaxis("right", functions=(_reciprocal, _reciprocal)).yaxis
    decades = np.ptp(np.log10(ax.get_ylim()))
    # Matplotlib counts two lines of text to a tick, and one and a half will do.
    has_room = len(ROUND_STEPS) * decades <= ax.yaxis.get_tick_space() * 2 / 1.5
    axis.set_major_locator(
        LogLocator(subs=ROUND_STEPS, numticks=100) if has_room else LogLocator()
    )
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(_one_in)
    axis.set_label_text(RETURN_PERIOD)


def _thinned(labels: list[str], values: Sequence[float], axis: Axis) -> list[str]:
    """Matplotlib spaces ticks for four digits, so labels such as 156.12M collide."""
    if len(values) < 2:
        return labels
    step = values[1] - values[0]
    axis_width = 3 * max(axis.get_tick_space(), 1)  # It counts three sizes to a tick.
    room = axis_width * step / np.ptp(axis.get_view_interval())
    stride = math.ceil(DIGIT_WIDTH * max(map(len, labels)) / room)
    pairs = zip(values, labels, strict=True)
    return ["" if round(x / step) % stride else label for x, label in pairs]


def _reciprocal(values: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.divide(1.0, values)


def _one_in(period: float, _place: float) -> str:
    return f"1-in-{period:,.0f}" if period >= 1 else ""
