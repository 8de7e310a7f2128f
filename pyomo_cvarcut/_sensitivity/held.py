"""The convex problem that is left once a point's discrete choices are held."""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.value_at_risk.candidates import AT_LIMIT
from pyomo_cvarcut._algorithms.value_at_risk.exempt_scenarios import worst_among
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._risk.limit import Limit


def with_integers_held(
    problem: Problem, z: Vector, also: Mask | bool = False
) -> Problem:
    """At their values in z, as are the columns in ``also``."""
    program = problem.program
    z = np.where(program.integer, np.round(z), z)
    lower, upper = np.where(program.integer | also, z, [program.lower, program.upper])
    rest = replace(problem, program=program.with_terms_in_sides(z, program.integer))
    return rest.with_integers_relaxed().with_program(lower=lower, upper=upper)


def with_exemptions_held(problem: Problem, z: Vector) -> Problem:
    """Only the scenarios above a value-at-risk at z may exceed the limit on it."""
    limits = (
        limit if limit.risk.measure.is_convex else _on_the_others(limit, z)
        for limit in problem.limits
    )
    return replace(problem, limits=tuple(limits))


def _on_the_others(limit: Limit, z: Vector) -> Limit:
    check = limit.check(z)
    _, losses, support = check.evaluation
    most = support.risk + AT_LIMIT * check.scale
    return worst_among(limit, (losses <= most) & (limit.risk.probabilities > 0))
