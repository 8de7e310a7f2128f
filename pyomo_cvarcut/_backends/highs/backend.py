"""A linear or integer master in a HiGHS instance, as arrays."""

import os
import time
from typing import Any

import highspy
import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, SparseRows, Vector
from pyomo_cvarcut._backends.base import (
    Backend,
    Listener,
    MasterSolution,
    SolveRequest,
    calling_solver,
)
from pyomo_cvarcut._backends.cost_model import COSTS, Overrun, Size
from pyomo_cvarcut._backends.highs.basis import basis_near
from pyomo_cvarcut._backends.highs.signals import listening
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._problem.status import Status, Stop, time_left

Model = highspy.HighsModelStatus
REFUSED = highspy.HighsStatus.kError

DEFAULTS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
#: HiGHS's own default. With a tighter one, its integer search can lose feasible points.
#: The dual tolerance stays tight, or its presolve would take a small cost for none.
INTEGER_DEFAULTS = {"primal_feasibility_tolerance": 1e-7}
#: From a good start, the first heuristics of HiGHS would take half of a proof's time.
PROOF_DEFAULTS = {
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_pscost_minreliable": 2,
    "mip_allow_cut_separation_at_nodes": False,
}
#: The same for an option that acts as rows come in, and so cannot wait for that search.
INTEGER_LOAD_DEFAULTS = {"small_matrix_value": 1e-9}
STATUSES = {
    Model.kOptimal: Status.optimal,
    Model.kInfeasible: Status.infeasible,
    Model.kObjectiveBound: Status.infeasible,
    Model.kUnbounded: Status.unbounded,
    Model.kUnboundedOrInfeasible: None,
    Model.kTimeLimit: Status.time_limit,
    Model.kIterationLimit: Status.iteration_limit,
    Model.kSolutionLimit: Status.iteration_limit,
    Model.kObjectiveTarget: Status.iteration_limit,
    Model.kInterrupt: Status.interrupted,
}
#: What to try, in turn and from cold, after a solve that ends without an answer.
RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"presolve": "off", "simplex_strategy": 4},
    {
        "solver": "ipm",
        "primal_feasibility_tolerance": 1e-7,
        "dual_feasibility_tolerance": 1e-7,
    },
)
#: Of the time that is left, for completing a partial integer start.
START_SHARE = 0.25
#: A node of its integer search costs about as much as so many pivots.
PIVOTS_PER_NODE = 50
#: Smaller programs are solved too soon for Ctrl-C to need a way in.
INTERRUPTIBLE_NONZEROS = 200_000


if hasattr(os, "register_at_fork"):
    # A child would wait for ever on HiGHS's threads. The next solve makes new ones.
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


def set_options(highs: highspy.Highs, options: dict[str, Any]) -> None:
    """Refuse any whose name or value HiGHS does not know."""
    for name, value in options.items():
        is_plain = isinstance(value, int | float | str)
        if not is_plain or highs.setOptionValue(name, value) == REFUSED:
            raise InputError(f"HiGHS does not accept the option {name}={show(value)}.")


