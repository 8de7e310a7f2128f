"""Convex terms by outer approximation, for a solver that takes only linear rows.

Each term gets a column u, which takes its place in its row. Tangents hold u up, and one
is added wherever a solution has u too low. A column for each term needs far fewer of
them than one for each row would (Tawarmalani and Sahinidis, 2005).
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, SparseRows, Vector, sum_by, widened
from pyomo_cvarcut._engine.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._engine.cost_model import CostModel
from pyomo_cvarcut._engine.incumbent import fractional
from pyomo_cvarcut._engine.master.backend import Backend, MasterSolution, Watch
from pyomo_cvarcut._engine.problem import Program
from pyomo_cvarcut._engine.status import Status, time_left

#: The share of its terms' sizes by which a row or the objective may be too low: in an
#: exact solve, and at a point that a search will only branch on.
EXACT = 1e-8
ROUGH = 1e-3
#: The solver would not notice a tangent that cuts off less.
LEAST_DEPTH = 2e-9
#: A solver's tolerance holds for each of many small terms. So a tangent's row is
#: multiplied by this, and by a weight above 1, as far as its entries stay in bounds.
EMPHASIS = 64.0
LARGEST_ENTRY = 1e6
#: The ratios of the first tangents. Those up to 0 serve where a curve is defined there.
FIRST_RATIOS = (-1.0, 0.0, 0.1, 1.0)
#: A new tangent's ratio is at most this factor beyond all before it, so that none is
#: steeper than it has to be. Nor has any a slope beyond the second number.
REACH = 10.0
STEEPEST = 1e7
#: A linear solve adds tangents at most so often.
MOST_ROUNDS = 200
#: A tangent goes once it has been slack at the end of so many solves in a row.
MOST_IDLE_SOLVES = 20

#: For each row of the solver. ``term`` is -1 for a row that is no tangent.
ROW = np.dtype(
    {
        "names": ["term", "idle", "slope", "size", "upper"],
        "formats": [np.intp, np.intp, float, float, float],
    }
)


class TangentBackend(Backend):
    """Its own columns and rows are hidden. An integer solve may end inexact."""

    is_warm = True

    def __init__(self, solver: Backend, costs: CostModel) -> None:
        super().__init__(costs)
        self._solver, self.ray_tolerance = solver, solver.ray_tolerance
        self._is_branching = self._has_been_integer = False
        #: The ratios of the tangents at the last solution, to start a new load from.
        self._latest: Vector | None = None

    def load(self, program: Program) -> None:
        assert program.terms is not None
        self._program, self._terms = program, program.terms
        self._lower, self._upper = program.lower, program.upper
        self._is_integer = False
        linear, self._inputs = _with_columns_for_terms(program, program.terms)
        self._solver.load(linear)
        self._hidden = np.arange(program.width, linear.width)
        self._rows = np.zeros(len(linear.row_upper), ROW)
        self._rows["term"] = -1
        self._is_shown = np.arange(len(self._rows)) < len(program.row_upper)
        count, is_barrier = len(self._terms), self._terms.is_barrier
        self._least, self._most = np.ones((2, count))
        self._usable = _usable_ratios(self._terms)
        self._sizes = EMPHASIS * np.maximum(1.0, self._terms.weights)
        for ratio in FIRST_RATIOS:
            self._add_tangents(np.full(count, ratio), (ratio > 0) | ~is_barrier)
        #: These rows stay, so that no u is ever unbounded.
        self._first_count = len(self._rows)
        if self._latest is not None:
            self._add_tangents(self._latest, np.ones(count, bool))

    def add_rows(self, matrix: SparseRows, upper: Vector) -> None:
        is_added = matrix.indices >= self._program.width
        indices = matrix.indices + len(self._hidden) * is_added
        self._append(matrix._replace(indices=indices), upper)

    def delete_rows(self, rows: Indices) -> None:
        self._delete(np.flatnonzero(self._is_shown)[rows])

    def add_columns(self, lower: Vector, row: int, coefficients: Vector) -> None:
        place = int(np.flatnonzero(self._is_shown)[row])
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

    def solve(
        self,
        seconds: float | None,
        *,
        cutoff: float = np.inf,
        any_point: bool = False,
        work: float = np.inf,
    ) -> MasterSolution:
        start, cost = time.monotonic(), 0.0
        self._drop_idle_tangents()
        for _ in range(MOST_ROUNDS):
            found = self._solver.solve(
                time_left(seconds, start),
                cutoff=cutoff,
                any_point=any_point,
                work=work - cost,
            )
            cost += found.cost + self._costs.per_round
            solution = replace(self._refined(found, any_point), cost=cost)
            if solution.is_exact or self._is_integer:
                return solution
        return MasterSolution(
            Status.error, "The tangents of the terms do not converge."
        )

    def solve_watched(self, seconds: float | None, watch: Watch) -> MasterSolution:
        def without_hidden(bound: float, values: Vector | None) -> bool:
            return watch(bound, None if values is None else self._shown(values))

        return self._refined(self._solver.solve_watched(seconds, without_hidden))

    def _refined(
        self, found: MasterSolution, any_point: bool = False
    ) -> MasterSolution:
        """As the caller sees it. If it is not exact, tangents have cut it off."""
        if found.values is None or found.activities is None:
            return found
        terms, values = self._terms, self._shown(found.values)
        z = values[: self._program.width]
        z[:] = np.clip(z, self._lower, self._upper)
        solution = replace(
            found, values=values, activities=found.activities[self._is_shown]
        )
        if found.duals is not None:
            solution.duals = found.duals[self._is_shown]
            solution.ratios = terms.ratios_of_slopes(self._mean_slopes(found.duals), z)
        ratios = np.clip(terms.ratios(z), *self._usable)
        self._latest = self._within_reach(ratios)
        is_needed = self._needs_tangent(ratios, found.values, any_point)
        solution.is_exact = found.status is not Status.optimal or not is_needed.any()
        if solution.is_exact:
            is_slack = self._rows["upper"] - found.activities > LEAST_DEPTH
            self._rows["idle"] = is_slack * (self._rows["idle"] + 1)
        else:
            self._add_tangents(self._latest, is_needed)
        return solution

    def _needs_tangent(self, ratios: Vector, values: Vector, any_point: bool) -> Mask:
        """The terms that add most to an owner whose shortfall matters."""
        program, terms, count = self._program, self._terms, len(self._terms)
        z, u = values[: program.width], values[self._hidden[:count]]
        rates = np.reshape(terms.tangent_rates(ratios), (2, count))
        inputs = np.reshape(terms.matrix @ z + terms.offsets, (2, count))
        depths = (rates * inputs).sum(axis=0) - u
        shortfalls = (
            terms.weights * depths * (depths > LEAST_DEPTH / self._sizes_at(rates))
        )
        height = len(program.row_upper)
        of_owners = terms.by_owner(shortfalls, height)
        sizes = terms.by_owner(terms.weights * abs(u), height)
        room = program.row_upper - program.matrix @ z
        room -= terms.by_owner(terms.weights * u, height)[:OBJECTIVE]
        room = np.append(room.clip(0), np.inf if any_point else 0.0)
        is_rough = self._is_branching and bool(
            len(fractional(z, program.integer, self._lower, self._upper))
        )
        is_short = of_owners > room + (ROUGH if is_rough else EXACT) * sizes
        means = of_owners / np.maximum(
            terms.by_owner(1.0 * (shortfalls > 0), height), 1
        )
        return is_short[terms.owners] & (shortfalls >= means[terms.owners] / 10)

    def _sizes_at(self, rates: Vector) -> Vector:
        """What the rows of tangents with these rates are multiplied by."""
        largest = np.maximum(1.0, abs(rates * self._inputs[1]).max(axis=0))
        return np.minimum(self._sizes, LARGEST_ENTRY / largest)

    def _within_reach(self, ratios: Vector) -> Vector:
        most = REACH * self._most
        least = np.where(self._terms.is_barrier, self._least / REACH, -most)
        return np.clip(ratios, least, most)

    def _mean_slopes(self, duals: Vector) -> Vector:
        """Of each term's tangents, weighted by their duals."""
        rows, count = self._rows[self._rows["term"] >= 0], len(self._terms)
        weights = np.maximum(-duals[self._rows["term"] >= 0], 0.0) * rows["size"]
        slopes = sum_by(rows["term"], weights * rows["slope"], count)
        totals = sum_by(rows["term"], weights, count)
        return slopes / np.where(totals > 0, totals, np.nan)

    def _add_tangents(self, ratios: Vector, is_wanted: Mask) -> None:
        own, count = np.flatnonzero(is_wanted), len(self._terms)
        self._least[own] = np.minimum(self._least, abs(ratios))[own]
        self._most[own] = np.maximum(self._most, abs(ratios))[own]
        rates = np.reshape(self._terms.tangent_rates(ratios), (2, count))
        rates, sizes = rates[:, own], self._sizes_at(rates)[own]
        columns, factors, offsets = (each[:, own] for each in self._inputs)
        entries = np.vstack([rates * factors, -np.ones(len(own))])
        matrix = SparseRows(
            (sizes * entries).T.ravel(),
            np.vstack([columns, self._hidden[own]]).T.ravel().astype(np.intp),
            3 * np.arange(len(own) + 1),
        )
        is_kept = matrix.data != 0
        pointers = np.append(0, np.cumsum(is_kept))[matrix.indptr]
        matrix = SparseRows(matrix.data[is_kept], matrix.indices[is_kept], pointers)
        self._append(
            matrix, -sizes * (rates * offsets).sum(axis=0), own, rates[0], sizes
        )

    def _append(self, matrix: SparseRows, upper: Vector, *tangent: Any) -> None:
        """``tangent`` is the rows' terms, slopes and sizes."""
        self._solver.add_rows(matrix, upper)
        rows = np.zeros(len(upper), ROW)
        rows["upper"] = upper
        rows["term"], rows["slope"], rows["size"] = tangent or (-1, 0.0, 1.0)
        self._rows = np.append(self._rows, rows)
        self._is_shown = np.append(self._is_shown, rows["term"] < 0)

    def _delete(self, places: Indices) -> None:
        self._solver.delete_rows(places)
        self._rows = np.delete(self._rows, places)
        self._is_shown = np.delete(self._is_shown, places)

    def _drop_idle_tangents(self) -> None:
        """Not between integer solves, whose tangents rule out a second visit."""
        is_idle = (self._rows["term"] >= 0) & (self._rows["idle"] >= MOST_IDLE_SOLVES)
        is_idle[: self._first_count] = False
        if is_idle.sum() > len(self._terms) / 2 and not self._has_been_integer:
            self._delete(np.flatnonzero(is_idle))

    def _shown(self, values: Vector) -> Vector:
        return np.delete(values, self._hidden)


