"""Mehrotra's predictor-corrector method (1992) for the problem in ``system.py``.

A Newton step makes that module's residuals zero, and changes ``slacks * duals`` by
r_comp. Write D for ``duals / slacks`` and t for ``r_comp / slacks + D r_ineq``. Then
each dual changes by t plus D times the change in its inequality's left side, and

(1)  B du = R' t[rows] + t[hinges] - r_hinge + R' D[rows] P dy - w dp,
     where B = R' D[rows] R + D[hinges].

B is diagonal, or tridiagonal for drawdowns. With du0 for the du of (1) at dy = dp = 0,
eliminating du leaves the Schur complement

     | H + G' D[plain] G + C   s        E' | | dy |     | r_dual + G' t[plain] + P' q |
(2)  | s'                      -sigma   0  | | dp | = - | t[sums] / D[sums] + w @ du0 |
     | E                       0        0  | | dl |     | r_eq                        |

     C = P' (D[rows] - D[rows] R B^-1 R' D[rows]) P     q = t[rows] - D[rows] R du0
     s = a + P' D[rows] R B^-1 w                        sigma = w @ B^-1 w + 1 / D[sums]

H is the objective's Hessian. However many hinges there are, (2) is dense only in the
positions and thresholds. A general solver cannot get there, because the row of each sum
ties all of its hinges together.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.interior.hinge_sum import HingeSum
from pyomo_cvarcut._engine.interior.schur import SchurComplement
from pyomo_cvarcut._engine.interior.system import Point, Residuals, Solution, System
from pyomo_cvarcut._engine.problem import Program
from pyomo_cvarcut._engine.tuning import Tuning


def minimise(
    program: Program,
    sums: list[HingeSum],
    start: Vector,
    accuracy: float,
    tuning: Tuning,
    budget: Budget,
) -> Solution | None:
    """A point within the relative ``accuracy`` of the optimum, or the nearest reached.

    None if the method gets nowhere near, as when there is no optimum.
    """
    system = System(program, sums, tuning.elastic_price)
    schur = SchurComplement(system, tuning)
    cost = schur.iteration_cost()
    budget.require(tuning.min_interior_iterations * cost)
    point = system.starting_point(start)
    window = max(each.iterations_to_halve_gap for each in sums)
    best, least_error, gaps = point, np.inf, []
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for _ in range(tuning.max_interior_iterations):
            budget.spend(cost)
            residuals = system.residuals(point)
            if (error := system.error(point, residuals)) < least_error:
                best, least_error = point, error
            gaps.append(point.slacks @ point.duals)
            has_stalled = len(gaps) > window and gaps[-1] > gaps[-window - 1] / 2
            # Near the optimum, rounding sooner or later makes the error grow again.
            has_diverged = np.isnan(error) or 1e3 * least_error < min(1, error)
            if error <= accuracy or has_stalled or has_diverged:
                break
            point = _next_point(NewtonSystem(system, schur, point, residuals), tuning)
    return system.solution(best) if least_error < max(1e-2, accuracy) else None


class NewtonSystem:
    """At one point. It is factorised once, for the predictor and the corrector."""

    def __init__(
        self, system: System, schur: SchurComplement, point: Point, residuals: Residuals
    ) -> None:
        self.system, self.point, self._residuals = system, point, residuals
        self._D = D = point.duals / point.slacks
        D_rows, D_hinges = D[system.rows], D[system.hinges]
        blocks = [
            each.eliminate(D_rows[span], D_hinges[span])
            for each, span in zip(system.hinge_sums, system.spans, strict=True)
        ]
        self._solve_B = partial(system.by_sum, [block.solve for block in blocks])
        B_inverse_w = self._solve_B(system.w)
        s = system.a + system.P_t(D_rows * system.R(B_inverse_w))
        sigma = system.w_dot(B_inverse_w) + 1 / D[system.sums]
        self._solve_schur = schur.factorise(D[system.plain], blocks, s, sigma)

    def step(self, r_comp: Vector) -> Point:
        system, D = self.system, self._D
        (r_dual, r_hinge, r_eq, r_ineq) = self._residuals
        plain = system.plain
        rows = system.rows
        hinges = system.hinges
        sums = system.sums
        per_slack = r_comp / self.point.slacks
        t = per_slack + D * r_ineq
        du0 = self._solve_B(system.R_t(t[rows]) + t[hinges] - r_hinge)
        q = t[rows] - D[rows] * system.R(du0)
        right = (
            r_dual + system.G_t @ t[plain] + system.P_t(q).sum(axis=0),
            t[sums] / D[sums] + system.w_dot(du0),
            r_eq,
        )
        solved = self._solve_schur(-np.concatenate(right))  # Equation (2).
        dy, dp, dl = np.split(solved, np.cumsum([len(r_dual), len(system.b)]))

        P_dy = system.P(dy)
        du = du0 + self._solve_B(system.R_t(D[rows] * P_dy) - system.w_times(dp))  # (1)
        of_plain = -r_ineq[plain] - system.G @ dy
        of_rows = -r_ineq[rows] - P_dy + system.R(du)
        slacks = np.hstack([of_plain, of_rows, du, (per_slack[sums] - dp) / D[sums]])
        return Point(dy, dl, slacks, per_slack - D * slacks)


def _next_point(newton: NewtonSystem, tuning: Tuning) -> Point:
    point = newton.point
    # With a Hessian, r_dual depends on y, so y and the duals must step alike.
    is_linear = newton.system.program.hessian is None
    products = point.slacks * point.duals
    predictor = newton.step(-products)
    predicted = _moved(point, predictor, *_step_lengths(point, predictor, is_linear))
    centring = (predicted.slacks @ predicted.duals / products.sum()) ** 3
    second_order = predictor.slacks * predictor.duals
    step = newton.step(centring * products.mean() - products - second_order)
    primal, dual = _step_lengths(point, step, is_linear)
    # After a short step, stay further from the boundary, so that the next can be long.
    share = min(max(min(primal, dual), tuning.min_step_share), tuning.max_step_share)
    return _moved(point, step, share * primal, share * dual)


def _step_lengths(point: Point, step: Point, may_differ: bool) -> tuple[float, float]:
    """The longest, up to 1, that leave no slack and no dual negative."""
    primal = 1 / max(1.0, -(step.slacks / point.slacks).min())
    dual = 1 / max(1.0, -(step.duals / point.duals).min())
    return (primal, dual) if may_differ else (min(primal, dual),) * 2


def _moved(point: Point, step: Point, primal: float, dual: float) -> Point:
    return Point(
        point.y + primal * step.y,
        point.equality_duals + dual * step.equality_duals,
        point.slacks + primal * step.slacks,
        point.duals + dual * step.duals,
    )
