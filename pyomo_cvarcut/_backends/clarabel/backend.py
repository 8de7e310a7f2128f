"""The master in Clarabel, for programs with a Hessian or with convex terms.

HiGHS has no quadratic constraints, and its quadratic solver fails on ordinary models of
market impact. Clarabel keeps nothing between solves, so this holds the program.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, SparseRows, Vector
from pyomo_cvarcut._backends.base import (
    Backend,
    MasterSolution,
    SolveRequest,
    Stalled,
    calling_solver,
)
from pyomo_cvarcut._backends.clarabel.conic_form import ConicForm
from pyomo_cvarcut._backends.cost_model import COSTS, Size
from pyomo_cvarcut._backends.tangents.backend import TangentBackend
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._problem.curves import SQUARE
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._problem.status import Status, time_left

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
    {"static_regularization_constant": 1e-11},
    {"static_regularization_constant": 1e-6},
    {"iterative_refinement_max_iter": 50, "iterative_refinement_stop_ratio": 1.1},
    dict.fromkeys(
        ["reduced_tol_feas", "reduced_tol_gap_rel", "reduced_tol_gap_abs"], 1e-6
    ),
)
SMALL_NONZEROS = 30_000
#: No scaled program has an optimum of this size.
RUN_OFF = 1e8
#: Clarabel checks its settings only when it is given a problem.
EMPTY_PROBLEM: tuple[Any, ...] = (sparse.csc_matrix((0, 0)), []) * 2 + ([],)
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


def at_accuracy(accuracy: float) -> dict[str, Any]:
    """As Clarabel's settings."""
    return dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], accuracy)


def _has_run_off(found: Any) -> bool:
    """With cones, Clarabel may stall before it has shown a program to be unbounded."""
    return str(found.status) == "InsufficientProgress" and found.obj_val < -RUN_OFF


def is_setting(name: str) -> bool:
    return hasattr(clarabel.DefaultSettings(), name)


def settings_for(nonzeros: int, options: dict[str, Any]) -> Any:
    """Clarabel's settings for a problem of this size."""
    settings = clarabel.DefaultSettings()
    # Its own choice orders the matrix twice, which only a large one is worth.
    settings.direct_solve_method = "auto" if nonzeros > SMALL_NONZEROS else "qdldl"
    for name, value in (DEFAULTS | options).items():
        setattr(settings, name, value)
    return settings