class HighsBackend(Backend):
    is_warm = True
    ray_tolerance = 1e-6

    def __init__(self, options: dict[str, Any]) -> None:
        self._highs = highs = highspy.Highs()
        to_file = {"output_flag": True, "log_to_console": False}
        defaults = DEFAULTS | to_file if "log_file" in options else DEFAULTS
        set_options(highs, defaults | options)
        if "threads" in options:  # The process's first solve would otherwise fix it.
            highs.resetGlobalScheduler(True)
        self._integer_options, self._integer_load_options, self._proof_options = (
            {name: value for name, value in defaults.items() if name not in options}
            for defaults in (INTEGER_DEFAULTS, INTEGER_LOAD_DEFAULTS, PROOF_DEFAULTS)
        )
        self._own_time_limit = self._option("time_limit")
        is_given = "mip_abs_gap" in options
        self._absolute_gap = self._option("mip_abs_gap") if is_given else None

    def load(self, program: Program) -> None:
        highs, width = self._highs, program.width
        self._program, self._is_integer = program, False
        self._start: Vector | None = None
        highs.clearModel()
        if program.integer.any():
            for name, value in self._integer_load_options.items():
                highs.setOptionValue(name, value)
        self._lower, self._upper = program.lower.copy(), program.upper.copy()
        self._row_lower, self._row_upper = np.zeros(0), np.zeros(0)
        _check(highs.addVars(width, program.lower, program.upper))
        highs.changeObjectiveOffset(program.constant)
        self._set_cost(program.cost)
        self._add_rows(program.matrix, program.row_lower, program.row_upper)
        if self._absolute_gap is not None:
            gap = self._absolute_gap / program.objective_unit
            highs.setOptionValue("mip_abs_gap", gap)

    def add_rows(self, matrix: SparseRows, upper: Vector) -> None:
        self._add_rows(matrix, np.full(len(upper), -np.inf), upper)

    def delete_rows(self, rows: Indices) -> None:
        _check(self._highs.deleteRows(len(rows), rows))
        self._row_lower = np.delete(self._row_lower, rows)
        self._row_upper = np.delete(self._row_upper, rows)

    def add_columns(self, lower: Vector, row: int, coefficients: Vector) -> None:
        count = len(lower)
        upper, entries = np.full(count, np.inf), (np.arange(count), np.full(count, row))
        _check(
            self._highs.addCols(
                count, np.zeros(count), lower, upper, count, *entries, coefficients
            )
        )
        self._lower = np.append(self._lower, lower)
        self._upper = np.append(self._upper, upper)

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        width = len(lower)
        (own,) = (
            (lower != self._lower[:width]) | (upper != self._upper[:width])
        ).nonzero()
        self._highs.changeColsBounds(len(own), own, lower[own], upper[own])
        self._lower[:width], self._upper[:width] = lower, upper

    def set_row_bounds(self, rows: Indices, lower: Vector, upper: Vector) -> None:
        for row, low, high in zip(rows.tolist(), lower, upper, strict=True):
            self._highs.changeRowBounds(row, low, high)
        # A row that rested on its bound would move with it, to 1e15 perhaps.
        self._highs.clearSolver()
        self._row_lower[rows], self._row_upper[rows] = lower, upper

    def set_integer(self, integer: Mask) -> None:
        width, self._is_integer = len(integer), bool(integer.any())
        self._highs.changeColsIntegrality(
            width, np.arange(width), integer.astype(np.uint8)
        )

    def suggest(self, values: Vector) -> None:
        if self._is_integer:
            self._start = values
        else:
            self._start_from(values)

    def limit_nodes(self, most: int) -> None:
        own = self._option("mip_max_nodes")
        self._integer_options["mip_max_nodes"] = min(most, own)

    def favour_proof(self) -> None:
        self._integer_options |= self._proof_options

    def allowed_gap(self, objective: float) -> float:
        relative = self._option("mip_rel_gap") * abs(objective)
        return max(self._option("mip_abs_gap"), relative)

    def solve(self, request: SolveRequest) -> MasterSolution:
        seconds, any_point, cutoff, work, listener, _ = request
        if any_point:
            self._set_cost(0 * self._program.cost)
        start, budget = time.monotonic(), self._iteration_budget(work)
        if self._is_integer and self._start is not None:
            self._set_integer_start(self._start, seconds)
        self._start = None
        status = self._run(time_left(seconds, start), budget, cutoff, listener)
        if budget and status == Model.kIterationLimit:
            raise Overrun
        for options in RETRIES:
            if self._is_answer(status):
                break
            self._highs.clearSolver()
            status = self._run(time_left(seconds, start), options, cutoff, listener)
        solution = self._solution(status)
        if any_point:
            self._set_cost(self._program.cost)
        return solution

    def dual_ray(self) -> Vector | None:
        """After a solve that ended as infeasible, the rows' weights in a proof."""
        _, exists, ray = self._highs.getDualRay()
        return np.array(ray) if exists and np.any(ray) else None

    def _is_answer(self, status: Model) -> bool:
        """From an old basis, HiGHS may take a bound of 1e9 for none."""
        if status != Model.kUnbounded:
            return status in STATUSES
        priced = np.flatnonzero(self._program.cost)
        return bool(np.isinf([self._lower[priced], self._upper[priced]]).any())

    def _option(self, name: str) -> Any:
        return self._highs.getOptionValue(name)[1]

    def _pivot_cost(self) -> float:
        size = Size(len(self._row_upper), len(self._upper), self._highs.getNumNz())
        return COSTS.pivot(size)

    def _iteration_budget(self, work: float) -> dict[str, int]:
        """As an option, unless the user's own limit comes first."""
        if work == np.inf or self._is_integer:
            return {}
        name, pivots = "simplex_iteration_limit", max(0, int(work / self._pivot_cost()))
        return {name: pivots} if pivots < self._option(name) else {}

    def _add_rows(
        self, matrix: Sparse | SparseRows, lower: Vector, upper: Vector
    ) -> None:
        entries = len(matrix.data), matrix.indptr, matrix.indices, matrix.data
        _check(self._highs.addRows(len(upper), lower, upper, *entries))
        self._row_lower = np.append(self._row_lower, lower)
        self._row_upper = np.append(self._row_upper, upper)

    def _set_cost(self, cost: Vector) -> None:
        self._cost = cost
        self._highs.changeColsCost(len(cost), np.arange(len(cost)), cost)

    def _set_integer_start(self, values: Vector, seconds: float | None) -> None:
        """HiGHS works out the continuous columns that are left out.

        It would search for missing integers too, but for the whole time limit and with
        that search's bounds passing for the program's. So that search is made here.
        """
        highs, integers = self._highs, np.flatnonzero(self._program.integer)
        lower = self._lower[integers]
        upper = self._upper[integers]
        given = values[integers]
        is_whole = abs(given - np.round(given).clip(lower, upper)) <= 1e-6
        if not is_whole.any():
            return
        if not is_whole.all():
            held = np.where(is_whole, np.round(given), [lower, upper])
            highs.changeColsBounds(len(integers), integers, *held)
            nodes = {"mip_max_nodes": self._option("mip_max_start_nodes")}
            found = self._solution(self._run(seconds and START_SHARE * seconds, nodes))
            highs.changeColsBounds(len(integers), integers, lower, upper)
            if found.values is None:
                return
            values = found.values
        known = np.flatnonzero(~np.isnan(values)).astype(np.int32)
        highs.setSolution(len(known), known, values[known])

    def _start_from(self, values: Vector) -> None:
        """Set a basis near the point."""
        start = highspy.HighsSolution()
        start.col_value, start.value_valid = values, True
        self._highs.setSolution(start)
        both = np.append(values, self._highs.getSolution().row_value)
        above = both - np.append(self._lower, self._row_lower)
        below = np.append(self._upper, self._row_upper) - both
        self._highs.setBasis(basis_near(above, below, len(self._row_upper)))

    def _objective_bound(self, cutoff: float) -> float:
        """Where the dual simplex method may stop and call the program infeasible.

        Left to prove that by itself, it can lose its way on dense rows.
        """
        program, cost = self._program, self._cost
        if self._is_integer:
            return np.inf
        used = np.flatnonzero(cost)
        ends = np.where(cost[used] > 0, self._upper[used], self._lower[used])
        terms = cost[used] * ends
        return min(cutoff, program.constant + terms.sum() + abs(terms).sum() + 1)

    def _run(
        self,
        seconds: float | None,
        options: dict[str, Any],
        cutoff: float = np.inf,
        listener: Listener | None = None,
    ) -> Any:
        highs = self._highs
        limit = min(self._own_time_limit, np.inf if seconds is None else seconds)
        # The clock of an LP runs on from one solve to the next. That of a MIP restarts.
        already = 0.0 if self._is_integer else highs.getRunTime()
        highs.setOptionValue("time_limit", limit + already)
        highs.setOptionValue("objective_bound", self._objective_bound(cutoff))
        if self._is_integer:
            options = self._integer_options | options
        before = {name: self._option(name) for name in options}
        for name, value in options.items():
            highs.setOptionValue(name, value)
        if self._is_integer or highs.getNumNz() > INTERRUPTIBLE_NONZEROS:
            node_cost = PIVOTS_PER_NODE * self._pivot_cost()
            with listening(highs, listener, node_cost), calling_solver():
                highs.run()
        else:
            highs.run()
        for name, value in before.items():
            highs.setOptionValue(name, value)
        status = highs.getModelStatus()
        is_proved = status == Model.kUnknown and self._has_optimal_basis()
        return Model.kOptimal if is_proved else status

    def _has_optimal_basis(self) -> bool:
        """HiGHS doubts one if huge duals cancel in the objective of the dual."""
        info, feasible = self._highs.getInfo(), highspy.kSolutionStatusFeasible
        sides = info.primal_solution_status, info.dual_solution_status
        return bool(info.basis_validity) and sides == (feasible, feasible)

    def _solution(self, status: Any) -> MasterSolution:
        highs = self._highs
        message = f"HiGHS ended with: {highs.modelStatusToString(status)}."
        solution = MasterSolution(STATUSES.get(status, Status.error), message)
        info = highs.getInfo()
        solution.cost = (info.simplex_iteration_count + 10) * self._pivot_cost()
        has_searched = self._is_integer and info.mip_node_count >= 0
        if has_searched and solution.status is not Status.error:
            solution.bound = info.mip_dual_bound
        is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        if status != Model.kOptimal and not is_feasible:
            return solution
        found = highs.getSolution()
        solution.values = np.array(found.col_value)
        solution.activities = np.array(found.row_value)
        solution.objective = info.objective_function_value
        if status == Model.kOptimal and not self._is_integer:
            solution.bound = solution.objective
            solution.duals = np.array(found.row_dual)
        return solution


def _check(status: Any) -> None:
    """HiGHS skips a change that it dislikes, and solves on without it."""
    if status == REFUSED:
        raise Stop(
            Status.error,
            "HiGHS refused part of the model, because its numbers span too wide a "
            "range even when scaled. Look for a huge coefficient, or a huge bound that "
            "keeps a variable or a constraint away from 0.",
        )
