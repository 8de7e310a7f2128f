"""Lets a solver of linear rows take convex terms, by the rows of ``rows.py``."""

import time
from dataclasses import replace
from functools import partial
from math import isclose

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, SparseRows, Vector, sum_by
from pyomo_cvarcut._backends.base import (
    Backend,
    Listener,
    MasterSolution,
    SolveRequest,
    SolverNews,
)
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._backends.tangents.rows import LEAST_DEPTH, TangentRows, Tangents
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.feasibility import fractional
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._problem.status import Status, time_left

#: The share of its terms' sizes by which a row or the objective may be too low: in an
#: exact solve, and at a point that a search will only branch on.
EXACT = 1e-8
ROUGH = 1e-3
#: A linear solve adds tangents at most so often.
MOST_ROUNDS = 200
#: After so many rounds with the same objective, the mean of their points is tried.
LEAST_TIES = 5
#: A tangent goes once it has been slack at the end of so many solves in a row.
MOST_IDLE_SOLVES = 20

#: What is known of each row of the solver. ``term`` is -1 for one that is no tangent.
ROW = np.dtype(
    [("is_shown", bool), ("term", np.intp), ("idle", int)]
    + [(name, float) for name in ("slope", "size", "upper")]
)


class TangentBackend(Backend):
    """Its own columns and rows are hidden. An integer solve may end inexact."""

    is_warm = True

    def __init__(self, solver: Backend) -> None:
        self._solver, self.ray_tolerance = solver, solver.ray_tolerance
        self._is_branching = self._has_been_integer = False
        #: The terms' ratios at the last solution, for a new load to start from.
        self._latest: Vector | None = None

    def load(self, program: Program) -> None:
        self._program, self._tangents = program, Tangents(program)
        self._lower, self._upper, self._is_integer = program.lower, program.upper, False
        linear = self._tangents.program
        self._solver.load(linear)
        self._hidden = np.arange(program.width, linear.width)
        self._rows = np.zeros(len(linear.row_upper), ROW)
        self._rows["term"], self._rows["is_shown"][: len(program.row_upper)] = -1, True
        for rows in self._tangents.first_rows():
            self._add_tangents(rows)
        self._lasting_rows = len(self._rows)
        if (latest := self._latest) is not None:
            self._add_tangents(self._tangents.rows(latest, np.ones(len(latest), bool)))

    def add_rows(self, matrix: SparseRows, upper: Vector) -> None:
        is_added = matrix.indices >= self._program.width
        indices = matrix.indices + len(self._hidden) * is_added
        self._solver.add_rows(matrix._replace(indices=indices), upper)
        added = np.zeros(len(upper), ROW)
        added["is_shown"], added["term"] = True, -1
        self._rows = np.append(self._rows, added)

    def delete_rows(self, rows: Indices) -> None:
        self._delete(np.flatnonzero(self._rows["is_shown"])[rows])

    def add_columns(self, lower: Vector, row: int, coefficients: Vector) -> None:
        place = int(np.flatnonzero(self._rows["is_shown"])[row])
        self._solver.add_columns(lower, place, coefficients)

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        self._lower, self._upper = lower, upper
        self._solver.set_bounds(lower, upper)

    def set_row_bounds(self, rows: Indices, lower: Vector, upper: Vector) -> None:
        self._solver.set_row_bounds(rows, lower, upper)

    def set_integer(self, integer: Mask) -> None:
        self._is_integer = bool(integer.any())
        self._has_been_integer |= self._is_integer
        self._solver.set_integer(integer)

    def suggest(self, values: Vector) -> None:
        if self._is_integer:
            width, unknown = self._program.width, np.full(len(self._hidden), np.nan)
            self._solver.suggest(np.insert(values, width, unknown))

    def limit_nodes(self, most: int) -> None:
        self._solver.limit_nodes(most)

    def favour_proof(self) -> None:
        self._solver.favour_proof()

    def start_branching(self) -> None:
        self._is_branching = True

    def allowed_gap(self, objective: float) -> float:
        return self._solver.allowed_gap(objective)

    def solve(self, request: SolveRequest) -> MasterSolution:
        seconds, any_point, cutoff, work, listener, _ = request
        start, cost = time.monotonic(), 0.0
        listener = listener and partial(self._tell, listener)
        tied: list[MasterSolution] = []
        self._drop_idle_tangents()
        for _ in range(MOST_ROUNDS):
            left = time_left(seconds, start)
            found = self._solver.solve(
                SolveRequest(left, any_point, cutoff, work - cost, listener)
            )
            cost += found.cost + COSTS.per_round
            solution = replace(self._refined(found, any_point), cost=cost)
            if solution.is_exact or self._is_integer:
                return solution
            tied = [s for s in tied if isclose(s.objective, solution.objective)]
            tied.append(solution)
            if len(tied) >= LEAST_TIES and (mean := self._mean(tied, any_point)):
                return mean
        return MasterSolution(Status.error, "The terms' tangents do not converge.")

    def _tell(self, listener: Listener, news: SolverNews) -> None:
        values = news.values
        listener(news if values is None else news._replace(values=self._shown(values)))

    def _refined(self, found: MasterSolution, any_point: bool) -> MasterSolution:
        """As the caller sees it. If it is not exact, new tangents have cut it off."""
        if found.values is None or found.activities is None:
            return found
        values, is_shown = self._shown(found.values), self._rows["is_shown"]
        z = values[: self._program.width]
        solution = replace(found, values=values, activities=found.activities[is_shown])
        if found.duals is not None:
            solution.duals = found.duals[is_shown]
            solution.ratios = self._ratios_of_duals(found.duals, z)
        if found.status is not Status.optimal:
            return solution
        open_integers = fractional(z, self._program.integer, self._lower, self._upper)
        accuracy = ROUGH if self._is_branching and len(open_integers) else EXACT
        self._latest = ratios = self._tangents.ratios(z)
        is_lacking = self._tangents.lacking(ratios, found.values, accuracy, any_point)
        solution.is_exact = not is_lacking.any()
        if solution.is_exact:
            is_slack = self._rows["upper"] - found.activities > LEAST_DEPTH
            self._rows["idle"] = is_slack * (self._rows["idle"] + 1)
        else:
            self._add_tangents(self._tangents.rows(ratios, is_lacking))
        return solution

    def _mean(
        self, tied: list[MasterSolution], any_point: bool
    ) -> MasterSolution | None:
        """The mean of solutions that are equally good, if that one is exact.

        Where a row with terms has no price, the vertices lie just outside it on all
        sides, and tangents never run out. The mean of those lies inside.
        """
        program, last = self._program, tied[-1]
        values = np.mean(np.array([each.values for each in tied]), axis=0)
        z = values[: program.width]
        breaches = feasibility.breaches(program, z).rows
        breach = breaches[program.is_row_curved].max(initial=0)
        loss = 0.0 if any_point else program.objective(z) - last.objective
        if breach > EXACT or loss > EXACT * program.objective_size(z):
            return None
        activities = np.mean(np.array([each.activities for each in tied]), axis=0)
        return replace(last, values=values, activities=activities, is_exact=True)

    def _shown(self, values: Vector) -> Vector:
        """A term may have no value just outside the bounds, so these are within."""
        values, own = np.delete(values, self._hidden), slice(self._program.width)
        values[own] = np.clip(values[own], self._lower, self._upper)
        return values

    def _ratios_of_duals(self, duals: Vector, z: Vector) -> Vector:
        """One tangent for each term, with the mean slope that its duals give."""
        terms, is_tangent = self._program.terms, self._rows["term"] >= 0
        assert terms is not None
        rows = self._rows[is_tangent]
        weights = np.maximum(-duals[is_tangent], 0.0) * rows["size"]
        slopes = sum_by(rows["term"], weights * rows["slope"], len(terms))
        totals = sum_by(rows["term"], weights, len(terms))
        return terms.ratios_of_slopes(slopes / np.where(totals > 0, totals, np.nan), z)

    def _add_tangents(self, tangents: TangentRows) -> None:
        self._solver.add_rows(tangents.matrix, tangents.upper)
        added = np.zeros(len(tangents.upper), ROW)
        added["upper"], added["term"], added["slope"], added["size"] = tangents[1:]
        self._rows = np.append(self._rows, added)

    def _delete(self, places: Indices) -> None:
        self._solver.delete_rows(places)
        self._rows = np.delete(self._rows, places)

    def _drop_idle_tangents(self) -> None:
        """Not between integer solves, whose tangents rule out a second visit."""
        is_idle = (self._rows["term"] >= 0) & (self._rows["idle"] >= MOST_IDLE_SOLVES)
        is_idle[: self._lasting_rows] = False
        if is_idle.sum() > len(self._hidden) / 2 and not self._has_been_integer:
            self._delete(np.flatnonzero(is_idle))
