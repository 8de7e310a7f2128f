"""The same solve in the terms of ``pyomo.contrib.solver``, Pyomo's newer interfaces."""

import sys
from collections.abc import Iterable
from datetime import datetime, timezone
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.results import TerminationCondition as Condition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)

from pyomo_cvarcut._problem.status import SOLVED, Status
from pyomo_cvarcut._solve.options import PUBLIC, Options
from pyomo_cvarcut._solve.plugins.pyomo_results import package_version
from pyomo_cvarcut._solve.result import Result
from pyomo_cvarcut._solve.session import Session
from pyomo_cvarcut._solve.writeback import Values

CONDITIONS = {
    Status.optimal: Condition.convergenceCriteriaSatisfied,
    Status.locally_optimal: Condition.convergenceCriteriaSatisfied,
    Status.infeasible: Condition.provenInfeasible,
    Status.unbounded: Condition.unbounded,
    Status.time_limit: Condition.maxTimeLimit,
    Status.iteration_limit: Condition.iterationLimit,
    Status.interrupted: Condition.interrupted,
    Status.error: Condition.error,
}
SOLUTIONS = {
    "optimal": SolutionStatus.optimal,
    "feasible": SolutionStatus.feasible,
    "unchanged": SolutionStatus.noSolution,
}


def _config() -> SolverConfig:
    """Pyomo's usual settings, and those keywords of :func:`solve` that they lack."""
    config = SolverConfig()
    for option in PUBLIC:
        if option.name not in config:
            described = ConfigValue(option.default, description=option.metadata["text"])
            config.declare(option.name, described)
    return config


class CVaRCutSolverV2(SolverBase):
    """The :class:`Result` is in the results' ``extra_info.cvarcut``."""

    CONFIG = _config()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return package_version()

    def set_options(self, text: str) -> None:
        """``pyomo.environ.SolverFactory`` repeats its keyword ``solver`` here."""

    def solve(self, model: Any, **keywords: Any) -> Results:
        config, started = self.config(value=keywords), datetime.now(timezone.utc)
        given: dict[str, Any] = {
            option.name: config[option.name] for option in PUBLIC
        } | {
            "tee": sys.stdout in config.tee,
            "solver_options": config.solver_options.value(),
            "raise_exception_on_nonoptimal_result": False,
        }
        file = next((each for each in config.tee if each is not sys.stdout), None)
        session = Session(model, Options(**given), file)
        result = session.solve(load=False)
        if config.raise_exception_on_nonoptimal_result and result.status not in SOLVED:
            raise NoOptimalSolutionError(result.message)
        results = self._results(result, ValuesLoader(model, session.values))
        results.solver_config, results.timing_info.start_timestamp = config, started
        if config.load_solutions:
            results.solution_loader.load_solution()
        return results

    def _results(self, result: Result, loader: "ValuesLoader") -> Results:
        results = Results()
        results.solver_name, results.solver_version = self.name, self.version()
        results.termination_condition = CONDITIONS[result.status]
        results.solution_status = SOLUTIONS[result.variables]
        results.incumbent_objective = result.objective
        results.objective_bound = result.bound
        results.timing_info.wall_time = result.seconds
        results.extra_info.cvarcut, results.solution_loader = result, loader
        return results


class ValuesLoader(SolutionLoader):
    def __init__(self, model: Any, values: Values | None) -> None:
        self._model, self._found = model, values

    def get_number_of_solutions(self) -> int:
        return int(self._found is not None)

    def load_solution(self) -> None:
        self._values.load(self._model)

    def load_import_suffixes(self) -> None:
        self._values.load_suffixes(self._model)

    def get_vars(self, vars_to_load: Iterable[Any] | None = None) -> ComponentMap:
        return _among(self._values.variables, vars_to_load)

    def get_duals(self, cons_to_load: Iterable[Any] | None = None) -> dict[Any, float]:
        if not (pairs := self._values.duals()):
            raise NoDualsError
        return dict(_among(pairs, cons_to_load))

    def get_reduced_costs(
        self, vars_to_load: Iterable[Any] | None = None
    ) -> ComponentMap:
        if not (pairs := self._values.reduced_costs()):
            raise NoReducedCostsError
        return _among(pairs, vars_to_load)

    @property
    def _values(self) -> Values:
        if self._found is None:
            raise NoSolutionError
        return self._found


def _among(
    pairs: list[tuple[Any, float]], wanted: Iterable[Any] | None
) -> ComponentMap:
    found = ComponentMap(pairs)
    if wanted is None:
        return found
    return ComponentMap((each, found[each]) for each in wanted if each in found)
