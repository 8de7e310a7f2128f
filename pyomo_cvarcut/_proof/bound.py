"""A bound on the optimum by weak duality, which is step 6 of the paper.

For any multipliers of the right sign, the Lagrangian of ``duals.py`` lies below the
objective at every feasible point. So its minimum over the columns' bounds is a bound,
whatever the solver did and in whatever units.


That minimum is minus infinity if a column without a bound has the least reduced cost,
as it has with any inexact duals. A column is therefore called *stationary* if its
reduced cost is a negligible share of the terms that cancel in it. The minimum takes
such a column only as far as the point shows it to matter.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import splu

from pyomo_cvarcut._algorithms.answer import Answer, RatioStep
from pyomo_cvarcut._arrays import Mask, Vector, row_of_each_entry, sum_by
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._problem.curves import ENTROPY, POWER, SQUARE
from pyomo_cvarcut._problem.duals import Duals, on_domain, on_risk
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._proof.rounding import Definitions
from pyomo_cvarcut._proof.sizes import column_sizes, gross, row_sizes, term_sizes

#: The share of its terms that the arithmetic here may lose of a sum.
ARITHMETIC = 4e-15
STATIONARY = 1e-5
#: For a column whose rows are all empty, so that it cannot be charged for its size.
STATIONARY_WITHOUT_SIZE = 1e-9
#: An interior point leaves a trace of a price, up to this share, on what has none.
TRACE = 1e-7
NO_DEFINITIONS = Definitions()


def dual_bound(
    problem: Problem,
    duals: Duals,
    z: Vector,
    step: RatioStep | None = None,
    enough: float = np.inf,
    definitions: Definitions = NO_DEFINITIONS,
) -> float:
    """The first that is ``enough``, or else the best. z is near the duals' own point.

    For a ratio, they are those of its last ``step``. Where ``f - level * g`` is at
    least b < 0, the ratio is at least ``level + b / g``. The least g is unproved, so
    the gap is at least the last step's gain, from the level to the ratio at z.
    """
    program = problem.program
    if program.denominator is None or step is None:
        return _Bounds(problem, duals, z, definitions).first(enough)
    divisor = program.denominator.form.at(z)
    level, least = step.level, step.least_share * divisor
    problem = replace(problem, program=program.less_denominator(level))
    bounds = _Bounds(problem, duals.scaled(divisor), z, definitions)
    bound = level + min(0.0, bounds.first((enough - level) * least)) / least
    return min(bound, 2 * program.objective(z) - level)


def relaxation_bound(answer: Answer) -> float:
    """From the scenarios and the duals of the relaxation that its search started at."""
    relaxation = answer.relaxation or answer
    program, duals = answer.problem.program, relaxation.duals
    if duals is None or answer.point is None or program.nonlinear is not None:
        return -np.inf
    problem = Problem(program, relaxation.problem.limits).with_integers_relaxed()
    z = duals.point if relaxation.step is None else relaxation.point
    assert z is not None
    return dual_bound(problem, from_scenarios(problem, duals), z, relaxation.step)


class _Bounds:
    """Each is lowered by its own rounding, so huge duals that cancel prove nothing."""

    def __init__(
        self, problem: Problem, duals: Duals, z: Vector, definitions: Definitions
    ) -> None:
        self._problem, self._duals, self._z = problem.near(z), duals, z
        self._definitions = definitions

    @np.errstate(all="ignore")
    def first(self, enough: float) -> float:
        best = -np.inf
        for problem, duals in self._multipliers():
            for bound in filter(np.isfinite, self._bounds(problem, duals)):
                if (best := max(best, float(bound))) >= enough:
                    return best
        return best

    def _multipliers(self) -> Iterator[tuple[Problem, Duals]]:
        """Any give a bound: the solver's, those without traces, and none at all."""
        problem, duals, z = self._problem, self._duals, self._z
        yield problem, duals
        if len(self._definitions.rows):
            yield problem, self._by_the_chain_rule(duals, self._are_mispriced())
        program, sizes = problem.program, row_sizes(problem.program, z)
        rows = np.nan_to_num(duals.rows)
        sides = np.where(rows > 0, program.row_lower, program.row_upper)
        of_rows = np.maximum(sizes[:OBJECTIVE], np.nan_to_num(abs(sides), posinf=0.0))
        least = TRACE * sizes[OBJECTIVE]
        rows = rows * ((abs(rows) * of_rows > least) | (of_rows == 0))
        cuts = [
            [pair for pair in pairs if not 0 < pair[0] * size <= least]
            for limit, pairs in zip(problem.limits, duals.cuts, strict=True)
            for size in [limit.column_sizes @ abs(z) + abs(limit.room.constant)]
        ]
        cleaned = replace(duals, rows=rows, cuts=cuts)
        yield self._without_traces(cleaned, least)
        at_z = replace(cleaned, point=z, ratios=program.ratios(z))
        yield self._without_traces(at_z, least)
        if len(self._definitions.rows):
            every_term = np.ones(program.width, bool)
            yield problem, self._by_the_chain_rule(cleaned, every_term)
            yield problem, self._by_the_chain_rule(at_z, every_term)
        none = replace(at_z, rows=0 * rows, cuts=[[] for _ in cuts])
        yield self._without_traces(none, least)
        yield self._without_traces(none, np.inf)

    def _are_mispriced(self) -> Mask:
        """The columns that are not stationary, and have no bound to hold them."""
        problem, duals = self._problem, self._duals
        costs = duals.lagrangian(problem).coefficients
        ends = np.where(costs > 0, problem.program.lower, problem.program.upper)
        return np.isinf(ends) & (abs(costs) > STATIONARY * cost_sizes(problem, duals))

    def _by_the_chain_rule(self, duals: Duals, is_repriced: Mask) -> Duals:
        """With these terms priced by what they are in, as noise hides a small price."""
        (rows, columns, *_), prices = self._definitions, duals.rows.copy()
        rows, columns = rows[is_repriced[columns]], columns[is_repriced[columns]]
        if not len(rows):
            return duals
        dearest_first = np.argsort(-abs(self._duals.rows[rows]))
        columns, firsts = np.unique(columns[dearest_first], return_index=True)
        rows = rows[dearest_first[firsts]]
        prices[rows] = 0.0
        costs = replace(duals, rows=prices).lagrangian(self._problem).coefficients
        slopes = self._problem.program.linearised(duals.ratios).matrix[rows][:, columns]
        with suppress(RuntimeError):  # A slope is not finite.
            prices[rows] = splu(slopes.T).solve(costs[columns])
        return replace(duals, rows=prices)

    def _without_traces(self, duals: Duals, least: float) -> tuple[Problem, Duals]:
        """A term that is never negative may be left out."""
        problem, program = self._problem, self._problem.program
        if (terms := program.terms) is None:
            return problem, duals
        prices = np.append(abs(duals.rows), 1.0)[terms.owners]
        is_trace = prices * term_sizes(terms, self._z) <= least / len(terms)
        is_kept = ~is_trace | terms.is_perspective | ~terms.is_never_negative
        program = replace(program, terms=terms.only(is_kept))
        return replace(problem, program=program), replace(
            duals, ratios=duals.ratios[is_kept]
        )

    def _bounds(self, problem: Problem, duals: Duals) -> Iterator[float]:
        """The cheaper first."""
        z, program = self._z, problem.program
        below, sizes = duals.lagrangian(problem), cost_sizes(problem, duals)
        costs = abs(below.coefficients)
        level = below.at(z) - ARITHMETIC * (sizes @ abs(z) + abs(below.constant))

        def losses(lower: Vector, upper: Vector) -> Vector:
            distances = np.where(below.coefficients > 0, z - lower, upper - z)
            return np.where(costs <= ARITHMETIC * sizes, 0.0, costs * distances)

        yield level - losses(program.lower, program.upper).sum()
        lost = losses(*self._implied_bounds)
        yield level - lost.sum()
        # Each stationary column moves by its value, and any one of them by its size.
        by_size = costs * self._column_sizes
        sizes = sizes + _multiplied_out(program, duals)
        shares = np.where(self._column_sizes > 0, STATIONARY, STATIONARY_WITHOUT_SIZE)
        stays = (costs <= shares * sizes) & (lost > by_size)
        lost = np.where(stays, costs * abs(z), lost)
        yield level - lost.sum() - by_size[stays].max(initial=0.0)

    @cached_property
    def _implied_bounds(self) -> tuple[Vector, Vector]:
        program = self._problem.with_floors().within_implied_bounds()
        return program.lower, program.upper

    @cached_property
    def _column_sizes(self) -> Vector:
        return column_sizes(self._problem, self._z).shown


