"""One way to call the three generations of Pyomo's solver interfaces."""

import math
import time
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.appsi.solvers import Cbc as AppsiCbc
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_cvarcut._backends.base import calling_solver
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._problem.status import A_LIFETIME, SolverFailure, Status, time_left
from pyomo_cvarcut._solve.pyomo_solvers.features import (
    ask_program,
    blame_options,
    features_of,
)
from pyomo_cvarcut._solve.pyomo_solvers.native_output import without_pipes
from pyomo_cvarcut._solve.reading.translation import assign
from pyomo_cvarcut._threads import one_at_a_time

#: Termination conditions by name. Solvers also say "unbounded" of infeasible programs.
STATUSES = {
    "optimal": Status.optimal,
    "locallyOptimal": Status.optimal,
    "globallyOptimal": Status.optimal,
    "convergenceCriteriaSatisfied": Status.optimal,
    "infeasible": Status.infeasible,
    "provenInfeasible": Status.infeasible,
    "locallyInfeasible": Status.infeasible,
    "maxTimeLimit": Status.time_limit,
    "maxIterations": Status.iteration_limit,
    "iterationLimit": Status.iteration_limit,
    "maxEvaluations": Status.iteration_limit,
    "objectiveLimit": Status.iteration_limit,
    "interrupted": Status.interrupted,
    "userInterrupt": Status.interrupted,
    "unbounded": None,
    "infeasibleOrUnbounded": None,
}
#: Conditions that say no more than that the solver stopped.
VAGUE = {"error", "feasible", "intermediateNonInteger", "other", "unknown"}


class Request(NamedTuple):
    """How to solve the model."""

    seconds: float | None
    is_integer: bool
    has_sos: bool
    #: Whether it has nonlinear parts, which the solver may find not to be convex.
    is_nonlinear: bool
    #: Whether the variables' values are a start for the integer search.
    has_start: bool

    @property
    def is_discrete(self) -> bool:
        return self.is_integer or self.has_sos

    def since(self, start: float) -> "Request":
        """For another try, in what is left of the time."""
        return self._replace(seconds=time_left(self.seconds, start))


class SolverReply(NamedTuple):
    """If it has a point, the model's variables hold it."""

    status: Status | None
    message: str
    has_point: bool = False
    bound: float = -math.inf
    duals: Any = None


class _RawReply(NamedTuple):
    """What an interface said, in its own words."""

    condition: str
    bound: Any
    #: Loads the point and returns any duals. None if there is no point.
    load: Callable[[], Any] | None


