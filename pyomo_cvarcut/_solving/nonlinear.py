"""The parts of a model that arrays cannot hold. They pass to the solver as they are."""

from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from pyomo_cvarcut._arrays import Vector


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """Nonlinear and SOS constraints, and an objective that is no convex quadratic."""

    constraints: list[Any]
    #: To be minimised once multiplied by its sense. None where the arrays hold it.
    objective: Any
    variables: list[Any]
    units: Vector

    @property
    def culprit(self) -> str:
        """The name of one such part."""
        return str((self.constraints or [self.objective])[0].name)

    def without_objective(self) -> "Nonlinear | None":
        return replace(self, objective=None) if self.constraints else None

    def rewrite(self, target: Any, columns: list[Any]) -> tuple[list[Any], Any]:
        """Add the constraints to ``target``, in terms of its scaled columns.

        Returns them, with None for an SOS, and the objective's expression.
        """
        place = {id(variable): i for i, variable in enumerate(self.variables)}
        scaled = {key: float(self.units[i]) * columns[i] for key, i in place.items()}
        target.nonlinear = pyo.ConstraintList()
        rows = []
        for number, constraint in enumerate(self.constraints):
            if constraint.ctype is pyo.Constraint:
                rewritten = replace_expressions(constraint.expr, scaled)
                rows.append(target.nonlinear.add(rewritten))
                continue
            originals, weights = zip(*constraint.get_items(), strict=True)
            members = [
                columns[place[id(v)]] if id(v) in place else v for v in originals
            ]
            sos = pyo.SOSConstraint(
                rule=lambda _, pair=(members, list(weights)): pair, sos=constraint.level
            )
            target.add_component(f"sos{number}", sos)
            rows.append(None)
        if self.objective is None:
            return rows, 0.0
        expression = replace_expressions(self.objective.expr, scaled)
        return rows, int(self.objective.sense) * expression
