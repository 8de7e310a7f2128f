"""The Newton step for the problem in ``system.py``.

It makes that module's residuals zero, and changes ``slacks * duals`` by r_comp. Write D
for ``duals / slacks`` and t for ``r_comp / slacks + D r_ineq``. Then each dual changes
by t plus D times the change in its inequality's left side, and

(1)  B du = R' t[rows] + t[hinges] - r_hinge + R' D[rows] P dy - w dp,
     where B = R' D[rows] R + D[hinges].

B is diagonal, or tridiagonal for drawdowns. With du0 for the du of (1) at dy = dp = 0,
eliminating du leaves the Schur complement

     | H + J' D[sides] J + C   s        E' | | dy |     | r_dual + J' t[sides] + P' q |
(2)  | s'                      -sigma   0  | | dp | = - | t[sums] / D[sums] + w @ du0 |
     | E                       0        0  | | dl |     | r_eq                        |

     C = P' (D[rows] - D[rows] R B^-1 R' D[rows]) P     q = t[rows] - D[rows] R du0
     s = a + P' D[rows] R B^-1 w                        sigma = w @ B^-1 w + 1 / D[sums]

H is the Hessian of the objective, plus those of the rows times their duals. However
many hinges there are, (2) is dense only in the positions and thresholds. A general
solver cannot get there, because the row of each sum ties all of its hinges together.
"""

from functools import partial

import numpy as np

from pyomo_cvarcut._algorithms.interior.schur import SchurComplement
from pyomo_cvarcut._algorithms.interior.system import Iterate, Residuals, System
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, TINY


class NewtonSystem:
    """At one point. It is factorised once, for the predictor and all correctors."""

    def __init__(
        self,
        system: System,
        schur: SchurComplement,
        point: Iterate,
        residuals: Residuals,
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
        of_sides = point.slacks[system.sides], point.duals[system.sides]
        self._hessians = None
        if (terms := system.terms) is not None:
            rows, self._curvatures = terms.hessians(point.y)
            duals = np.append(point.duals[system.sides], 1.0)[terms.owners]
            self._hessians = rows, (duals * self._curvatures).clip(TINY, 1 / TINY)
        self._solve_schur = schur.factorise(
            self._J, *of_sides, self._hessians, blocks, s, sigma
        )

    def step(self, r_comp: Vector, expected: Vector | None = None) -> Iterate:
        """It allows for what the terms would add if y changed as ``expected``."""
        residuals, terms = self._residuals, self.system.terms
        if expected is not None and terms is not None and self._hessians is not None:
            growth = self._curvatures * (self._hessians[0] @ expected) ** 2 / 2
            added = terms.by_owner(growth, len(r_comp))[:OBJECTIVE]
            residuals = residuals._replace(r_ineq=residuals.r_ineq + added)
        return self._solve(residuals, r_comp)

    def refined(self, step: Iterate) -> Iterate:
        """Less the error in r_dual, which rounding makes large where D is."""
        point, hessian = self.point, self.system.program.hessian
        moved = Iterate(*map(np.add, point, step))
        r_dual = self.system.r_dual(moved._replace(y=point.y))
        if hessian is not None:
            r_dual += hessian @ step.y
        if self._hessians is not None:
            rows, weights = self._hessians
            r_dual += weights * (rows @ step.y) @ rows
        residuals = Residuals(r_dual, *map(np.zeros_like, self._residuals[1:]))
        return Iterate(*map(np.add, step, self._solve(residuals, 0 * point.duals)))

    def _solve(self, residuals: Residuals, r_comp: Vector) -> Iterate:
        system, D = self.system, self._D
        r_dual, r_hinge, r_eq, r_ineq = residuals
        sides, rows = system.sides, system.rows
        hinges, sums = system.hinges, system.sums
        per_slack = r_comp / self.point.slacks
        t = per_slack + D * r_ineq
        du0 = self._solve_B(system.R_t(t[rows]) + t[hinges] - r_hinge)
        q = t[rows] - D[rows] * system.R(du0)
        # An outer row's dd is an unknown too (see schur.py), and D would magnify noise.
        outer, t_inner = self._outer, t[sides].copy()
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
        of_sides = -r_ineq[sides] - self._J @ dy
        of_sides[outer] = (per_slack[outer] - dd) / D[outer]
        of_rows = -r_ineq[rows] - P_dy + system.R(du)
        slacks = np.hstack([of_sides, of_rows, du, (per_slack[sums] - dp) / D[sums]])
        return Iterate(dy, dl, slacks, per_slack - D * slacks)
