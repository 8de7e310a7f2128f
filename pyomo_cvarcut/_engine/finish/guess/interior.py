"""A primal-dual interior-point method for a program with sums of hinges.

Each hinge is a variable u that is at least its piece and at least 0. Each sum has them
eliminated from the Newton system, which leaves one dense in the positions alone,
however many hinges there are. A general solver cannot do that, because the sum ties
all of them together. The steps are Mehrotra's predictor and corrector.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.finish.guess.hinge_sum import HingeSum
from pyomo_cvarcut._engine.finish.guess.newton import NewtonMatrix
from pyomo_cvarcut._engine.problem import Program

FEWEST_ITERATIONS = 10
MOST_ITERATIONS = 100
#: The least and the most of the way to the boundary that a step goes.
STEP_SHARES = (0.9, 0.9995)


class Point(NamedTuple):
    """An iterate, or a step from one.

    Slacks and duals hold, in order: the program's inequalities, the hinges' rows, the
    hinges themselves, and the groups' sums.
    """

    y: Vector
    equality_duals: Vector
    slacks: Vector
    duals: Vector


class InteriorSolution(NamedTuple):
    y: Vector
    #: d objective / d right-hand side, for the program's rows.
    row_duals: Vector
    #: For each group: the dual of its sum, and those of its hinges' rows.
    prices: Vector
    hinge_duals: list[Vector]


class Residuals(NamedTuple):
    on_y: Vector
    on_hinges: Vector
    equalities: Vector
    inequalities: Vector


def minimise(
    program: Program,
    groups: list[HingeSum],
    start: Vector,
    accuracy: float,
    budget: Budget,
) -> InteriorSolution | None:
    """A point within the relative ``accuracy`` of the optimum, or the nearest reached.

    Returns None if the method gets nowhere near, as when there is no optimum.
    """
    system = _System(program, groups)
    step_cost = (
        cost_model.STEP + cost_model.STEP_LIMIT * len(groups) + system.newton.cost()
    )
    budget.require(FEWEST_ITERATIONS * step_cost)
    point = system.starting_point(start)
    patience = max(group.patience for group in groups)
    best, least_error, gaps = point, np.inf, []
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for _ in range(MOST_ITERATIONS):
            budget.spend(step_cost)
            residuals = system.residuals(point)
            error = system.error(point, residuals)
            if error < least_error:
                best, least_error = point, error
            gaps.append(point.slacks @ point.duals)
            if len(gaps) > patience and gaps[-1] > gaps[-patience - 1] / 2:
                break
            # Near the optimum, rounding ends all progress sooner or later.
            if (
                error <= accuracy
                or np.isnan(error)
                or 1e3 * least_error < min(1, error)
            ):
                break
            point = _advance(system, point, residuals)
    return system.solution(best) if least_error < max(1e-2, accuracy) else None


def _advance(system: "_System", point: Point, residuals: Residuals) -> Point:
    newton = _Newton(system, point, residuals)
    products = point.slacks * point.duals
    step = newton.step(-products)
    primal, dual = _step_lengths(point, step, system.is_linear)
    reachable = (point.slacks + primal * step.slacks) * (
        point.duals + dual * step.duals
    )
    target = products.mean() * (reachable.sum() / products.sum()) ** 3
    step = newton.step(target - products - step.slacks * step.duals)
    primal, dual = _step_lengths(point, step, system.is_linear)
    # After a short step, stay further from the boundary, so that the next can be long.
    share = np.clip(min(primal, dual), *STEP_SHARES)
    primal, dual = share * primal, share * dual
    return Point(
        point.y + primal * step.y,
        point.equality_duals + dual * step.equality_duals,
        point.slacks + primal * step.slacks,
        point.duals + dual * step.duals,
    )


def _step_lengths(point: Point, step: Point, may_differ: bool) -> tuple[float, float]:
    primal = 1 / max(1.0, -(step.slacks / point.slacks).min())
    dual = 1 / max(1.0, -(step.duals / point.duals).min())
    return (primal, dual) if may_differ else (min(primal, dual),) * 2


class _System:
    """The problem as ``equalities @ y = targets`` and ``inequalities @ y <= caps``."""

    def __init__(self, program: Program, groups: list[HingeSum]) -> None:
        self.program, self.groups = program, groups
        self.is_linear = program.hessian is None
        rows = sparse.vstack(
            [program.matrix, sparse.identity(program.width)], format="csr"
        )
        lower = np.append(program.row_lower, program.lower)
        upper = np.append(program.row_upper, program.upper)
        is_used = np.diff(rows.indptr) > 0
        is_equal, is_range = is_used & (lower == upper), is_used & (lower < upper)
        has_lower, has_upper = is_range & (lower > -np.inf), is_range & (upper < np.inf)
        self._sides = is_equal, has_upper, has_lower
        self.equalities, self.targets = (
            sparse.csr_array(rows[is_equal]),
            upper[is_equal],
        )
        self.inequalities = sparse.csr_array(
            sparse.vstack([rows[has_upper], -rows[has_lower]])
        )
        self.caps = np.append(upper[has_upper], -lower[has_lower])
        self.equalities_t = self.equalities.T.tocsr()
        self.inequalities_t = self.inequalities.T.tocsr()
        self._single = np.flatnonzero(np.diff(self.inequalities.indptr) == 1)
        self._single_rows = self.inequalities[self._single]
        self.newton = NewtonMatrix(
            program.hessian, self.equalities, self.inequalities, groups
        )

        counts = [len(group.weights) for group in groups]
        ends = np.cumsum([0, *counts])
        self.spans = [slice(*ends[i : i + 2]) for i in range(len(groups))]
        marks = np.cumsum([0, len(self.caps), ends[-1], ends[-1], len(groups)])
        self.plain, self.rows, self.hinges, self.sums = (
            slice(*marks[i : i + 2]) for i in range(4)
        )
        self.counts = np.array(counts)
        self.weights = np.concatenate([group.weights for group in groups])
        self.constants = np.concatenate([group.constants for group in groups])
        self.linear = np.array([group.linear for group in groups])
        self.uppers = np.array([group.upper for group in groups])

    def solution(self, point: Point) -> InteriorSolution:
        is_equal, has_upper, has_lower = self._sides
        on_upper, on_lower = np.split(point.duals[self.plain], [has_upper.sum()])
        duals = np.zeros(len(is_equal))
        duals[is_equal] = -point.equality_duals
        duals[has_upper] -= on_upper
        duals[has_lower] += on_lower
        hinge_duals = [point.duals[self.rows][span] for span in self.spans]
        rows = self.program.matrix.shape[0]
        return InteriorSolution(
            point.y, duals[:rows], point.duals[self.sums], hinge_duals
        )

    def times(self, y: Vector) -> Vector:
        return np.concatenate([group.times(y) for group in self.groups])

    def transposed_times(self, values: Vector) -> Vector:
        """A row per group."""
        pairs = zip(self.groups, self.spans, strict=True)
        return np.array([group.transposed_times(values[span]) for group, span in pairs])

    def rises(self, hinges: Vector) -> Vector:
        return self.each([group.rises for group in self.groups], hinges)

    def transposed_rises(self, values: Vector) -> Vector:
        return self.each([group.transposed_rises for group in self.groups], values)

    def each(
        self, functions: list[Callable[[Vector], Vector]], values: Vector
    ) -> Vector:
        """Each group's function of its part of the values."""
        pairs = zip(functions, self.spans, strict=True)
        return np.concatenate([function(values[span]) for function, span in pairs])

    def by_group(self, values: Vector) -> Vector:
        return np.array([values[span].sum() for span in self.spans])

    def by_hinge(self, values: Vector) -> Vector:
        """Each group's value times the weights of its hinges."""
        return np.repeat(values, self.counts) * self.weights

    def _free_caps(self) -> list[tuple[int, int]]:
        """Groups, each with a column that nothing else holds and that has a cost."""
        is_held = (
            abs(self.equalities).sum(axis=0) + abs(self.inequalities).sum(axis=0) > 0
        )
        for group in self.groups:
            is_held[group.columns] = True
        pulls = self.linear * self.program.cost * ~is_held
        columns = pulls.argmin(axis=1)
        return [(i, j) for i, j in enumerate(columns.tolist()) if pulls[i, j] < 0]

    def starting_point(self, y: Vector) -> Point:
        """Duals that balance the objective at y, and slacks well away from zero."""
        y, starts = y.copy(), [group.start(y) for group in self.groups]
        above, below, shares, rest = map(np.concatenate, zip(*starts, strict=True))
        spread = np.minimum(above, below)
        slopes = self.linear + self.transposed_times(shares)
        gradient, own = self.program.gradient(y), slice(None, -len(self.groups))
        cost = abs(gradient[own])
        prices = (cost.sum() + 1e-2) / (
            abs(slopes[:, own])[:, cost > 0].sum(axis=1) + 1e-2
        )
        prices = np.minimum(prices / len(prices), 1e2)
        # Of a limit that is a variable of the objective, value and price are known.
        for i, column in self._free_caps():
            others = self.linear[i] @ y - self.linear[i, column] * y[column]
            span = self.spans[i]
            total = others + self.weights[span] @ (above + spread)[span]
            y[column] = (self.uppers[i] - total) / self.linear[i, column]
            sharers = np.count_nonzero(self.linear[:, column])
            prices[i] = -gradient[column] / self.linear[i, column] / sharers

        force = np.mean(cost + prices @ abs(slopes[:, own])) + 1e-3
        push = np.zeros(len(self.caps))
        push[self._single] = -(self._single_rows @ (gradient + prices @ slopes))
        plain_duals = force + np.maximum(push, 0)
        typical = np.mean(abs(y[own])) + 1e-3
        room = np.maximum(self.caps - self.inequalities @ y, 0)
        plain = room + typical * force / plain_duals
        plain_duals = np.minimum(
            plain_duals, 10 * typical * force / plain + np.maximum(push, 0)
        )
        rates = np.repeat(prices, self.counts)
        return Point(
            y,
            np.zeros(len(self.targets)),
            np.concatenate([plain, below, above, self.by_group(self.weights * spread)]),
            np.concatenate([plain_duals, rates * shares, rates * rest, prices]),
        )

    def residuals(self, point: Point) -> Residuals:
        y, slacks, duals = point.y, point.slacks, point.duals
        hinges, prices = slacks[self.hinges], duals[self.sums]
        on_y = (
            self.program.gradient(y)
            + self.inequalities_t @ duals[self.plain]
            + self.equalities_t @ point.equality_duals
            + self.transposed_times(duals[self.rows]).sum(axis=0)
            + (prices[:, None] * self.linear).sum(axis=0)
        )
        values = (
            self.inequalities @ y - self.caps,
            self.times(y) + self.constants - self.rises(hinges),
            -hinges,
            (self.linear * y).sum(axis=1)
            + self.by_group(self.weights * hinges)
            - self.uppers,
        )
        return Residuals(
            on_y,
            self.by_hinge(prices)
            - self.transposed_rises(duals[self.rows])
            - duals[self.hinges],
            self.equalities @ y - self.targets,
            np.concatenate(values) + slacks,
        )

    def error(self, point: Point, residuals: Residuals) -> float:
        """The duality gap plus what the residuals could add, as a relative error."""
        gap = (point.duals * (point.slacks + abs(residuals.inequalities))).sum()
        gap += abs(point.equality_duals * residuals.equalities).sum()
        gap += abs(residuals.on_y * point.y).sum()
        gap += abs(residuals.on_hinges * point.slacks[self.hinges]).sum()
        size = abs(self.program.gradient(point.y) * point.y)[: -len(self.groups)].sum()
        return float(gap / (size + 1e-3))


