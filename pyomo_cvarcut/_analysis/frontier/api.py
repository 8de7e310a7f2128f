"""The efficient frontier: the best objective as a function of one block's limit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from html import escape
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._analysis.bar import Bar
from pyomo_cvarcut._analysis.frontier.sweep import FrontierPoint, Sweep
from pyomo_cvarcut._analysis.plots.api import check_top
from pyomo_cvarcut._analysis.plots.canvas import axes_or_new, kept_inside, labelled
from pyomo_cvarcut._analysis.plots.composition import draw_composition
from pyomo_cvarcut._blocks.reports.group_sums import summed_by
from pyomo_cvarcut._blocks.reports.overview import MOST_ROWS, NO_MATHS
from pyomo_cvarcut._data.containers.labelled_scenarios import as_vector
from pyomo_cvarcut._data.storage.meter import Meter, metering
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._solve.compiled import restarts_on_default_solver
from pyomo_cvarcut._solve.options import Options, SweepKeywords, takes_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from typing_extensions import Unpack

COLUMNS = ["limit", "risk", "objective", "shadow_price", "status"]


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """What :func:`frontier` found.

    Attributes
    ----------
    table : DataFrame
        A row per point: ``limit``, ``risk``, ``objective``, ``shadow_price`` and
        ``status``. The numbers are NaN where there is no point.
    positions : DataFrame
        The same rows, with a column per position.
    max_error : float or None
        The most that the true frontier can differ, in objective, from straight lines
        between the points. None unless the model is convex and has shadow prices.
    current : (risk, objective) or None
        At the variables' values before the call, if they all had one.
    name : str
        Of the block.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, frontier
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> found = frontier(m, m.risk, limits=[2, 4, 8], progress=False)
    >>> found.positions["x"].tolist(), found.max_error
    ([1.0, 2.0, 4.0], 0.0)
    """

    table: pd.DataFrame
    positions: pd.DataFrame
    max_error: float | None
    current: tuple[float, float] | None
    name: str
    _risk_name: str = "CVaR"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Objective against limit, with the current portfolio marked.

        Parameters
        ----------
        ax : Axes, optional
            By default, that of a new figure.

        Returns
        -------
        Axes

        Raises
        ------
        ImportError
            If matplotlib is missing.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint, frontier
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 10))
        >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
        >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
        >>> found = frontier(m, m.risk, limits=[2, 4, 8], progress=False)
        >>> found.plot().get_ylabel()
        'objective'
        """
        ax, solved = axes_or_new(ax), self._solved_rows()
        ax.plot(solved["limit"], solved["objective"], "o-", ms=4, label="frontier")
        if self.current is not None:
            ax.plot(*self.current, "*", color="C3", ms=13, label="current portfolio")
        ax.legend()
        return labelled(ax, self._axis(), "objective")

    def plot_composition(
        self, ax: "Axes | None" = None, *, top: int = 10, by: Any = None
    ) -> "Axes":
        """The ``top`` positions that change most, stacked, and the sum of the rest.

        Of positions that change equally, some are taken from each stretch of the
        frontier. A rest that would squash the bands is a dashed line, read on the
        right axis.

        Parameters
        ----------
        ax : Axes, optional
            By default, that of a new figure.
        top : int
        by : dict or Series, optional
            Each position's group. The bands are then the sums of the groups.

        Returns
        -------
        Axes

        Raises
        ------
        ImportError
            If matplotlib is missing.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint, frontier
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 10))
        >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
        >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
        >>> found = frontier(m, m.risk, limits=[2, 4, 8], progress=False)
        >>> found.plot_composition().get_ylabel()
        'position'
        """
        check_top(top)
        limits = self._solved_rows()["limit"]
        held = self.positions if by is None else summed_by(self.positions.T, by).T
        ax = draw_composition(limits.to_numpy(), held.loc[limits.index], top, ax)
        return kept_inside(labelled(ax, self._axis(), "position"))

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.table!r}"

    def _repr_html_(self) -> str:
        title = f'<p class="{NO_MATHS}">{escape(self._title())}</p>'
        return title + str(self.table.to_html(max_rows=MOST_ROWS))

    def _solved_rows(self) -> pd.DataFrame:
        return self.table.dropna(subset="objective").sort_values("limit")

    def _axis(self) -> str:
        return f"{self._risk_name} limit ({self.name})"

    def _title(self) -> str:
        title = f"Frontier of {self.name}"
        if self.max_error is None:
            return title
        return f"{title}, exact to {self.max_error:.3g} between points"


