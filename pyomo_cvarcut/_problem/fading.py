"""Directions along which a curved risk falls for ever, but ever more slowly.

A logarithm or an exponential does so where a portfolio never loses. The objective then
has no optimum, though the problem's recession shows no slope.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import row_of_each_entry
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._risk.composition import fading
from pyomo_cvarcut._risk.limit import Limit, LinearForm


def fading_gain(problem: Problem, cone: Problem) -> Problem | None:
    """The direction in its ``cone`` that lowers a minimised risk most, at no cost.

    The fall is a new last column. None if no risk can fall in that way.
    """
    program, none = cone.program, LinearForm(np.zeros(problem.program.width), 0.0)
    found = [
        replace(own, cap=none, tolerance=cone.limits[0].tolerance)
        for limit in problem.limits
        if (own := fading(limit)) and _is_minimised(problem, limit)
    ]
    if not found:
        return None
    cost = sparse.csr_array(program.cost[None])
    program = program.with_rows(cost, np.full(1, -np.inf), np.zeros(1))
    return Problem(program, (*cone.limits, *found)).least_rise(found)


def _is_minimised(problem: Problem, limit: Limit) -> bool:
    """Whether its cap has a column with a cost, which only this risk holds up."""
    program, matrix = problem.program, problem.program.matrix
    rows = row_of_each_entry(matrix)
    sides = np.where(matrix.data > 0, program.row_lower[rows], program.row_upper[rows])
    is_held = np.isfinite(program.lower) | program.integer
    is_held[matrix.indices[np.isfinite(sides)]] = True
    if program.hessian is not None:
        is_held[program.hessian.indices] = True
    if program.terms is not None:
        is_held[program.terms.matrix.indices] = True
    for other in problem.limits:
        is_held[other.columns] = True
        is_held |= (other.room.coefficients > 0) & (other is not limit)
    is_paid = (program.cost > 0) & (limit.cap.coefficients > 0)
    return bool((is_paid & ~is_held).any()) and not limit.is_large
