"""Proofs that a problem is infeasible or unbounded, and the problems that give them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Mask, Vector, largest_entries, scaled_columns
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, SMALLEST
from pyomo_cvarcut._problem.curves import LOG, ROOT
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.implied_bounds import Rows
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._proof.bound import dual_bound
from pyomo_cvarcut._proof.rounding import ROUNDING
from pyomo_cvarcut._proof.sizes import gross

#: How closely a direction has to keep the limits.
RAY_TOLERANCE = 1e-6


def is_plainly_infeasible(problem: Problem) -> bool:
    program = problem.program
    is_crossed = (program.lower > program.upper).any()
    is_crossed |= (program.row_lower > program.row_upper).any()
    return bool(is_crossed or program.contradiction)


def refutes(problem: Problem, duals: Duals) -> bool:
    """Whether the rows and cuts, with these weights, add up to a contradiction.

    That is Farkas's lemma: without an objective, a feasible point would hold every
    bound to 0.
    """
    if (terms := problem.program.terms) is not None:
        duals = replace(duals, ratios=duals.ratios[terms.owners != OBJECTIVE])
    return is_positive(problem.feasibility(), duals)


def is_positive(problem: Problem, duals: Duals) -> bool:
    """Whether these duals prove that its optimum is above 0."""
    return dual_bound(problem, duals, duals.point, enough=SMALLEST) >= SMALLEST


def convex_relaxation(problem: Problem) -> Problem:
    """Without integrality, big-M rows, value-at-risk and what arrays cannot hold."""
    program = problem.program
    rows = Rows(program.matrix, program.row_lower, program.row_upper)
    has_big_m = rows.may_have_big_m(program.integer)
    has_big_m &= gross(program.matrix, (~program.integer).astype(float)) > 0
    program = replace(program.without_rows(has_big_m), nonlinear=None)
    return Problem(program, problem.limits).without_quantiles().with_integers_relaxed()


def elastic(problem: Problem, units: Vector, is_widened: Mask | bool = True) -> Problem:
    """Minimise a new last column, which widens the limits and rows by a usual term.

    Its optimum is above 0 exactly if the problem is infeasible.
    """
    program = problem.program
    widths = largest_entries(scaled_columns(program.matrix, units))
    widths = np.where(widths > 0, widths, abs(program.row_upper))
    if (terms := program.terms) is not None:
        logarithms = terms.by_owner(terms.weights * terms.has_curve(LOG), len(widths))
        widths = np.where(logarithms[:OBJECTIVE] > 0, logarithms[:OBJECTIVE], widths)
    widths[~np.isfinite(widths) | (widths == 0)] = 1.0
    widths *= is_widened
    # Each floor gets a row of its own, since it moves the other way.
    has_floor = (program.row_lower > -np.inf) & is_widened
    floors, sides = program.matrix[has_floor], -program.row_lower[has_floor]
    program = replace(
        program, row_lower=np.where(has_floor, -np.inf, program.row_lower)
    )
    program = program.with_rows(-floors, np.full(len(sides), -np.inf), sides)
    column = sparse.csr_array(-np.append(widths, widths[has_floor])[:, None])
    matrix = sparse.hstack([program.matrix, column], "csr")
    program = program.with_cost(np.append(np.zeros(program.width), 1.0))
    program = replace(program, matrix=matrix, lower=np.append(program.lower[:-1], 0.0))
    limits = tuple(
        e.with_rise((e.column_sizes * units).max() or abs(e.room.constant) or 1.0)
        for e in problem.limits
    )
    return Problem(program, limits)


def directions(problem: Problem, units: Vector) -> Problem:
    """The steepest one that stays feasible for ever, within a unit of each column."""
    cone = problem.recession(RAY_TOLERANCE)
    return cone.with_program(
        lower=cone.program.lower * units, upper=cone.program.upper * units
    )


def growing_terms(problem: Problem, *, in_rows: bool) -> Mask:
    """The logarithms and roots of the objective, and perhaps of the rows.

    They gain without end, though ever more slowly, so they have no steepest direction.
    """
    if (terms := problem.program.terms) is None:
        return np.zeros(0, bool)
    is_placed = (terms.owners == OBJECTIVE) | in_rows
    return terms.has_curve(LOG, ROOT) & ~terms.is_perspective & is_placed


def growth(problem: Problem, units: Vector, is_wanted: Mask) -> Problem:
    """The direction along which these terms' arguments grow most, at no cost."""
    cone, terms = directions(problem, units), problem.program.terms
    assert terms is not None
    cost = sparse.csr_array(cone.program.cost[None])
    free = cone.program.with_rows(cost, np.full(1, -np.inf), np.zeros(1))
    sizes = gross(terms.arguments, units)
    weights = is_wanted / np.where(sizes > 0, sizes, 1.0)
    return replace(cone, program=free.with_cost(-weights @ terms.arguments))


def is_descent(cone: Problem, direction: Vector, violation: float) -> bool:
    """Whether a direction gains clearly more than it breaks its rows by."""
    terms = cone.program.cost * direction
    return bool(terms.sum() < -max(100 * violation, ROUNDING) * abs(terms).sum())