@takes_options(SweepKeywords)
def frontier(
    model: Any,
    block: Any,
    *,
    limits: Iterable[float] | None = None,
    points: int = 20,
    upper: float | None = None,
    progress: bool = True,
    **options: "Unpack[SweepKeywords]",
) -> Frontier:
    """Solve the model at several values of one block's limit.

    The other constraints and blocks hold throughout, and the model is left as it was.
    A solve that is cut short leaves its best point, with its status. Ctrl-C ends the
    sweep, and the table then ends with the point that was interrupted. The options of
    :func:`solve` apply to each point, but the callback may not change the model.

    Parameters
    ----------
    model : ConcreteModel
    block : CVaRConstraint
        Or any other kind of block, or one member of an indexed one.
    limits : sequence of float, optional
        By default, ``points`` even steps from the least reachable risk to ``upper``.
    points : int
    upper : float, optional
        By default, where the limit stops binding.
    progress : bool
        Show a progress bar on standard error, unless ``tee`` prints the rounds.
    **options

    Returns
    -------
    Frontier

    Raises
    ------
    InputError
        If the limit is a variable of the objective, an end of the frontier cannot be
        found, or an argument cannot be used.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, frontier
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> found = frontier(m, m.risk, limits=[2, 4, 8], progress=False)
    >>> found.table["objective"].tolist()
    [1.0, 2.0, 4.0]
    """
    if isinstance(limits, Iterator):  # A restart reads it again.
        limits = list(limits)
    return _traced(model, block, limits, points, upper, progress, **options)


@restarts_on_default_solver
def _traced(
    model: Any,
    block: Any,
    limits: Iterable[float] | None,
    points: int,
    upper: float | None,
    progress: bool,
    **options: "Unpack[SweepKeywords]",
) -> Frontier:
    checked = Options(**options)
    # All points must see a lazy matrix's rows in one order.
    with metering(Meter()), single_threaded_blas():
        sweep = Sweep(model, block, checked)
        current = sweep.current_place()
        levels = _levels(sweep, limits, points, upper, checked.tolerance)
        found = _solved(sweep, levels, progress and not checked.tee)
    columns = {name: [getattr(point, name) for point in found] for name in COLUMNS}
    table = pd.DataFrame(columns | {"status": [str(point.status) for point in found]})
    cells = np.empty((len(found), len(sweep.labels)))
    for row, point in zip(cells, found, strict=True):
        row[:] = point.positions
    positions = pd.DataFrame(cells, table.index, sweep.labels)
    error = None if sweep.translation.problem.quantiles else _max_error(found)
    return Frontier(table, positions, error, current, block.name, block._risk_name)


def _solved(
    sweep: Sweep, levels: list[float], shows_progress: bool
) -> list[FrontierPoint]:
    """After Ctrl-C, they end with the point that was interrupted."""
    found: list[FrontierPoint] = []
    try:
        with Bar(shows_progress) as bar:
            bar.show("frontier", 0, len(levels))
            for point in sweep.points(levels):
                found.append(point)
                bar.show("frontier", len(found), len(levels))
        sweep.leave_starts()
    except KeyboardInterrupt:
        found += [
            FrontierPoint(level, Status.interrupted)
            for level in levels[len(found) :][:1]
        ]
    return found


def _max_error(found: list[FrontierPoint]) -> float | None:
    """Between two points, the frontier lies between their chord and their tangents."""
    solved = {
        point.limit: (point.limit, point.objective, point.shadow_price)
        for point in reversed(found)
        if point.status is Status.optimal
    }
    if not solved or np.isnan(list(solved.values())).any():
        return None
    limits, objectives, prices = np.transpose(sorted(solved.values()))
    chords = np.diff(objectives) / np.diff(limits)
    left, right = abs(prices[:-1] - chords), abs(chords - prices[1:])
    heights = np.diff(limits) * left * right / np.maximum(left + right, 1e-300)
    return float(heights.max(initial=0.0))


def _levels(
    sweep: Sweep, limits: Any, points: int, upper: float | None, tolerance: float
) -> list[float]:
    if limits is not None:
        if upper is not None:
            raise InputError("Give limits or upper, not both.")
        given = list(limits) if pd.api.types.is_list_like(limits) else limits
        return as_vector(given, "limits").tolist()
    if not isinstance(points, Integral) or points < 1:
        raise InputError(
            f"points is {show(points)}; expected a whole number from 1 up."
        )
    highest = sweep.binding_end() if upper is None else as_vector([upper], "upper")[0]
    lowest = sweep.least_risk()
    if upper is not None and highest < lowest:
        raise InputError(
            f"upper is {upper:g}, below the least reachable risk {lowest:.8g}."
        )
    is_flat = highest - lowest <= tolerance * abs(lowest)
    return np.linspace(lowest, highest, 1 if is_flat else points).tolist()
