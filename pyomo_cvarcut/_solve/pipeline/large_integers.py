"""Integers so large that one more or less hardly matters, as the shares of a fund.

An integer keeps the user's unit, in which a solver's tolerances hide what a step of
one costs. So the problem is solved with these as continuous columns, which gives a
bound, and then with them whole again but within a few steps of that answer.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.monitor import PrimalDualBounds, Relay
from pyomo_cvarcut._arrays import Mask, Vector, power_of_two
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._proof.sizes import column_sizes
from pyomo_cvarcut._reductions.scaling.scales import COLUMN_FIT, Scales

#: No solver's search can be trusted on an integer beyond this size.
UNSEARCHABLE = 1e6
#: Rounding moves an integer by at most this share of its size, or else by two steps.
REACH = 1e-5


def large_integers(problem: Problem, z: Vector, size: float = COLUMN_FIT) -> Mask:
    """Those of which it takes so many to matter to any row, at this point."""
    program = problem.program
    is_wide = program.integer & (program.upper - program.lower > size)
    if not is_wide.any():
        return is_wide
    return is_wide & (column_sizes(problem, z).least > size)


def relaxed(problem: Problem, is_large: Mask) -> Problem:
    return problem.with_program(integer=problem.program.integer & ~is_large)


def around(problem: Problem, is_large: Mask, z: Vector) -> tuple[Problem, Scales]:
    """With the large integers near z and the others as there, and units for that."""
    program = problem.program
    sizes = column_sizes(relaxed(problem, is_large), z).least
    centre = np.where(program.integer, np.round(z), z)
    steps = is_large * np.maximum(2.0, np.floor(REACH * sizes))
    lower = np.where(program.integer, centre - steps, -np.inf).clip(program.lower)
    upper = np.where(program.integer, centre + steps, np.inf).clip(max=program.upper)
    program = program.with_terms_in_sides(centre, program.integer & ~is_large)
    program = replace(program, lower=lower, upper=upper, start=np.full(len(z), np.nan))
    units = np.where(program.integer, 1.0, power_of_two(sizes / sizes[is_large].min()))
    return replace(problem, program=program), Scales(units, centre, is_centred=True)


class WithoutBounds(Relay):
    """For a restriction, whose points hold but whose bounds do not."""

    def converted(self, bounds: PrimalDualBounds) -> PrimalDualBounds:
        return bounds._replace(dual=-np.inf)
