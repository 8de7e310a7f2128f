"""The master in Clarabel, for convex quadratic objectives and constraints.

HiGHS has no quadratic constraints, and its quadratic solver fails on ordinary models of
market impact. Clarabel keeps nothing between solves, so this holds the arrays.
"""

import itertools
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Matrix, Vector, sum_by, widened
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.master.backend import Backend, MasterSolution
from pyomo_cvarcut._engine.problem import Program
from pyomo_cvarcut._engine.squares import Squares
from pyomo_cvarcut._engine.status import Status

DEFAULTS = {
    "verbose": False,
    "max_threads": 1,
    **dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], 1e-9),
    # Where rounding ends its progress, this much will do.
    **dict.fromkeys(["reduced_tol_feas", "reduced_tol_gap_rel"], 1e-7),
    "reduced_tol_gap_abs": 1e-9,
}
#: What to try in turn, until a solve ends with an answer. The first is a third
#: quicker, but too inexact for cones.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_enable": False},
    {},
    {"equilibrate_enable": False, "max_step_fraction": 0.9},
    dict.fromkeys(
        ["reduced_tol_feas", "reduced_tol_gap_rel", "reduced_tol_gap_abs"], 1e-6
    ),
)
SMALL_NONZEROS = 30_000
STATUSES = {
    "Solved": Status.optimal,
    "AlmostSolved": Status.optimal,
    "PrimalInfeasible": Status.infeasible,
    "DualInfeasible": None,
    "MaxTime": Status.time_limit,
}
#: What a status means once all attempts have been made.
LAST_STATUSES = STATUSES | {
    "AlmostPrimalInfeasible": Status.infeasible,
    "AlmostDualInfeasible": None,
    "MaxIterations": Status.iteration_limit,
}


def is_setting(name: str) -> bool:
    return hasattr(clarabel.DefaultSettings(), name)


class ConicBackend(Backend):
    noise = 1e-10

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options

    @staticmethod
    def cost_from_cold(size: cost_model.Size) -> float:
        return cost_model.conic(size)

    def load(self, program: Program) -> None:
        self._program, self._matrix = program, program.matrix
        self._row_lower, self._row_upper = program.row_lower, program.row_upper
        self._lower, self._upper = program.lower.copy(), program.upper.copy()
        self._cones = _Cones(program.squares)
        self._attempts = ATTEMPTS[program.squares is not None :]

    def add_rows(self, matrix: Matrix, upper: Vector) -> None:
        matrix = widened(matrix, len(self._lower))
        self._matrix = sparse.vstack([self._matrix, matrix], format="csr")
        self._row_lower = np.append(self._row_lower, np.full(len(upper), -np.inf))
        self._row_upper = np.append(self._row_upper, upper)

    def delete_rows(self, rows: Indices) -> None:
        kept = np.delete(np.arange(len(self._row_upper)), rows)
        self._matrix = self._matrix[kept]
        self._row_lower, self._row_upper = self._row_lower[kept], self._row_upper[kept]

    def add_columns(self, lower: Vector, row: int, coefficients: Vector) -> None:
        places = (np.full(len(lower), row), np.arange(len(lower)))
        added = sparse.csr_array(
            (coefficients, places), (len(self._row_upper), len(lower))
        )
        self._matrix = sparse.hstack([self._matrix, added], format="csr")
        self._lower = np.append(self._lower, lower)
        self._upper = np.append(self._upper, np.full(len(lower), np.inf))

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        self._lower[: len(lower)], self._upper[: len(upper)] = lower, upper

    def set_row_bounds(self, rows: Indices, lower: Vector, upper: Vector) -> None:
        raise NotImplementedError("Only integer programs change their rows' bounds.")

    def set_integer(self, integer: Mask) -> None:
        raise NotImplementedError("Clarabel takes no integers.")

    def solve(
        self, seconds: float | None, *, cutoff: float = np.inf, any_point: bool = False
    ) -> MasterSolution:
        program, width = self._program, len(self._lower)
        rows = sparse.vstack([self._matrix, sparse.eye_array(width)], format="csr")
        lower = np.append(self._row_lower, self._lower)
        upper = np.append(self._row_upper, self._upper)
        is_linear = np.ones(len(upper), bool)
        is_linear[self._cones.rows] = False
        is_equal = lower == upper
        sides = (
            is_equal,
            is_linear & ~is_equal & (upper < np.inf),
            ~is_equal & (lower > -np.inf),
        )
        on_cones, of_cones = self._cones.constraints(rows, upper)
        matrix = sparse.vstack(
            [rows[sides[0]], rows[sides[1]], -rows[sides[2]], on_cones]
        )
        right = np.concatenate(
            [upper[sides[0]], upper[sides[1]], -lower[sides[2]], of_cones]
        )
        counts = [int(side.sum()) for side in sides]
        cones = [
            clarabel.ZeroConeT(counts[0]),
            clarabel.NonnegativeConeT(counts[1] + counts[2]),
            *map(clarabel.SecondOrderConeT, self._cones.sizes),
        ]
        hessian = sparse.csc_matrix((width, width))
        if program.hessian is not None and not any_point:
            hessian = sparse.csc_matrix(sparse.triu(program.hessian))
            hessian.resize((width, width))
        cost = np.pad(program.cost * (not any_point), (0, width - program.width))
        found = self._run(
            seconds, hessian, cost, sparse.csc_matrix(matrix), right, cones
        )

        status = LAST_STATUSES.get(str(found.status), Status.error)
        solution = MasterSolution(status, f"Clarabel ended with: {found.status}.")
        size = cost_model.Size(len(self._row_upper), width, self._matrix.nnz, 0, 0)
        solution.cost = cost_model.conic(size)
        if status is not Status.optimal:
            return solution
        values = solution.values = np.clip(found.x, self._lower, self._upper)
        solution.activities = self._matrix @ values
        solution.objective = program.objective(values[: program.width])
        solution.bound = min(solution.objective, found.obj_val_dual + program.constant)
        multipliers, duals = np.array(found.z), np.zeros(len(upper))
        # An interior point leaves a trace of a dual on rows that are plainly slack.
        is_trace = (multipliers < np.minimum(1e-9, 1e-4 * np.array(found.s)))[
            : sum(counts)
        ]
        is_trace[: counts[0]] = False
        multipliers[: sum(counts)][is_trace] = 0.0
        *on_sides, rest = np.split(multipliers, np.cumsum(counts))
        for side, sign, part in zip(sides, (-1, -1, 1), on_sides, strict=True):
            duals[side] += sign * part
        duals[self._cones.rows], solution.roots = self._cones.duals(rest, values)
        solution.duals = duals[: len(self._row_upper)]
        return solution

    def _run(self, seconds: float | None, *problem: Any) -> Any:
        # Its own choice orders the matrix twice, which only a large one is worth.
        method = "auto" if self._matrix.nnz > SMALL_NONZEROS else "qdldl"
        left = min(self._options.get("time_limit", np.inf), seconds or np.inf)
        for attempt in self._attempts:
            settings = clarabel.DefaultSettings()
            settings.direct_solve_method = method
            for name, value in (DEFAULTS | attempt | self._options).items():
                setattr(settings, name, value)
            settings.time_limit = max(left, 0.0)
            found = clarabel.DefaultSolver(*problem, settings).solve()
            left -= found.solve_time
            is_late = left <= 0 and str(found.status) != "Solved"
            if is_late or str(found.status) in STATUSES:
                break
            self._attempts = ATTEMPTS[1:]
        return found


