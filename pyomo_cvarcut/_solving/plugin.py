"""``SolverFactory("cvarcut")``: the same solve, in Pyomo's usual terms."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.base import NumericLabeler, SymbolMap
from pyomo.opt import Solution, SolverResults, SolverStatus, TerminationCondition

from pyomo_cvarcut._errors import InputError, some
from pyomo_cvarcut._solving.api import solve
from pyomo_cvarcut._solving.result import Result
from pyomo_cvarcut._solving.status import Status
from pyomo_cvarcut._solving.writeback import EarlierValues

KEYWORDS = set(inspect.signature(solve).parameters) - {"model"}
#: Pyomo's usual keywords that mean nothing here, since no file names a component.
IGNORED = {"symbolic_solver_labels", "keepfiles", "warmstart", "report_timing"}
ENDS = {
    Status.optimal: (SolverStatus.ok, TerminationCondition.optimal),
    Status.infeasible: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.unbounded: (SolverStatus.warning, TerminationCondition.unbounded),
    Status.time_limit: (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    Status.iteration_limit: (SolverStatus.aborted, TerminationCondition.maxIterations),
    Status.interrupted: (SolverStatus.aborted, TerminationCondition.userInterrupt),
    Status.error: (SolverStatus.error, TerminationCondition.error),
}


@pyo.SolverFactory.register("cvarcut", doc="Solves models with CVaRConstraint blocks.")
class CVaRCutSolver:
    """Takes the keywords of :func:`solve` when made, in ``options`` or when called.

    Any other entry of ``options`` goes to the master solver. As with Pyomo's other
    solvers, an end without an optimum is reported in the results and not raised.
    """

    name = "cvarcut"

    def __init__(self, **keywords: Any) -> None:
        self.options = Bunch(**keywords.pop("options", {}), **keywords)

    def __enter__(self) -> "CVaRCutSolver":
        return self

    def __exit__(self, *exception: Any) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("pyomo_cvarcut").split(".")[:3])

    def solve(
        self,
        model: Any,
        *,
        options: dict[str, Any] | None = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        **keywords: Any,
    ) -> SolverResults:
        """Pyomo's results, with the :class:`Result` as their attribute ``cvarcut``."""
        if unknown := keywords.keys() - KEYWORDS - IGNORED:
            raise InputError(
                f"cvarcut does not know the keywords {some(sorted(unknown))}."
            )
        settings = {**self.options, **(options or {})}
        passed_on = {name: settings.pop(name) for name in settings.keys() - KEYWORDS}
        settings |= {name: keywords[name] for name in keywords.keys() & KEYWORDS}
        settings["solver_options"] = passed_on | dict(
            settings.get("solver_options") or {}
        )
        settings.setdefault("raise_exception_on_nonoptimal_result", False)
        if timelimit is not None:
            settings["time_limit"] = timelimit
        if load_solutions:
            return _results(model, solve(model, **settings))
        with _unloaded(model) as solution:
            results = _results(model, solve(model, **settings))
        if results.cvarcut.variables != "unchanged":
            results.solution.insert(solution)
            results._smap, results._smap_id = solution.symbol_map, None
        return results


def _results(model: Any, result: Result) -> SolverResults:
    results = SolverResults()
    results.solver.name = "cvarcut"
    results.solver.status, results.solver.termination_condition = ENDS[result.status]
    results.solver.termination_message = result.message
    results.solver.wallclock_time = result.seconds
    results.problem.name = model.name
    for objective in model.component_data_objects(pyo.Objective, active=True):
        results.problem.sense = objective.sense
        sides = ["lower_bound", "upper_bound"][:: int(objective.sense)]
        for side, value in zip(sides, (result.bound, result.objective), strict=True):
            if value is not None:
                setattr(results.problem, side, value)
    object.__setattr__(results, "cvarcut", result)
    return results


@contextmanager
def _unloaded(model: Any) -> Iterator[Solution]:
    """Move what is loaded within the context from the model to a Solution."""
    earlier = EarlierValues()
    variables = list(model.component_data_objects(pyo.Var))
    earlier.note(variables)
    suffixes = {"dual": ("constraint", "Dual"), "rc": ("variable", "Rc")}
    before = {
        name: list(suffix.items())
        for name in suffixes
        if isinstance(suffix := model.component(name), pyo.Suffix)
    }
    solution = Solution()
    solution.symbol_map = symbols = SymbolMap(NumericLabeler("x"))
    yield solution
    for variable in variables:
        if variable.value is not None and not variable.fixed:
            solution.variable[symbols.getSymbol(variable)] = {"Value": variable.value}
    earlier.restore()
    for name, entries in before.items():
        suffix, (section, key) = model.component(name), suffixes[name]
        for component, value in suffix.items():
            symbol = symbols.getSymbol(component)
            getattr(solution, section).setdefault(symbol, {})[key] = value
        suffix.clear()
        suffix.update(entries)
