"""What a solve returns or raises."""

from dataclasses import dataclass, field
from html import escape
from typing import Any, Literal

import pandas as pd

from pyomo_cvarcut._algorithms.incumbent import relative_gap
from pyomo_cvarcut._blocks.reports.overview import NO_MATHS
from pyomo_cvarcut._problem.status import Status

VARIABLES = {
    "optimal": "hold the optimum",
    "feasible": "hold the best point known to satisfy everything",
    "unchanged": "keep their earlier values",
}


class _MadeOnFirstUse:
    """A field that may be given as a function which makes its value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, given: Any) -> None:
        vars(instance)[self._name] = given

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            raise AttributeError(self._name)  # So the field has no default.
        if callable(given := vars(instance)[self._name]):
            given = vars(instance)[self._name] = given()
        return given


@dataclass(frozen=True)
class Certificate:
    """What the check of an answer found. ``verify=True`` asks for it.

    Attributes
    ----------
    bound : float
        No feasible point has a better objective. With integers it is the bound of the
        relaxation. It is infinite where the solver gave no duals that prove one.
    gap : float
        The distance from the objective to the bound, relative to the larger of them.
    violation : float
        The worst relative violation of any limit, constraint or bound.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> solve(m, verify=True).certificate
    Certificate(bound=3.0, gap=0.0, violation=0.0)
    """

    bound: float
    gap: float
    violation: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """How a solve ended.

    Attributes
    ----------
    status : Status
        ``optimal`` only if the point was checked, and the bound proves it the best.
    message : str
        The same in words, with the cause where there is one.
    variables : {"optimal", "feasible", "unchanged"}
        What the model's variables hold: the optimum, the best point known to satisfy
        everything, or their values from before the solve.
    objective : float or None
        At that point. None if the variables are unchanged.
    bound : float or None
        No feasible point is better than this. None if no bound is known.
    gap : float or None
        Between those two, relative to the objective.
    iterations : int
        Rounds of the loop.
    passes : int
        Reads of a whole scenario matrix.
    seconds : float
        The time that the solve took.
    history : DataFrame
        A row per round, with the attributes of :class:`Progress` as its columns.
    certificate : Certificate or None
        With ``verify=True``, if the variables changed.
    conflict : tuple
        After ``infeasible``: constraints, variables (for their bounds) and blocks that
        cannot all hold. Unless the message says otherwise, any fewer of them can. In a
        pickle they turn into their names. After any other status it is empty.
    least_risks : dict
        After ``infeasible``: by the block's name, the least reachable risk of each
        limit that is out of reach. Otherwise it is empty.
    validation : DataFrame or None
        From :func:`calibrate`: the table of :func:`cross_validate`, with a column
        ``working_limit``. Otherwise it is None.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> result = solve(m)
    >>> result.variables, result.objective, result.bound
    ('optimal', 3.0, 3.0)
    """

    status: Status
    message: str
    variables: Literal["optimal", "feasible", "unchanged"]
    objective: float | None
    bound: float | None
    iterations: int
    passes: int
    seconds: float
    # Making a DataFrame would take a tenth of a small solve.
    history: pd.DataFrame = _MadeOnFirstUse()
    certificate: Certificate | None  # type: ignore[misc]
    conflict: tuple[Any, ...] = ()
    least_risks: dict[str, float] = field(default_factory=dict)
    validation: pd.DataFrame | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"history": self.history}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"least_risks": {}} | state)  # Format 2 may lack it.

    @property
    def gap(self) -> float | None:
        return relative_gap(self.objective, self.bound)

    def __repr__(self) -> str:
        return "\n".join(f"{name + ':':<13}{text}" for name, text in self._lines())

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{name}</th><td style="text-align:left">{escape(text)}</td></tr>'
            for name, text in self._lines()
        )
        return f'<table class="{NO_MATHS}">{rows}</table>'

    def _lines(self) -> list[tuple[str, str]]:
        lines = [("status", str(self.status)), ("message", self.message)]
        for name in ("objective", "bound"):
            if (number := getattr(self, name)) is not None:
                lines.append((name, f"{number:,.10g}"))
        if self.gap is not None and ("gap" in self.history or self.status != "optimal"):
            lines.append(("gap", f"{self.gap:.3%}"))
        work = (
            f"{self.iterations} iterations, {self.passes} passes, {self.seconds:.2f} s"
        )
        lines.append(("work", work))
        if found := self.certificate:
            text = f"bound {found.bound:,.10g}, gap {found.gap:.1e}"
            lines.append(("certificate", f"{text}, violation {found.violation:.1e}"))
        return lines


class SolveError(RuntimeError):
    """A solve ended without an optimum.

    Attributes
    ----------
    result : Result
        How it ended, and what the variables hold.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, SolveError, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=-1)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> try:
    ...     solve(m)
    ... except SolveError as error:
    ...     print(error.result.status)
    infeasible
    """

    def __init__(self, result: Result) -> None:
        super().__init__(
            f"The solve ended with status {result.status}. {result.message}"
        )
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return SolveError, (self.result,)