def cost_sizes(problem: Problem, duals: Duals) -> Vector:
    """Of the terms that add up to each reduced cost."""
    program, rows = problem.program, abs(np.nan_to_num(duals.rows))
    sizes = abs(program.cost)
    if program.hessian is not None:
        sizes = sizes + gross(program.hessian, duals.point)
    parts = [(program.matrix, rows)]
    if (terms := program.terms) is not None:
        prices = np.tile(terms.weights * np.append(rows, 1.0)[terms.owners], 2)
        rates = abs(terms.tangent_rates(duals.ratios))
        parts.append((terms.matrix, np.where(prices > 0, prices * rates, 0.0)))
    for matrix, factors in parts:
        entries = factors[row_of_each_entry(matrix)] * abs(matrix.data)
        sizes = sizes + sum_by(matrix.indices, entries, program.width)
    for limit, pairs in zip(problem.limits, duals.cuts, strict=True):
        for rate, cut in on_domain(pairs):
            sizes = sizes + rate * abs(limit.excess(cut).coefficients)
        if cuts := [(rate, cut) for rate, cut in on_risk(pairs) if cut is not None]:
            price = sum(rate for rate, _ in cuts)
            slopes = sum(rate / price * abs(cut.gradient) for rate, cut in cuts if rate)
            losses = np.maximum(slopes, limit.steepness * limit.survey.column_sizes)
            sizes = sizes + price * limit.column_sizes_from(losses)
    return sizes


