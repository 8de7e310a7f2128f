"""Pyomo models on appsi_highs, as they are or after `cvarcut.reformulate`."""

from typing import Any

import pyomo.environ as pyo


def as_written(model: Any, time_limit: float) -> float | None:
    results = _results(model, time_limit)
    if not pyo.check_optimal_termination(results):
        return None
    model.solutions.load_from(results)
    return float(pyo.value(next(model.component_data_objects(pyo.Objective))))


def reformulation(model: Any, time_limit: float) -> float | None:
    return as_written(_reformulated(model), time_limit)


def best_of_reformulation(model: Any, time_limit: float) -> float | None:
    """The highest objective that it has within the time."""
    best = _results(_reformulated(model), time_limit).problem.lower_bound
    return best if best is not None and abs(best) < float("inf") else None


def kept_reformulation(model: Any, time_limit: float) -> float:
    """For repeated solves: the solver stays loaded, and looks only at the Params."""
    if not hasattr(model, "solver"):
        _reformulated(model).solver = pyo.SolverFactory("appsi_highs")
        for name in model.solver.update_config:
            model.solver.update_config[name] = name == "update_params"
    model.solver.solve(model, options={"presolve": "off"})
    return model.gain()


def _reformulated(model: Any) -> Any:
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(model)
    return model


def _results(model: Any, time_limit: float) -> Any:
    solver = pyo.SolverFactory("appsi_highs")
    return solver.solve(model, timelimit=time_limit, load_solutions=False)