class _Cones:
    """Each quadratic row ``|roots|**2 <= room`` as a second-order cone.

    For any radius r, that is ``|(room / r - r, 2 * roots)| <= room / r + r``. It keeps
    most digits where r is about the size of the roots, so r grows with them.
    """

    def __init__(self, squares: Squares | None) -> None:
        self._squares = squares
        owners = np.zeros(0, np.intp) if squares is None else squares.owners
        self.rows, self._cone_of, counts = np.unique(
            owners, return_inverse=True, return_counts=True
        )
        self.sizes = (counts + 2).tolist()
        self._heads = np.array([0, *itertools.accumulate(self.sizes)][:-1], np.intp)
        self._tails = np.arange(len(owners)) + 2 * (self._cone_of + 1)
        self._radii = np.ones(len(self.rows))

    def constraints(self, rows: Matrix, upper: Vector) -> tuple[Matrix, Vector]:
        """A and b, such that ``b - A @ z`` lies in the cones."""
        squares, radii = self._squares, self._radii
        if squares is None:
            return rows[:0], upper[:0]
        linear = sparse.diags_array(1 / radii) @ rows[self.rows]
        factors = widened(squares.factors, rows.shape[1])
        room = upper[self.rows] / radii
        order = np.argsort(np.concatenate([self._heads, self._heads + 1, self._tails]))
        matrix = sparse.vstack([linear, linear, -2 * factors], format="csr")
        right = np.concatenate([room + radii, room - radii, 2 * squares.offsets])
        return matrix[order], right[order]

    def duals(self, multipliers: Vector, values: Vector) -> tuple[Vector, Vector]:
        """Each row's dual, and the roots at which its tangent balances the rest.

        The solution's own roots are only as exact as the root of the gap.
        """
        if (squares := self._squares) is None:
            return np.zeros(0), np.zeros(0)
        rates = (multipliers[self._heads] + multipliers[self._heads + 1]) / self._radii
        rates = np.maximum(rates, 1e-300)
        own = squares.roots(values[: squares.factors.shape[1]])
        balancing = -multipliers[self._tails] / rates[self._cone_of]
        is_near = abs(balancing - own) <= 1e3 * (abs(own) + 1)
        self._radii = np.clip(sum_by(self._cone_of, own**2) ** 0.5, 1.0, 1e3)
        return -rates, np.where(is_near, balancing, own)