class _Newton:
    """The Newton system at one point, assembled once for both steps."""

    def __init__(self, system: _System, point: Point, residuals: Residuals) -> None:
        self._system, self._point, self._residuals = system, point, residuals
        self._ratios = ratios = point.duals / point.slacks
        on_rows, on_hinges = ratios[system.rows], ratios[system.hinges]
        blocks = [
            group.eliminate(on_rows[span], on_hinges[span])
            for group, span in zip(system.groups, system.spans, strict=True)
        ]
        self._solve_hinges = partial(system.each, [block.solve for block in blocks])
        give = self._solve_hinges(system.weights)
        self._solve = system.newton.factorise(
            ratios[system.plain],
            blocks,
            system.linear + system.transposed_times(on_rows * system.rises(give)),
            system.by_group(system.weights * give) + 1 / ratios[system.sums],
        )

    def step(self, change: Vector) -> Point:
        """The step that changes the products of slacks and duals by ``change``."""
        system, residuals, ratios = self._system, self._residuals, self._ratios
        plain, rows, hinges, sums = (
            system.plain,
            system.rows,
            system.hinges,
            system.sums,
        )
        free = change / self._point.slacks
        pushed = free + ratios * residuals.inequalities
        drift = self._solve_hinges(
            system.transposed_rises(pushed[rows]) + pushed[hinges] - residuals.on_hinges
        )
        on_rows = pushed[rows] - ratios[rows] * system.rises(drift)
        on_y = (
            residuals.on_y
            + system.inequalities_t @ pushed[plain]
            + system.transposed_times(on_rows).sum(axis=0)
        )
        on_sums = pushed[sums] / ratios[sums] + system.by_group(system.weights * drift)
        right = -np.concatenate([on_y, on_sums, residuals.equalities])
        solved = self._solve(right)
        y, prices, equality_duals = np.split(
            solved, np.cumsum([len(on_y), len(on_sums)])
        )

        pieces = system.times(y)
        slacks = np.empty(len(change))
        slacks[plain] = -residuals.inequalities[plain] - system.inequalities @ y
        slacks[hinges] = drift + self._solve_hinges(
            system.transposed_rises(ratios[rows] * pieces) - system.by_hinge(prices)
        )
        slacks[rows] = (
            system.rises(slacks[hinges]) - pieces - residuals.inequalities[rows]
        )
        slacks[sums] = (free[sums] - prices) / ratios[sums]
        return Point(y, equality_duals, slacks, free - ratios * slacks)
