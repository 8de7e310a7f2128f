"""One way to call the three generations of Pyomo's solver interfaces."""

import math
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_cvarcut._solving.status import Status

#: Termination conditions by name. Solvers also say "unbounded" of infeasible programs.
STATUSES = {
    "optimal": Status.optimal,
    "locallyOptimal": Status.optimal,
    "globallyOptimal": Status.optimal,
    "convergenceCriteriaSatisfied": Status.optimal,
    "infeasible": Status.infeasible,
    "provenInfeasible": Status.infeasible,
    "maxTimeLimit": Status.time_limit,
    "maxIterations": Status.iteration_limit,
    "iterationLimit": Status.iteration_limit,
    "interrupted": Status.interrupted,
    "userInterrupt": Status.interrupted,
    "unbounded": None,
    "infeasibleOrUnbounded": None,
}
#: By solver. GLPK's presolver hides why it stopped, and CBC's can lose the optimum.
SAFE_OPTIONS = (("glpk", "nopresol", ""), ("cbc", "preprocess", "off"))


class Answer(NamedTuple):
    """If it has a point, the model's variables hold it."""

    status: Status | None
    message: str
    has_point: bool = False
    bound: float = -math.inf
    duals: Any = None


class Interface:
    """Calls a solver with extra options, and leaves its own settings as they were."""

    def __init__(self, solver: Any, options: dict[str, Any]) -> None:
        family = " ".join(kind.__name__ for kind in type(solver).__mro__).lower()
        safe = {
            name: value
            for word, name, value in SAFE_OPTIONS
            if word in family and name not in options_of(solver)
        }
        self._solver, self._options = solver, safe | options

    def solve(self, model: Any, seconds: float | None, *, duals: bool) -> Answer:
        """Minimise the model's objective."""
        if isinstance(self._solver, appsi.Solver):
            return self._solve_appsi(model, seconds, duals)
        if isinstance(self._solver, SolverBase):
            return self._solve_current(model, seconds, duals)
        return self._solve_legacy(model, seconds, duals)

    def _solve_appsi(self, model: Any, seconds: float | None, duals: bool) -> Answer:
        solver = self._solver
        settings = {"load_solution": False} | _time_limit(solver.config, seconds)
        with (
            _overridden(options_of(solver), self._options),
            _overridden(solver.config, settings),
        ):
            results = _native(solver, appsi.LegacySolverInterface).solve(model)
        answer = _answer(results.termination_condition, results.best_objective_bound)
        if results.best_feasible_objective is None:
            return answer
        return _loaded(answer, results.solution_loader, duals)

    def _solve_current(self, model: Any, seconds: float | None, duals: bool) -> Answer:
        solver = self._solver
        settings = {
            "load_solutions": False,
            "raise_exception_on_nonoptimal_result": False,
        }
        results = _native(solver, LegacySolverWrapper).solve(
            model,
            solver_options={**options_of(solver), **self._options},
            **settings | _time_limit(solver.config, seconds),
        )
        answer = _answer(results.termination_condition, results.objective_bound)
        if results.solution_status.name not in ("optimal", "feasible"):
            return answer
        return _loaded(answer, results.solution_loader, duals)

    def _solve_legacy(self, model: Any, seconds: float | None, duals: bool) -> Answer:
        model.del_component("dual")
        if duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        if isinstance(self._solver, PersistentSolver):
            self._solver.set_instance(model)
        limit = {} if seconds is None else {"timelimit": math.ceil(seconds)}
        results = self._solver.solve(
            model, load_solutions=False, options=self._options, **limit
        )
        answer = _answer(
            results.solver.termination_condition, results.problem.lower_bound
        )
        if results.solver.termination_condition == "feasible" and not duals:
            # GLPK says so both at its gap and at its time limit.
            is_late = limit and getattr(results.solver, "time", 0) >= limit["timelimit"]
            answer = answer._replace(
                status=Status.time_limit if is_late else Status.optimal
            )
        if (
            answer.status not in (Status.optimal, Status.time_limit)
            or not results.solution
        ):
            return answer
        results.solver.status = pyo.SolverStatus.ok  # Or Pyomo warns of a time limit.
        model.solutions.load_from(results)
        return answer._replace(has_point=True, duals=model.dual if duals else None)


def options_of(solver: Any) -> MutableMapping[str, Any]:
    """The options that the user set on the solver."""
    if isinstance(solver, SolverBase):
        return solver.config.solver_options
    if not isinstance(solver, appsi.Solver):
        return getattr(solver, "options", {})
    names = (name for name in dir(type(solver)) if name.endswith("_options"))
    return next((getattr(solver, name) for name in names), {})


def _native(solver: Any, wrapper: type) -> Any:
    """The solver without the wrapper that ``SolverFactory`` puts around it."""
    return super(wrapper, solver) if isinstance(solver, wrapper) else solver


def _time_limit(config: Any, seconds: float | None) -> dict[str, float]:
    if seconds is None:
        return {}
    return {"time_limit": min(seconds, config.time_limit or math.inf)}


def _answer(condition: Any, bound: Any) -> Answer:
    is_known = isinstance(bound, int | float) and math.isfinite(bound)
    return Answer(
        STATUSES.get(condition.name, Status.error),
        f"The solver ended with: {condition.name}.",
        bound=bound if is_known else -math.inf,
    )


def _loaded(answer: Answer, loader: Any, duals: bool) -> Answer:
    if answer.status in (None, Status.infeasible, Status.error):
        return answer
    (getattr(loader, "load_solution", None) or loader.load_vars)()
    if duals:
        with suppress(Exception):  # Each interface has its own error for "no duals".
            answer = answer._replace(duals=loader.get_duals())
    return answer._replace(has_point=True)


@contextmanager
def _overridden(settings: Any, changes: dict[str, Any]) -> Iterator[None]:
    before = {name: settings[name] for name in changes if name in settings}
    for name, value in changes.items():
        settings[name] = value
    try:
        yield
    finally:
        for name in changes:
            if name in before:
                settings[name] = before[name]
            else:
                del settings[name]
