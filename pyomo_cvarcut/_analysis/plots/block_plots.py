"""Pictures that belong to one kind of block."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyomo_cvarcut._analysis.plots.api import marks, member, ranks_to_draw
from pyomo_cvarcut._analysis.plots.canvas import axes_or_new, labelled
from pyomo_cvarcut._blocks.base import report_on
from pyomo_cvarcut._blocks.kinds.cdar import CDaRConstraint
from pyomo_cvarcut._blocks.kinds.dominance import DominanceConstraint
from pyomo_cvarcut._expressions.linear import current_value
from pyomo_cvarcut._risk.dominance import Dominance, tail_means
from pyomo_cvarcut._risk.drawdown import Drawdown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PATHS = 50


def plot_drawdown(block: CDaRConstraint, ax: "Axes | None" = None) -> "Axes":
    """The drawdown over time, with the risk and the limit. Of many paths, the worst.

    Parameters
    ----------
    block : CDaRConstraint
        Or one member of an indexed one.
    ax : Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes

    Raises
    ------
    InputError
        If the block is of another kind, or a variable has no value.
    ImportError
        If matplotlib is missing.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CDaRConstraint, plot_drawdown
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(initialize=1)
    >>> m.fall = CDaRConstraint(profits=[m.x, -2 * m.x], confidence=0.5, limit=3)
    >>> plot_drawdown(m.fall).get_ylabel()
    'drawdown (fall)'
    """
    report, ax = report_on(member(block, CDaRConstraint)), axes_or_new(ax)
    assert isinstance(report.loss_map, Drawdown)
    drawdowns, paths = report.losses(), report.loss_map.rows_by_path()
    depths, dates = drawdowns.to_numpy(), drawdowns.index
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    has_dates = len(paths) == 1 and isinstance(dates, pd.DatetimeIndex)
    for rows in sorted(paths, key=lambda rows: -depths[rows].max())[:MOST_PATHS]:
        times = dates if has_dates else np.arange(1, len(rows) + 1)
        ax.plot(
            times,
            depths[rows],
            color="C0",
            linewidth=0.8,
            alpha=1 if len(paths) == 1 else 0.3,
        )
    for label, level, style in marks(block, report)[1:]:
        ax.axhline(level, label=label, **style)
    ax.set_ylim(max(ax.get_ylim()), 0)
    ax.margins(x=0)
    ax.legend(
        title=f"worst {MOST_PATHS} of {len(paths):,} paths"
        if len(paths) > MOST_PATHS
        else None
    )
    return labelled(ax, "" if has_dates else "period", f"drawdown ({block.name})")


def plot_dominance(block: DominanceConstraint, ax: "Axes | None" = None) -> "Axes":
    """The CVaR of the portfolio and of the benchmark, for a tail of each size.

    Parameters
    ----------
    block : DominanceConstraint
        Or one member of an indexed one.
    ax : Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes

    Raises
    ------
    InputError
        If the block is of another kind, or a variable has no value.
    ImportError
        If matplotlib is missing.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import DominanceConstraint, plot_dominance
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(initialize=1)
    >>> m.beats = DominanceConstraint(profits=[m.x, -m.x], benchmark=[1, -2])
    >>> plot_dominance(m.beats).get_ylabel()
    'CVaR (beats)'
    """
    report, ax = report_on(member(block, DominanceConstraint)), axes_or_new(ax)
    assert isinstance(report.measure, Dominance)
    _, levels, means = tail_means(report.losses().to_numpy(), report.probabilities)
    ranks = ranks_to_draw(len(levels))
    theirs = report.measure.benchmark_cvar(levels[ranks])
    ax.plot(levels[ranks], means[ranks], label="portfolio")
    ax.plot(levels[ranks], theirs, label="benchmark")
    if block.limit is not None and (limit := current_value(block.limit, block.name)):
        ax.plot(levels[ranks], theirs + limit, "C3--", label="benchmark plus limit")
    ax.set_xscale("log")
    ax.legend()
    return labelled(ax, "probability of the tail", f"CVaR ({block.name})")
