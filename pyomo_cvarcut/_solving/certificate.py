"""Step 6 of the paper: a bound from the duals and the data, not the solver's word.

For any multipliers of the right sign, adding the weighted rows and cuts to the
objective gives a linear function that lies below it at every feasible point. Its
minimum over the variables' bounds bounds the optimum, whatever the solver did.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._risk import Cut, RiskFunction
from pyomo_cvarcut._solving.outcome import Duals, Outcome
from pyomo_cvarcut._solving.problem import Form, Problem
from pyomo_cvarcut._solving.translation import Translation

#: On a variable without a bound, a reduced cost up to this counts as rounding.
ROUNDING = 1e-7


@dataclass(frozen=True)
class Certificate:
    """What ``verify=True`` found.

    Attributes
    ----------
    bound : float
        No feasible point has a better objective. With integers it is the bound of the
        relaxation. It is infinite where the solver gave no duals that prove one.
    gap : float
        The distance from the objective to the bound, relative to the larger of them.
    violation : float
        The worst relative violation of any limit, linear constraint or bound.
    """

    bound: float
    gap: float
    violation: float


def certify(translation: Translation, outcome: Outcome) -> Certificate | None:
    """None if the outcome has no point."""
    if outcome.point is None:
        return None
    problem, bound = translation.problem, -np.inf
    objective = outcome.objective
    if problem.program.nonlinear is None:
        objective = problem.program.objective(outcome.point)
        if outcome.duals is not None:
            bound = _bound(problem, outcome.duals)
    size = max(abs(objective), abs(bound), ROUNDING)
    violations = [check.violation for check in outcome.checks]
    return Certificate(
        bound=translation.objective(bound),
        gap=abs(objective - bound) / size if np.isfinite(bound) else np.inf,
        violation=max([problem.program.violation(outcome.point), *violations]),
    )


def lagrangian(problem: Problem, duals: Duals, *, from_data: bool = False) -> Form:
    """The objective's tangent plus the weighted rows and cuts.

    Its coefficients are the reduced costs.
    """
    program, z = problem.program, duals.point
    slope = program.gradient(z)
    sides = np.where(duals.rows > 0, program.row_lower, program.row_upper)
    rows = np.where(np.isfinite(sides), duals.rows, 0.0)
    constant = program.objective(z) - slope @ z + rows @ np.where(rows != 0, sides, 0.0)
    coefficients = slope - rows @ program.matrix
    for limit, pairs in zip(problem.limits, duals.cuts, strict=True):
        cuts = [(multiplier, cut) for multiplier, cut in pairs if cut is not None]
        for multiplier, cut in _recomputed(limit.risk, cuts) if from_data else cuts:
            excess = limit.excess(cut)
            coefficients = coefficients + multiplier * excess.coefficients
            constant += multiplier * excess.constant
    return Form(coefficients, float(constant))


def _recomputed(
    risk: RiskFunction, cuts: list[tuple[float, Cut]]
) -> list[tuple[float, Cut]]:
    """The same sum as one cut, read afresh from the scenarios."""
    if not cuts:
        return []
    total = sum(multiplier for multiplier, _ in cuts)
    weights = np.zeros(risk.source.shape[0])
    for multiplier, cut in cuts:
        weights[cut.rows] += multiplier / total * cut.weights
    rows = np.flatnonzero(weights)
    return [(total, risk.combine(rows, weights[rows]))]


def _bound(problem: Problem, duals: Duals) -> float:
    program, below = problem.program, lagrangian(problem, duals, from_data=True)
    costs = below.coefficients
    lowest: Vector = np.where(costs > 0, program.lower, program.upper)
    is_rounding = (abs(lowest) > 1e6) & (abs(costs) <= ROUNDING)
    return below.at(np.where(is_rounding, duals.point, lowest))
