"""Step 6 of the paper: a bound from the duals and the data, not the solver's word.

For any multipliers of the right sign, the Lagrangian of ``master/duals.py`` lies below
the objective at every feasible point. So its minimum over the variables' bounds bounds
the optimum, whatever the solver did. This is weak duality.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine import gate
from pyomo_cvarcut._engine.master.duals import ROUNDING, Duals, least
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.result import Proof, ScaledResult
from pyomo_cvarcut._engine.status import Status
from pyomo_cvarcut._risk.limit import LinearForm

#: To overrule a solver, the objective must be this share of its terms from the bound,
#: with reduced costs up to the second number put down to inexact duals. That
#: is a share of the variable's cost if that is above 1.
CONTRADICTION = 1e-4
INEXACT = 1e-5
#: A solver may drop a cut's coefficient up to this, and a high price magnifies that.
#: Its duals may also be off by this share of the largest cost.
DROPPED = 1e-9
#: A solver's tolerances may leave a gap of this share of the objective's terms.
SOLVER_GAP = 1e-5


def held_to_its_bound(result: ScaledResult, widest_gap: float) -> ScaledResult:
    """An error if the result is called optimal, yet its own bound says otherwise.

    ``widest_gap`` is what the user or the solver allows, relative to the objective.
    """
    objective, bound = result.objective, result.bound
    if result.status is not Status.optimal or not -np.inf < bound < objective:
        return result
    assert result.point is not None
    program = result.problem.program
    size = program.objective_size(result.point)
    allowed = widest_gap * max(abs(objective), abs(bound)) + SOLVER_GAP * size
    if objective - bound <= allowed + program.objective_noise(result.point):
        return result
    message = (
        "The solver called its answer optimal, but its objective is "
        f"{(objective - bound) / size:.1e} (relative) from its bound. Tighten the "
        "solver's tolerances, or narrow the range of the objective's coefficients."
    )
    return replace(result, status=Status.error, message=message)


def prove(result: ScaledResult) -> ScaledResult:
    """The result with its proof. If that contradicts an optimum, it is an error."""
    problem = result.problem
    program, z, objective = problem.program, result.point, result.objective
    assert z is not None
    bound, is_refuted = -np.inf, False
    convex = result.relaxation if problem.quantiles else result
    if program.nonlinear is None and convex is not None and convex.duals is not None:
        below = _from_data(convex.problem, convex.duals).lagrangian(convex.problem)
        # Balancing a limit's multiplier adds to the solver's own rounding.
        rounding = 10 * convex.duals.rounding(convex.problem)
        bound = least(below, program, convex.duals.point, rounding, 1e6)
        is_refuted = _is_refuted(convex, below, rounding)
    size = max(abs(objective), abs(bound), ROUNDING)
    violations = [check.violation for check in result.checks]
    proof = Proof(
        bound=bound,
        gap=abs(objective - bound) / size if np.isfinite(bound) else np.inf,
        violation=max([gate.breaches(program, z).worst, *violations]),
    )
    if not is_refuted:
        return replace(result, proof=proof)
    message = (
        "The solver called its answer optimal, but the certificate contradicts that, "
        f"with a gap of {proof.gap:.1e}. Tighten the solver's optimality tolerance, or "
        "choose another solver."
    )
    bound = min(bound, objective)
    return replace(
        result, status=Status.error, message=message, bound=bound, proof=proof
    )


def _is_refuted(result: ScaledResult, below: LinearForm, rounding: Vector) -> bool:
    """Whether the relaxation's point is too far from what its own duals can prove."""
    problem, program, duals = result.problem, result.problem.program, result.duals
    assert duals is not None
    if not duals.are_complete:
        return duals.are_wrong
    z = duals.point
    prices = sum(map(duals.price, range(len(problem.limits))))
    costs = abs(program.gradient(z))
    negligible = np.maximum(INEXACT * np.maximum(1.0, costs), rounding)
    negligible += DROPPED * (prices + costs.max(initial=0))
    distance = program.objective(z) - least(below, program, z, negligible, 0.0)
    # The limits may be exceeded by their tolerance, and that has a price.
    bought = sum(
        duals.price(i) * limit.tolerance * limit.scale(z, limit.positions(z))
        for i, limit in enumerate(problem.limits)
    )
    size = costs @ abs(z) + 1e-2
    allowed = CONTRADICTION * size + bought + program.objective_noise(z)
    return bool(abs(distance) > allowed)


def _from_data(problem: Problem, duals: Duals) -> Duals:
    """With one cut for each limit, which is read afresh from the scenarios."""
    fresh = replace(duals, cuts=[[] for _ in problem.limits])
    noise = DROPPED * abs(problem.program.gradient(duals.point)).max(initial=0)
    for limit, pairs, own in zip(problem.limits, duals.cuts, fresh.cuts, strict=True):
        if not (cuts := [(rate, cut) for rate, cut in pairs if cut is not None]):
            continue
        total = sum(rate for rate, _ in cuts)
        cut = limit.risk.read_afresh([(rate / total, cut) for rate, cut in cuts])
        if len(limit.cap_columns) == 1:
            (cap,) = limit.cap_columns
            cost = fresh.lagrangian(problem).coefficients[cap]
            total = _balanced(total, cost, limit.excess(cut).coefficients[cap], noise)
        own.append((total, cut))
    return fresh


def _balanced(multiplier: float, cost: float, rate: float, noise: float) -> float:
    """Exactly what a limit's own variable costs, if the solver's dual is nearly that.

    Such a variable seldom has bounds, so the least error would leave no proof.
    """
    left = abs(cost + multiplier * rate)
    is_near = cost * rate < 0 and left <= INEXACT * abs(cost) + noise
    return -float(cost / rate) if is_near else multiplier


def is_only_optimum(result: ScaledResult) -> bool:
    """For the simplex method's duals: whether they pin down every column."""
    program, duals = result.problem.program, result.duals
    if (
        duals is None
        or duals.are_interior
        or not duals.are_complete
        or program.integer.any()
    ):
        return False
    costs = duals.lagrangian(result.problem).coefficients
    is_pinned = (abs(costs) > ROUNDING) | (program.lower == program.upper)
    count = is_pinned.sum() + (abs(duals.rows) > ROUNDING).sum()
    return bool(count >= program.width)