class ConicBackend(Backend):
    """Clarabel can stall among many power or exponential cones. Tangents then stand in.

    ``make_backend`` gives the solver for those, for a program without terms.
    """

    noise = 1e-10

    def __init__(
        self,
        options: dict[str, Any],
        make_backend: Callable[[Program], Backend] | None = None,
    ) -> None:
        self._options, self._make_backend = options, make_backend
        self._tangents: TangentBackend | None = None
        for name, value in options.items():
            try:
                settings = settings_for(0, {name: value})
                clarabel.DefaultSolver(*EMPTY_PROBLEM, settings)
            except Exception as error:  # It raises this very class for a bad choice.
                raise InputError(
                    f"Clarabel does not accept the option {name}={show(value)}."
                ) from error

    def cost_from_cold(self, size: Size) -> float:
        program = self._program
        cost = COSTS.conic(size)
        if program.hessian is not None:
            cost += COSTS.conic_curvature(program.hessian)
        if (terms := program.terms) is None:
            return cost
        cost += COSTS.conic_curvature(terms.arguments)
        nonsymmetric = COSTS.per_nonsymmetric_cone * self._nonsymmetric_cones
        return COSTS.cone_factor * cost + nonsymmetric

    def load(self, program: Program) -> None:
        #: With all that has been added to it.
        self._program = program
        self._radii: Vector | float = 1.0
        self._attempts = ATTEMPTS[program.terms is not None :]
        terms = program.terms
        #: How many power and exponential cones it has.
        self._nonsymmetric_cones = int((~terms.has_curve(SQUARE)).sum()) if terms else 0

    def add_rows(self, matrix: SparseRows, upper: Vector) -> None:
        rows, lower = matrix.as_csr(self._program.width), np.full(len(upper), -np.inf)
        self._program = self._program.with_rows(rows, lower, upper)

    def delete_rows(self, rows: Indices) -> None:
        raise NotImplementedError("Only an integer search drops cuts.")

    def add_columns(self, lower: Vector, row: int, coefficients: Vector) -> None:
        count, first = len(lower), self._program.width
        program = self._program.with_columns(lower, np.full(count, np.inf))
        places = np.full(count, row), first + np.arange(count)
        added = sparse.csr_array((coefficients, places), program.matrix.shape)
        self._program = replace(program, matrix=program.matrix + added)

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        program, added = self._program, slice(len(lower), None)
        lower = np.append(lower, program.lower[added])
        upper = np.append(upper, program.upper[added])
        self._program = replace(program, lower=lower, upper=upper)

    def set_row_bounds(self, rows: Indices, lower: Vector, upper: Vector) -> None:
        raise NotImplementedError("Only integer programs change their rows' bounds.")

    def set_integer(self, integer: Mask) -> None:
        raise NotImplementedError("Clarabel takes no integers.")

    def solve(self, request: SolveRequest) -> MasterSolution:
        program, start = self._program, time.monotonic()
        seconds, any_point = request.seconds, request.any_point
        asked = program.with_cost(0 * program.cost) if any_point else program
        form = ConicForm(asked, 1.0 if any_point else self._radii)
        found = self._run(seconds, *form.arguments())
        solution = self._solution(found, form)
        has_failed = solution.status is Status.error
        if solution.status is Status.iteration_limit:
            has_failed = "max_iter" not in self._options
        if (
            has_failed
            and request.may_stall
            and np.isfinite(z := form.point(found)).all()
        ):
            raise Stalled(np.clip(z, program.lower, program.upper))
        if has_failed and program.terms is not None and self._make_backend is not None:
            if self._tangents is None:
                solver = self._make_backend(replace(program, terms=None))
                self._tangents = TangentBackend(solver)
            self._tangents.load(program)
            left = time_left(seconds, start)
            return self._tangents.solve(SolveRequest(left, any_point))
        if solution.values is not None:
            self._radii = 1.0 if any_point else form.radii_at(solution.values)
        return solution

    def _solution(self, found: Any, form: ConicForm) -> MasterSolution:
        program, matrix = self._program, self._program.matrix
        status = LAST_STATUSES.get(str(found.status), Status.error)
        status = None if _has_run_off(found) else status
        solution = MasterSolution(status, f"Clarabel ended with: {found.status}.")
        solution.cost = self.cost_from_cold(Size(*matrix.shape, matrix.nnz))
        if status is not Status.optimal:
            return solution
        values = solution.values = np.clip(
            form.point(found), program.lower, program.upper
        )
        solution.activities = matrix @ values
        solution.objective = program.objective(values)
        solution.bound = min(solution.objective, found.obj_val_dual + program.constant)
        solution.duals, solution.ratios, _ = form.duals(found, values)
        return solution

    def _run(self, seconds: float | None, *problem: Any) -> Any:
        left = min(self._options.get("time_limit", np.inf), seconds or np.inf)
        # Other settings seldom help with power or exponential cones.
        is_brief = self._nonsymmetric_cones and self._make_backend is not None
        for attempt in self._attempts[: 1 if is_brief else None]:
            settings = settings_for(self._program.matrix.nnz, attempt | self._options)
            settings.time_limit = max(left, 0.0)
            with calling_solver():
                found = clarabel.DefaultSolver(*problem, settings).solve()
            left -= found.solve_time
            is_late = left <= 0 and str(found.status) != "Solved"
            if is_late or str(found.status) in STATUSES or _has_run_off(found):
                break
            self._attempts = ATTEMPTS[1:]
        return found
