"""The efficient frontier: the best objective as a function of one block's limit."""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from html import escape
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._analysis import plots
from pyomo_cvarcut._analysis.sweep import Point, Sweep
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._scenarios.meter import Meter, metering
from pyomo_cvarcut._scenarios.tables import as_vector
from pyomo_cvarcut._solving.monitor import Progress
from pyomo_cvarcut._solving.options import Options
from pyomo_cvarcut._solving.status import Status
from pyomo_cvarcut._solving.translation import Translation
from pyomo_cvarcut._solving.writeback import EarlierValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = ["limit", "risk", "objective", "shadow_price", "status"]
BAR_WIDTH = 24


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """What :func:`frontier` found.

    Attributes
    ----------
    table : DataFrame
        A row per point: ``limit``, ``risk``, ``objective``, ``shadow_price`` and
        ``status``. The numbers are NaN where the status is not optimal.
    positions : DataFrame
        The same rows, with a column per position.
    max_error : float or None
        The most that the true frontier can differ, in objective, from straight lines
        between the points. None without shadow prices, as in an integer model.
    current : (risk, objective) or None
        At the variables' values before the call, if they all had one.
    name : str
        Of the block.
    """

    table: pd.DataFrame
    positions: pd.DataFrame
    max_error: float | None
    current: tuple[float, float] | None
    name: str

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Objective against limit, with the current portfolio marked."""
        return plots.plot_frontier(self.table, self.current, self.name, ax)

    def plot_composition(self, ax: "Axes | None" = None, *, top: int = 10) -> "Axes":
        """The ``top`` positions by size and movement, and the sum of the rest."""
        return plots.plot_composition(self.table, self.positions, self.name, top, ax)

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.table!r}"

    def _repr_html_(self) -> str:
        title = f'<p class="tex2jax_ignore mathjax_ignore">{escape(self._title())}</p>'
        return title + str(self.table.to_html(max_rows=60))

    def _title(self) -> str:
        title = f"Frontier of {self.name}"
        if self.max_error is None:
            return title
        return f"{title}, exact to {self.max_error:.3g} between points"


def frontier(
    model: Any,
    block: Any,
    *,
    limits: Iterable[float] | None = None,
    points: int = 20,
    upper: float | None = None,
    progress: bool = True,
    solver: Any = "appsi_highs",
    method: str = "auto",
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    callback: Callable[[Progress], Any] | None = None,
    tee: bool = False,
    solver_options: Mapping[str, Any] | None = None,
    working_memory: float | None = None,
) -> Frontier:
    """Solve the model at several values of one block's limit.

    The other constraints and blocks hold throughout, and the model is left as it was.
    A point without an optimum is marked by its status. Ctrl-C ends the sweep, and the
    table then ends with the point that was interrupted.

    Parameters
    ----------
    model : ConcreteModel
    block : CVaRConstraint
        Or one member of an indexed one.
    limits : sequence of float, optional
        By default, ``points`` even steps from the least reachable risk to ``upper``.
    points : int
    upper : float, optional
        By default, where the limit stops binding.
    progress : bool
        Show a progress bar on standard error, unless ``tee`` prints the rounds.
    solver, method, tolerance, time_limit, max_iterations, callback, tee
        As for :func:`solve`, at each point. The callback may not change the model.
    solver_options, working_memory
        As for :func:`solve`.
    """
    options = Options(
        solver, method, tolerance, time_limit, max_iterations, callback, tee,
        solver_options=solver_options, working_memory=working_memory,
    )  # fmt: skip
    with metering(Meter()):  # All points must see a lazy matrix's rows in one order.
        return _trace(
            model, block, options, limits, points, upper, progress and not tee
        )


def _trace(
    model: Any,
    block: Any,
    options: Options,
    limits: Iterable[float] | None,
    points: int,
    upper: float | None,
    progress: bool,
) -> Frontier:
    tolerance = options.tolerance
    translation = Translation(model, tolerance)
    sweep = Sweep(translation, block, options)
    levels = _levels(sweep, limits, points, upper, tolerance)
    found: list[Point] = []
    earlier = EarlierValues()
    earlier.note(translation.arrays.variables)
    try:
        for level in levels:
            _show_bar(progress, len(found), len(levels))
            found.append(sweep.at(level))
            if found[-1].status is Status.interrupted:
                break
        _show_bar(progress, len(found), len(levels))
    except KeyboardInterrupt:
        found += [
            Point(level, Status.interrupted) for level in levels[len(found) :][:1]
        ]
    finally:
        earlier.restore()
        if progress:
            print(file=sys.stderr)

    table = pd.DataFrame({name: [getattr(p, name) for p in found] for name in COLUMNS})
    table["status"] = [str(point.status) for point in found]
    positions = pd.DataFrame(np.nan, table.index, sweep.labels)
    for row, point in enumerate(found):
        positions.iloc[row] = point.positions
    current = sweep.place_of(translation.problem.program.known_start)
    return Frontier(table, positions, _max_error(table), current, block.name)


def _max_error(table: pd.DataFrame) -> float | None:
    """Between two points, the frontier lies between their chord and their tangents."""
    solved = table[table["status"] == Status.optimal].drop_duplicates("limit")
    if solved.empty or solved["shadow_price"].isna().any():
        return None
    columns = ["limit", "objective", "shadow_price"]
    limits, objectives, prices = solved.sort_values("limit")[columns].to_numpy().T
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
        given = list(limits) if isinstance(limits, Iterable) else limits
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


def _show_bar(is_wanted: bool, done: int, total: int) -> None:
    if is_wanted:
        bar = ("#" * (BAR_WIDTH * done // total)).ljust(BAR_WIDTH)
        print(f"\rfrontier [{bar}] {done}/{total}", end="", file=sys.stderr, flush=True)