def _usable_ratios(terms: ConvexTerms) -> tuple[Vector, Vector]:
    """The range in which no tangent is too steep for the solver."""
    slopes = np.full(len(terms), STEEPEST)
    least, most = (terms.apply("place_of_slope", side * slopes) for side in (-1, 1))
    least = np.fmax(least, np.where(terms.is_barrier, STEEPEST**-2, -np.inf))
    return least, np.where(most > 0, most, np.inf)


def _with_columns_for_terms(
    program: Program, terms: ConvexTerms
) -> tuple[Program, tuple[Indices, Vector, Vector]]:
    """The linear program, and each argument and divisor as a multiple of one column.

    The columns u follow the program's. Then come those of arguments and divisors that
    had several, since a tangent would repeat them all. So does a divisor that shares a
    column with its argument.
    """
    count, matrix = len(terms), terms.matrix
    lengths = np.diff(matrix.indptr)
    columns, factors = np.zeros(2 * count, np.intp), np.zeros(2 * count)
    firsts = matrix.indptr[:-1][lengths > 0]
    columns[lengths > 0], factors[lengths > 0] = (
        matrix.indices[firsts],
        matrix.data[firsts],
    )
    is_long = lengths > 1
    is_long[count:] |= (columns[count:] == columns[:count]) & (lengths[count:] > 0)
    added = int(is_long.sum())
    columns[is_long], factors[is_long] = program.width + count + np.arange(added), 1.0

    endless, height = np.full(count + added, np.inf), len(program.row_upper)
    linear = replace(program, terms=None).with_columns(-endless, endless)
    places = terms.owners % (height + 1), program.width + np.arange(count)
    of_u = sparse.csr_array((terms.weights, places), (height + 1, linear.width))
    linear = replace(
        linear,
        matrix=sparse.csr_array(linear.matrix + of_u[:OBJECTIVE]),
        cost=linear.cost + of_u[[OBJECTIVE]].toarray()[0],
    )
    own = sparse.eye_array(added, linear.width, k=program.width + count)
    definitions = sparse.csr_array(widened(matrix[is_long], linear.width) - own)
    inputs = (
        np.reshape(each, (2, count)) for each in (columns, factors, terms.offsets)
    )
    return linear.with_rows(definitions, *np.zeros((2, added))), tuple(inputs)  # type: ignore[return-value]