def _multiplied_out(program: Program, duals: Duals) -> Vector | float:
    """The terms that cancel within the slope of a power or an entropy at its least."""
    if (terms := program.terms) is None:
        return 0.0
    whole = gross(terms.arguments, duals.point) + abs(terms.offsets[: len(terms)])
    slopes = np.where(terms.has_curve(SQUARE, POWER), terms.apply("slope", whole), 0.0)
    slopes = (slopes + terms.has_curve(ENTROPY)) * ~terms.is_perspective
    of_owners = np.append(abs(np.nan_to_num(duals.rows)), 1.0)
    prices = terms.weights * of_owners[terms.owners]
    return np.asarray(prices * slopes @ abs(terms.arguments))


def is_only_optimum(answer: Answer) -> bool:
    """For the simplex method's duals: whether they pin down every column."""
    problem, program, duals = answer.problem, answer.problem.program, answer.duals
    if (
        not duals
        or duals.are_interior
        or not duals.are_complete
        or program.integer.any()
    ):
        return False
    matrix, least = program.matrix, TRACE * cost_sizes(problem, duals)
    is_pinned = abs(duals.lagrangian(problem).coefficients) > least
    rows = row_of_each_entry(matrix)
    priced = np.unique(
        rows[abs(duals.rows[rows] * matrix.data) > least[matrix.indices]]
    )
    count = np.count_nonzero(is_pinned | (program.lower == program.upper)) + len(priced)
    return bool(count >= program.width)


def from_scenarios(problem: Problem, duals: Duals) -> Duals:
    """With one cut for each limit, which is read afresh from its scenarios."""
    fresh = replace(duals, cuts=[[] for _ in problem.limits])
    for limit, pairs, own in zip(problem.limits, duals.cuts, fresh.cuts, strict=True):
        own += [(e, limit.risk.remade(cut, limit.risk)) for e, cut in on_domain(pairs)]
        cuts = [(rate, cut) for rate, cut in on_risk(pairs) if cut is not None]
        if total := sum(rate for rate, _ in cuts):
            shares = [(rate / total, cut) for rate, cut in cuts]
            own.append((total, limit.risk.read_afresh(shares)))
    return fresh
