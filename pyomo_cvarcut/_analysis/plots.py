"""Pictures. Each function takes a matplotlib Axes, or makes one, and returns it."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._component.base import RiskConstraintData, report_on
from pyomo_cvarcut._component.cvar import CVaRConstraint
from pyomo_cvarcut._component.dominance import DominanceConstraintData
from pyomo_cvarcut._component.linear import current_value
from pyomo_cvarcut._component.report import RiskReport
from pyomo_cvarcut._errors import InputError, require, show
from pyomo_cvarcut._solving.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Keeps matplotlib from reading a label such as "$1m xs $2m" as mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
CURVE_POINTS = 2000
REST = "0.75"
#: Above this share, the rest of the positions would hide the top, and is left out.
HIDING_SHARE = 0.8


def plot_frontier(
    table: pd.DataFrame,
    current: tuple[float, float] | None,
    axis: str,
    ax: "Axes | None",
) -> "Axes":
    ax = axes_or_new(ax)
    solved = table.dropna(subset="objective").sort_values("limit")
    ax.plot(solved["limit"], solved["objective"], "o-", markersize=4, label="frontier")
    if current is not None:
        ax.plot(*current, "*", color="C3", markersize=13, label="current portfolio")
    ax.legend()
    return labelled(ax, axis, "objective")


def plot_composition(
    table: pd.DataFrame, positions: pd.DataFrame, axis: str, top: int, ax: "Axes | None"
) -> "Axes":
    _check_top(top)
    ax = axes_or_new(ax)
    limits = table.dropna(subset="objective")["limit"].sort_values()
    values = positions.loc[limits.index].to_numpy()
    # Positions that move along the frontier say more than those that stay put.
    sizes = abs(values).sum(axis=0) + abs(values - values[:1]).sum(axis=0)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    shown, rest = order[:top], order[top:]
    labels = [str(positions.columns[j]) for j in shown]
    colors = [_color(i) for i in range(len(shown))]
    title = None
    if sizes[rest].sum() > HIDING_SHARE * sizes.sum():
        title = f"{len(rest):,} others not shown"
    elif len(rest):
        labels, colors = [*labels, f"{len(rest):,} others"], [*colors, REST]
    for side in (np.minimum, np.maximum) if labels else ():  # Shorts stack downwards.
        part = side(values, 0.0)
        layers = [*part.T[shown], part[:, rest].sum(axis=1)][: len(labels)]
        handles = ax.stackplot(limits, layers, colors=colors, linewidth=0)
    if labels:
        # Set afterwards, because a legend skips labels that begin with an underscore.
        legend = ax.legend(
            handles[::-1],
            [" "] * len(labels),
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            title=title,
        )
        for text, label in zip(legend.get_texts(), reversed(labels), strict=True):
            text.set(text=label, **AS_TYPED)
    ax.margins(x=0)
    return labelled(ax, axis, "position")


def plot_exceedance(block: RiskConstraintData, ax: "Axes | None" = None) -> "Axes":
    """The chance of each loss or a worse one, with value-at-risk, CVaR and limit.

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
    return labelled(ax, f"loss ({block.name})", "probability of this loss or worse")


def plot_contributions(
    block: RiskConstraintData, ax: "Axes | None" = None, *, top: int = 20
) -> "Axes":
    """The ``top`` largest contributions to the risk, and the sum of the rest.

    Parameters
    ----------
    block : CVaRConstraint
        Or another kind of block, or one member of an indexed one.
    ax : Axes, optional
        By default, that of a new figure.
    top : int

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
    _check_top(top)
    contributions, ax = member(block, or_any=True).contributions(), axes_or_new(ax)
    order = np.argsort(-abs(contributions.to_numpy()), kind="stable")
    shown = contributions.iloc[order[:top]].sort_values(ascending=False)
    labels = [str(label) for label in shown.index]
    ax.barh(range(len(shown)), shown, color=np.where(shown >= 0, "C0", "C2"))
    if len(rest := contributions.iloc[order[top:]]):
        labels.append(f"{len(rest):,} others")
        # With many positions the sum dwarfs each bar, so it is given as text.
        ax.annotate(
            f"together {rest.sum():,.4g}", (0, len(shown)), (4, 0),
            textcoords="offset points", va="center",
        )  # fmt: skip
    ax.set_yticks(range(len(labels)), labels, **AS_TYPED)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.axvline(0, color="0.3", linewidth=0.8)
    return labelled(ax, f"contribution to {block._risk_name} ({block.name})", "")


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
    ax.plot(history["iteration"], violations, color=REST, linewidth=1)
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
    if report.measure.hinge_form is not None:
        levels.insert(0, ("value-at-risk", report.value_at_risk(), "C2", ":"))
    return [
        (f"{label} {level:,.4g}", level, {"color": color, "linestyle": style})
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


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", extra="plot", purpose="Plotting")
    return pyplot.subplots(layout="constrained")[1]


def _check_top(top: Any) -> None:
    if not isinstance(top, Integral | None):
        raise InputError(f"top is {show(top)}; expected a whole number.")


def _color(place: int) -> Any:
    """Distinct colours, the strong ones first. Grey is kept for the rest."""
    palette = require("matplotlib", extra="plot", purpose="Plotting").colormaps["tab20"]
    usable = [i for i in (*range(0, 20, 2), *range(1, 20, 2)) if i not in (14, 15)]
    return palette(usable[place % len(usable)])


def ranks_to_draw(count: int) -> Indices:
    """Even steps on a logarithmic axis, which keep every scenario of the far tail."""
    return np.unique(np.geomspace(1, count, CURVE_POINTS).round().astype(int)) - 1


def labelled(ax: "Axes", x: str, y: str) -> "Axes":
    ax.set_xlabel(x, **AS_TYPED)
    ax.set_ylabel(y, **AS_TYPED)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax
