"""Pictures. Each function takes a matplotlib Axes, or makes one, and returns it."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_cvarcut._analysis.plots.amounts import amount, others
from pyomo_cvarcut._analysis.plots.canvas import (
    AS_TYPED,
    GREY,
    axes_for_names,
    axes_or_new,
    kept_inside,
    labelled,
)
from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._blocks.base import RiskConstraintData, report_on
from pyomo_cvarcut._blocks.kinds.cvar import CVaRConstraint
from pyomo_cvarcut._blocks.kinds.dominance import DominanceConstraintData
from pyomo_cvarcut._blocks.reports.report import RiskReport
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._expressions.linear import current_value
from pyomo_cvarcut._risk.cvar import Mean
from pyomo_cvarcut._risk.drawdown import Drawdown
from pyomo_cvarcut._solve.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVE_POINTS = 2000


def plot_exceedance(block: RiskConstraintData, ax: "Axes | None" = None) -> "Axes":
    """The chance of each loss or a worse one, with value-at-risk, CVaR and limit.

    A second axis gives the return period. For a :class:`CDaRConstraint` the curve is
    the share of periods in each drawdown or a deeper one. That has no return period,
    because one drawdown lasts for many periods.

    Parameters
    ----------
    block : CVaRConstraint
        Or another kind of block, or one member of an indexed one.
    ax : Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes

    Raises
    ------
    InputError
        If a variable has no value.
    ImportError
        If matplotlib is missing.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, plot_exceedance, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> _ = solve(m)
    >>> plot_exceedance(m.risk).get_xlabel()
    'loss (risk)'
    """
    if isinstance(block, DominanceConstraintData):
        raise InputError(
            "Its risk is no loss to mark on this curve. Use plot_dominance."
        )
    report, ax = report_on(member(block, or_any=True)), axes_or_new(ax)
    losses, chances = report.losses().to_numpy(), report.probabilities
    order = np.argsort(-losses)
    order = order[chances[order] > 0]
    ranks = ranks_to_draw(len(order))
    ax.step(losses[order[ranks]], np.cumsum(chances[order])[ranks], where="post")
    for label, level, style in marks(block, report):
        ax.axvline(level, label=label, **style)
    ax.set_yscale("log")
    ax.legend()
    if isinstance(report.loss_map, Drawdown):
        share = "share of periods with this drawdown or worse"
        return labelled(ax, f"drawdown ({block.name})", share)
    from pyomo_cvarcut._analysis.plots.ticks import show_return_periods

    show_return_periods(ax)
    chance = "probability of this loss or worse"
    return kept_inside(labelled(ax, f"loss ({block.name})", chance))


def plot_contributions(
    block: RiskConstraintData,
    ax: "Axes | None" = None,
    *,
    top: int = 20,
    by: Any = None,
) -> "Axes":
    """The ``top`` largest contributions to the risk, and the sum of the rest.

    Only positions have bars. The sum of the rest and the offset, either of which may
    be many times larger, are given as numbers in the last rows.

    Parameters
    ----------
    block : CVaRConstraint
        Or another kind of block, or one member of an indexed one.
    ax : Axes, optional
        By default, that of a new figure, which grows for long names. Beside a given
        Axes, names too long even for small type lose their middle.
    top : int
        How many positions. The offset is not one.
    by : dict or Series, optional
        Each position's group. The bars are then those of the groups.

    Returns
    -------
    Axes

    Raises
    ------
    InputError
        If a variable has no value.
    ImportError
        If matplotlib is missing.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, plot_contributions, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> _ = solve(m)
    >>> plot_contributions(m.risk).get_xlabel()
    'contribution to CVaR (risk)'
    """
    check_top(top)
    amounts, offset = report_on(member(block, or_any=True)).contributions_and_offset(by)
    ranked = amounts.sort_values(key=lambda x: -abs(x), kind="stable")
    shown = ranked.iloc[:top].sort_values(ascending=False, kind="stable")
    notes = [(name, amount(x)) for name, x in offset.items()]
    if len(rest := ranked.iloc[len(shown) :]):
        notes.insert(0, (others(len(rest)), f"together {amount(rest.sum())}"))
    names = [*map(str, shown.index), *(name for name, _ in notes)]
    ax, names, size = axes_for_names(ax, names, row_height=1.2)
    ax.barh(range(len(shown)), shown, color=np.where(shown >= 0, "C0", "C2"))
    for row, (_, note) in enumerate(notes, len(shown)):
        # From the left edge, since zero may be anywhere.
        ax.annotate(
            note, (0, row), (4, 0), xycoords=ax.get_yaxis_transform(),
            textcoords="offset points", va="center", fontsize=size,
            bbox={"facecolor": ax.get_facecolor(), "linewidth": 0, "pad": 0},
        )  # fmt: skip
    ax.set_yticks(range(len(names)), names, fontsize=size, **AS_TYPED)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.axvline(0, color="0.3", linewidth=0.8)
    axis = f"contribution to {block._risk_name} ({block.name})"
    return kept_inside(labelled(ax, axis, ""))


def plot_convergence(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The relative violation of the limits, round by round.

    Parameters
    ----------
    result : Result
    ax : Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes

    Raises
    ------
    InputError
        If ``result`` is something else.
    ImportError
        If matplotlib is missing.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, plot_convergence, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> plot_convergence(solve(m)).get_xlabel()
    'round'
    """
    if not isinstance(result, Result):
        raise InputError("Expected a Result, as solve() returns.")
    history, ax = result.history, axes_or_new(ax)
    violations = history["violation"].astype(float).clip(lower=np.finfo(float).eps)
    ax.plot(history["iteration"], violations, color=GREY, linewidth=1)
    for phase, rounds in history.groupby("phase", sort=False):
        ax.plot(rounds["iteration"], violations[rounds.index], ".", label=phase)
    if len(history):
        ax.set_yscale("log")
        ax.legend()
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return labelled(ax, "round", "relative violation")


def marks(
    block: RiskConstraintData, report: RiskReport
) -> list[tuple[str, float, Any]]:
    """The levels to draw across the losses, each with its label and its style."""
    levels = [(block._risk_name, report.total(), "C1", "-")]
    if block.limit is not None:
        levels.append(("limit", current_value(block.limit, block.name), "C3", "--"))
    if report.measure.hinge_form is not None and not isinstance(report.measure, Mean):
        kind = "drawdown" if isinstance(report.loss_map, Drawdown) else "value"
        levels.insert(0, (f"{kind}-at-risk", report.value_at_risk(), "C2", ":"))
    return [
        (f"{label} {amount(level)}", level, {"color": color, "linestyle": style})
        for label, level, color, style in levels
    ]


def member(block: Any, kind: Any = CVaRConstraint, *, or_any: bool = False) -> Any:
    """The block, once it is known to be a single one of this kind."""
    if not isinstance(
        block, RiskConstraintData if or_any else kind._ComponentDataClass
    ):
        raise InputError(
            f"Expected a {kind.__name__}, or one member of an indexed one."
        )
    return block


def check_top(top: Any) -> None:
    if not isinstance(top, Integral | None):
        raise InputError(f"top is {show(top)}; expected a whole number.")


def ranks_to_draw(count: int) -> Indices:
    """Even steps on a logarithmic axis, which keep every scenario of the far tail."""
    return np.unique(np.geomspace(1, count, CURVE_POINTS).round().astype(int)) - 1