class SolverAdapter:
    """Calls a solver with extra options, and leaves its own settings as they were."""

    def __init__(
        self, solver: Any, options: dict[str, Any], rel_gap: float | None
    ) -> None:
        self._solver, self.features = solver, features_of(solver)
        self.rel_gap = rel_gap
        self._given = given = {**options_of(solver), **options}
        if self.features.option_question:
            ask_program(solver, self.features.option_question, given)
        #: For this model. None until that is known.
        self._has_duals: bool | None = None
        gaps = [n for n in given if _plain(n) in map(_plain, self.features.gap_options)]
        if rel_gap is not None:
            gaps = gaps or list(self.features.gap_options[:1])
            options = options | dict.fromkeys(gaps, rel_gap)
        self._may_end_vaguely = bool(gaps) and self.features.is_vague_at_gap
        taken = set(map(_plain, given))
        safe = {
            n: v
            for n, v in self.features.safe_options.items()
            if _plain(n) not in taken
        }
        self._options = safe | options
        names = {_plain(name) for name in self.features.time_options}
        #: The time limits that the user set in the solver's own terms.
        self._own_limits = {
            name: _seconds(name, value)
            for name, value in given.items()
            if _plain(name) in names
        }

    def limit_nodes(self, most: int) -> None:
        """From now on, unless the user has set a limit."""
        name = self.features.node_option
        if name and _plain(name) not in map(_plain, self._given):
            self._options[name] = most

    def solve(self, model: Any, request: Request) -> SolverReply:
        """Minimise the model's objective."""
        if request.is_integer and not self.features.heeds_integers:
            message = "The solver ignores integrality. Choose one for integer models."
            return SolverReply(Status.error, message)
        if self._own_limits:
            seconds = min(*self._own_limits.values(), request.seconds or math.inf)
            request = request._replace(seconds=seconds)
        call = self._solve_legacy
        if isinstance(self._solver, appsi.Solver):
            call = self._solve_appsi
        elif isinstance(self._solver, SolverBase):
            call = self._solve_current
        with one_at_a_time():
            start = time.monotonic()
            raw = self._past_a_crash(partial(call, model), request)
            status = self._status(raw, request, time.monotonic() - start)
            has_point = raw.load is not None and status not in (None, Status.infeasible)
            with calling_solver():
                duals = raw.load() if raw.load and has_point else None
        is_known = isinstance(raw.bound, int | float) and math.isfinite(raw.bound)
        bound = raw.bound if is_known and status is not Status.error else -math.inf
        words = raw.condition if raw.condition not in VAGUE else status
        return SolverReply(
            status, f"The solver ended with: {words}.", has_point, bound, duals
        )

    def _past_a_crash(
        self, call: Callable[[Request], _RawReply], request: Request
    ) -> _RawReply:
        """The other options are not safe, so only "infeasible" is taken from them."""
        start = time.monotonic()
        try:
            return call(request)
        except SolverFailure as failure:
            blame_options(failure.__cause__ or failure, self._given)
            if not self.features.options_after_crash:
                raise
            with _overridden(self._options, self.features.options_after_crash):
                raw = call(request.since(start))
            if raw.condition != "infeasible":
                raise
            return raw

    def _status(self, raw: _RawReply, request: Request, took: float) -> Status | None:
        if raw.condition == "infeasible" and self.features.confuses_unbounded:
            return None
        if raw.condition not in VAGUE:
            return STATUSES.get(raw.condition, Status.error)
        if request.seconds is not None and took >= 0.95 * request.seconds:
            return Status.time_limit
        if raw.condition == "feasible" and self._may_end_vaguely:
            return Status.optimal
        # A search that ends early with a point has met a limit on nodes or solutions.
        has_met_limit = request.is_discrete and raw.load is not None
        return Status.iteration_limit if has_met_limit else Status.error

    def _timed_options(
        self, seconds: float | None, *, must_set: bool
    ) -> dict[str, Any]:
        """The options, with ``seconds`` as any time limit among them."""
        if seconds is None:
            return self._options
        names = list(self._own_limits) or self.features.time_options[:must_set]
        if self.features.takes_whole_seconds or "maxtime" in map(_plain, names):
            seconds = math.ceil(seconds)
        return self._options | dict.fromkeys(names, seconds)

    def _solve_appsi(self, model: Any, request: Request) -> _RawReply:
        solver = self._solver
        settings = {"load_solution": False} | _time_limit(
            solver.config, request.seconds
        )
        if request.has_start and "warmstart" in solver.config:
            settings["warmstart"] = True
        options = self._timed_options(request.seconds, must_set=False)
        with (
            calling_solver(),
            _overridden(options_of(solver), options),
            _overridden(solver.config, settings),
        ):
            results = _native(solver, appsi.LegacySolverInterface).solve(model)
        condition = results.termination_condition.name
        load: Callable[[], Any] | None = None
        if results.best_feasible_objective is not None:
            load = partial(_load, results.solution_loader, request)
        elif isinstance(solver, AppsiCbc) and condition.startswith("max"):
            # It has read the point, but gives it out only if it is optimal.
            load = partial(assign, list(solver._primal_sol.values()))
        return _RawReply(condition, results.best_objective_bound, load)

    def _solve_current(self, model: Any, request: Request) -> _RawReply:
        solver = self._solver
        settings: dict[str, Any] = {
            "load_solutions": False,
            "raise_exception_on_nonoptimal_result": False,
        } | _time_limit(solver.config, request.seconds)
        if request.has_start and "warmstart_discrete_vars" in solver.config:
            settings["warmstart_discrete_vars"] = True
        config = solver.config
        if "writer_config" in config and "linear_presolve" in config.writer_config:
            settings["writer_config"] = {"linear_presolve": False}  # It spoils duals.
        options = self._timed_options(request.seconds, must_set=False)
        may_block = self.features.holds_the_interpreter
        output = without_pipes(bool(config.tee)) if may_block else nullcontext()
        with output, calling_solver():
            results = _native(solver, LegacySolverWrapper).solve(
                model, solver_options={**options_of(solver), **options}, **settings
            )
        has_point = results.solution_status.name in ("optimal", "feasible")
        load = partial(_load, results.solution_loader, request) if has_point else None
        return _RawReply(
            results.termination_condition.name, results.objective_bound, load
        )

    def _solve_legacy(self, model: Any, request: Request) -> _RawReply:
        """Such an interface has to be told beforehand whether to fetch duals."""
        run, start = partial(self._run_legacy, model), time.monotonic()
        if request.is_discrete or not self.features.fails_on_missing_duals:
            return run(request, with_duals=not request.is_discrete)
        plain = None
        if request.is_nonlinear and not self._has_duals:
            # Without them first, since a failure loses the point and the time.
            plain = run(request, with_duals=False)
            if plain.condition != "optimal" or self._has_duals is False:
                return plain
        try:
            raw = run(request.since(start), with_duals=True)
        except SolverFailure:
            self._has_duals = False
            return plain or run(request.since(start), with_duals=False)
        self._has_duals = raw.condition == "optimal" or self._has_duals
        return raw if raw.condition == "optimal" else plain or raw

    def _run_legacy(self, model: Any, request: Request, with_duals: bool) -> _RawReply:
        solver, settings = self._solver, {}
        model.del_component("dual")
        if with_duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        # Many ignore ``timelimit``. Others are killed by it, and lose their point.
        if request.seconds is not None and not self.features.time_options:
            settings["timelimit"] = math.ceil(request.seconds)
        if request.has_start and getattr(solver, "warm_start_capable", bool)():
            settings["warmstart"] = True
        options = self._timed_options(request.seconds, must_set=True)
        with calling_solver():
            if isinstance(solver, PersistentSolver):
                solver.set_instance(model)
            results = solver.solve(
                model, load_solutions=False, options=options, **settings
            )

        def load() -> Any:
            results.solver.status = pyo.SolverStatus.ok  # Or Pyomo objects to a limit.
            model.solutions.load_from(results)
            return model.component("dual")

        has_point = len(results.solution) > 0 and bool(results.solution(0).variable)
        return _RawReply(
            results.solver.termination_condition.name,
            results.problem.lower_bound,
            load if has_point else None,
        )


