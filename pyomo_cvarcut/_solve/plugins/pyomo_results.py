"""A result as the ``SolverResults`` that Pyomo's tools expect of any solver."""

import re
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base import NumericLabeler, SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._solve.result import Result
from pyomo_cvarcut._solve.writeback import Values, import_suffix

ENDS = {
    Status.optimal: (SolverStatus.ok, Condition.optimal),
    Status.locally_optimal: (SolverStatus.ok, Condition.locallyOptimal),
    Status.infeasible: (SolverStatus.warning, Condition.infeasible),
    Status.unbounded: (SolverStatus.warning, Condition.unbounded),
    Status.time_limit: (SolverStatus.aborted, Condition.maxTimeLimit),
    Status.iteration_limit: (SolverStatus.aborted, Condition.maxIterations),
    Status.interrupted: (SolverStatus.aborted, Condition.userInterrupt),
    Status.error: (SolverStatus.error, Condition.error),
}
SOLUTIONS = {
    Status.optimal: SolutionStatus.optimal,
    Status.locally_optimal: SolutionStatus.locallyOptimal,
    Status.time_limit: SolutionStatus.stoppedByLimit,
    Status.iteration_limit: SolutionStatus.stoppedByLimit,
}


def package_version() -> tuple[int, ...]:
    return tuple(int(part) for part in version("pyomo_cvarcut").split(".")[:3])


def as_solver_results(
    model: Any,
    result: Result,
    values: Values | None,
    suffixes: Iterable[str],
    *,
    is_loaded: bool,
) -> SolverResults:
    """A solution goes to ``model.solutions`` if it is loaded, else to the results."""
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.name = "cvarcut"
    solver.status, solver.termination_condition = ENDS[result.status]
    solver.termination_message = result.message
    solver.time = solver.wallclock_time = result.seconds
    problem.name = model.name
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    for objective in objectives:
        problem.sense = objective.sense
        sides = ["lower_bound", "upper_bound"][:: int(objective.sense)]
        for side, value in zip(sides, (result.bound, result.objective), strict=True):
            if value is not None:
                setattr(problem, side, value)
    object.__setattr__(results, "cvarcut", result)
    results._smap = results._smap_id = None
    if values is None:
        return results

    if solver.status is SolverStatus.error:  # Pyomo would refuse to load the point.
        solver.status = SolverStatus.aborted
    wanted = [
        *suffixes,
        *(n for n in ("dual", "rc") if import_suffix(model, n) is not None),
    ]
    solution, symbols = _solution(result, values, objectives, wanted)
    if not is_loaded:
        results.solution.insert(solution)
        results._smap = symbols
    elif hasattr(model, "solutions"):
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.add_symbol_map(symbols)
        model.solutions.index = model.solutions.add_solution(solution, id(symbols))
    return results


def _solution(
    result: Result, values: Values, objectives: list[Any], suffixes: list[str]
) -> tuple[Solution, SymbolMap]:
    solution, symbols = Solution(), SymbolMap(NumericLabeler("x"))
    solution.status = SOLUTIONS.get(result.status, SolutionStatus.feasible)
    if result.bound is not None and result.objective is not None:
        solution.gap = abs(result.objective - result.bound)
    sections: list[tuple[Any, str, Any]] = [
        (solution.variable, "Value", values.variables),
        (solution.objective, "Value", [(o, result.objective) for o in objectives]),
    ]
    if any(re.fullmatch(pattern, "dual") for pattern in suffixes):
        sections.append((solution.constraint, "Dual", values.duals()))
    if any(re.fullmatch(pattern, "rc") for pattern in suffixes):
        sections.append((solution.variable, "Rc", values.reduced_costs()))
    for section, key, pairs in sections:
        for component, number in pairs:
            section.setdefault(symbols.getSymbol(component), {})[key] = number
    return solution, symbols
