"""Mehrotra's predictor-corrector method (1992) for the problem in ``system.py``.

A Newton step makes that module's residuals zero, and changes ``slacks * duals`` by
r_comp. Write D for ``duals / slacks`` and t for ``r_comp / slacks + D r_ineq``. Then
each dual changes by t plus D times the change in its inequality's left side, and

(1)  B du = R' t[rows] + t[hinges] - r_hinge + R' D[rows] P dy - w dp,
     where B = R' D[rows] R + D[hinges].

B is diagonal, or tridiagonal for drawdowns. With du0 for the du of (1) at dy = dp = 0,
eliminating du leaves the Schur complement

     | H + J' D[plain] J + C   s        E' | | dy |     | r_dual + J' t[plain] + P' q |
(2)  | s'                      -sigma   0  | | dp | = - | t[sums] / D[sums] + w @ du0 |
     | E                       0        0  | | dl |     | r_eq                        |

     C = P' (D[rows] - D[rows] R B^-1 R' D[rows]) P     q = t[rows] - D[rows] R du0
     s = a + P' D[rows] R B^-1 w                        sigma = w @ B^-1 w + 1 / D[sums]

H is the Hessian of the objective and of the squares, times their duals. However many
hinges there are, (2) is dense only in the positions and thresholds. A general solver
cannot get there, because the row of each sum ties all of its hinges together.

Where forming (2) costs many solves with it, centrality correctors (Gondzio, 1996) make
each step longer.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from pyomo_cvarcut._arrays import Vector, sum_by
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.interior.schur import SchurComplement
from pyomo_cvarcut._engine.interior.system import Point, Residuals, System
from pyomo_cvarcut._engine.tuning import Tuning


class Path:
    """The iterates from one point on. ``gaps`` are those of the iterates before it."""

    def __init__(
        self,
        system: System,
        schur: SchurComplement,
        point: Point,
        tuning: Tuning,
        gaps: Sequence[float] = (),
    ) -> None:
        self._system, self._schur, self._tuning = system, schur, tuning
        costs, sums = tuning.costs, system.hinge_sums
        factorising = schur.factorisation_cost()
        factorising += sum(each.iteration_cost(costs) for each in sums)
        solving = schur.solve_cost() + sum(each.step_cost(costs) for each in sums)
        affordable = int(tuning.corrector_share * factorising / solving)
        self._correctors = min(affordable, tuning.max_correctors)
        self.iteration_cost = factorising + (4 + self._correctors) * solving
        fixed = schur.factorisation_cost() + (4 + self._correctors) * schur.solve_cost()
        #: Of that cost, what grows with the hinges.
        self.hinge_share = 1 - fixed / self.iteration_cost
        #: The duality gap of each iterate.
        self.gaps = list(gaps)
        #: The iterate with the least error, until one is asked for that is not final.
        self._best, self._least_error = point, np.inf
        self.has_ended = False
        self._arrive(point)

    def advance(self, accuracy: float, work: float, budget: Budget) -> None:
        """Iterate until the error is so small, or for about so much work.

        If the method gets no further, it ends at its most accurate iterate.
        """
        for _ in range(max(1, int(work / self.iteration_cost))):
            if self.error <= accuracy or self.has_ended:
                break
            budget.spend(self.iteration_cost)
            self.has_ended = True
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                here = self._system, self._schur, self.point, self._residuals
                newton = NewtonSystem(*here)
                self._arrive(
                    _next_point(
                        newton,
                        self._correctors,
                        self.error < self._tuning.refined_error,
                        self._tuning,
                    )
                )
        if self.has_ended:
            self.point, self.error = self._best, self._least_error

    def _arrive(self, point: Point) -> None:
        system, gaps = self._system, self.gaps
        self.point, self._residuals = point, system.residuals(point)
        gap, added = system.errors(point, self._residuals)
        self.error = error = gap + added
        if error < self._least_error:
            self._best, self._least_error = point, error
        gaps.append(point.slacks @ point.duals)
        # Far from the optimum, a price can climb for long while the gap stays put.
        window = max(each.iterations_to_halve_gap for each in system.hinge_sums)
        has_stalled = (
            gap < 1e-2 and len(gaps) > window and gaps[-1] > gaps[-window - 1] / 2
        )
        # Near the optimum, rounding sooner or later makes the error grow again.
        is_lost = gap < 1e-3 and added > 100 * gap and error > self._least_error
        has_diverged = np.isnan(error) or is_lost
        is_too_long = len(gaps) > self._tuning.max_interior_iterations
        self.has_ended = has_stalled or has_diverged or is_too_long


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
        self._outer = schur.outer_rows
        self._J, self._J_t = system.J(point.y)
        of_plain = point.slacks[system.plain], point.duals[system.plain]
        self._solve_schur = schur.factorise(self._J, *of_plain, blocks, s, sigma)

    def step(self, r_comp: Vector, expected: Vector | None = None) -> Point:
        """It allows for what the squares would add along an ``expected`` change in y."""
        residuals, squares = self._residuals, self.system.squares
        if expected is not None and squares is not None:
            growth = (squares.factors @ expected) ** 2
            added = sum_by(squares.owners, growth, len(r_comp))
            residuals = residuals._replace(r_ineq=residuals.r_ineq + added)
        return self._solve(residuals, r_comp)

    def refined(self, step: Point) -> Point:
        """Less the error in r_dual, which rounding makes large where D is."""
        system, point = self.system, self.point
        y = point.y + step.y
        r_dual = system.r_dual(Point(*map(np.add, point, step)))
        if system.squares is not None:
            r_dual -= (system.J(y)[1] - self._J_t) @ step.duals[system.plain]
        residuals = Residuals(r_dual, *map(np.zeros_like, self._residuals[1:]))
        return Point(*map(np.add, step, self._solve(residuals, 0 * point.duals)))

    def _solve(self, residuals: Residuals, r_comp: Vector) -> Point:
        system, D = self.system, self._D
        r_dual, r_hinge, r_eq, r_ineq = residuals
        plain = system.plain
        rows = system.rows
        hinges = system.hinges
        sums = system.sums
        per_slack = r_comp / self.point.slacks
        t = per_slack + D * r_ineq
        du0 = self._solve_B(system.R_t(t[rows]) + t[hinges] - r_hinge)
        q = t[rows] - D[rows] * system.R(du0)
        # Where D may be huge, a dual's change is an unknown and gives the slack's.
        outer, t_inner = self._outer, t[plain].copy()
        t_inner[outer] = 0.0
        right = (
            r_dual + self._J_t @ t_inner + system.P_t(q).sum(axis=0),
            t[sums] / D[sums] + system.w_dot(du0),
            r_eq,
            t[outer] / D[outer],
        )
        solved = self._solve_schur(-np.concatenate(right))  # Equation (2).
        dy, dp, dl, dd = np.split(solved, np.cumsum([len(each) for each in right[:-1]]))

        P_dy = system.P(dy)
        du = du0 + self._solve_B(system.R_t(D[rows] * P_dy) - system.w_times(dp))  # (1)
        of_plain = -r_ineq[plain] - self._J @ dy
        of_plain[outer] = (per_slack[outer] - dd) / D[outer]
        of_rows = -r_ineq[rows] - P_dy + system.R(du)
        slacks = np.hstack([of_plain, of_rows, du, (per_slack[sums] - dp) / D[sums]])
        return Point(dy, dl, slacks, per_slack - D * slacks)


def _next_point(
    newton: NewtonSystem, correctors: int, refine: bool, tuning: Tuning
) -> Point:
    point = newton.point
    # With a Hessian, r_dual depends on y, so y and the duals must step alike.
    is_linear = not newton.system.program.is_quadratic
    products = point.slacks * point.duals
    predictor = newton.step(-products)
    lengths = _step_lengths(point, predictor, is_linear)
    predicted = _moved(point, predictor, *lengths)
    mu = products.mean() * (predicted.slacks @ predicted.duals / products.sum()) ** 3
    r_comp = mu - products - predictor.slacks * predictor.duals
    expected = lengths[0] * predictor.y
    step = newton.step(r_comp, expected)
    lengths = _step_lengths(point, step, is_linear)
    for _ in range(correctors):
        if min(lengths) >= tuning.min_step_share:
            break
        further = _moved(point, step, *(min(1.0, 1.5 * each + 0.1) for each in lengths))
        products = further.slacks * further.duals
        r_comp += np.maximum(np.clip(products, mu / 10, 10 * mu) - products, -10 * mu)
        corrected = newton.step(r_comp, expected)
        longer = _step_lengths(point, corrected, is_linear)
        if sum(longer) < 1.01 * sum(lengths):
            break
        step, lengths = corrected, longer
    if refine:
        step = newton.refined(step)
        lengths = _step_lengths(point, step, is_linear)
    # After a short step, stay further from the boundary, so that the next can be long.
    share = min(max(min(lengths), tuning.min_step_share), tuning.max_step_share)
    return _moved(point, step, *(share * each for each in lengths))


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