def options_of(solver: Any) -> MutableMapping[str, Any]:
    """The options that the user set on the solver."""
    if isinstance(solver, SolverBase):
        return solver.config.solver_options
    if not isinstance(solver, appsi.Solver):
        return getattr(solver, "options", {})
    kind: type = type(solver)
    return next((getattr(solver, name) for name in _option_names(kind)), {})


@cache
def _option_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.endswith("_options")]


def _native(solver: Any, wrapper: type) -> Any:
    """The solver without the wrapper that ``SolverFactory`` puts around it."""
    return super(wrapper, solver) if isinstance(solver, wrapper) else solver


def _time_limit(config: Any, seconds: float | None) -> dict[str, float]:
    if seconds is None:
        return {}
    return {"time_limit": min(seconds, config.time_limit or math.inf)}


def _seconds(name: str, value: Any) -> float:
    with suppress(TypeError, ValueError, OverflowError):
        if not math.isnan(seconds := abs(float(value))):
            return min(seconds, A_LIFETIME)
    raise InputError(f"The option {name} is {show(value)}; expected seconds.")


def _plain(option: Any) -> str:
    return str(option).lower().replace("_", "")


def _load(loader: Any, request: Request) -> Any:
    loader.load_vars()
    if not request.is_discrete:
        with suppress(Exception):  # Each interface has its own error for "no duals".
            return loader.get_duals()
    return None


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
