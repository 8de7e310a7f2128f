"""A guess by Newton's method, for tails that are long beside the free positions.

Such a risk is as good as smooth, until only a few scenarios still change sides. Each
step solves the program with a cone in place of each limit, and reads all scenarios.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._engine.finish.guess.cones import ConeProgram, cone_at
from pyomo_cvarcut._engine.finish.guess.free_columns import FreeColumns
from pyomo_cvarcut._engine.finish.guess.guesser import Guess
from pyomo_cvarcut._engine.master.backend import Prices
from pyomo_cvarcut._engine.master.conic_form import ConicDuals
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit

MOST_STEPS = 8
ACCURACY = 1e-5
#: The last step is one that swaps under this share of the tail, and so many scenarios
#: for each free position. The next would be lost among the kinks.
SETTLED_SHARE = 0.06
SETTLED_PER_POSITION = 2
#: A position this close to a bound, in its scaled unit, rests on it.
RESTING = 1e-4
#: With more positions off their bounds, the kinks leave the master too much to do.
MOST_INSIDE = 50


class ConeGuess(NamedTuple):
    guess: Guess
    columns: FreeColumns
    #: How many scenarios of each limit may yet change sides. None if too many may.
    doubts: list[int] | None


def guess_by_cones(
    problem: Problem, columns: FreeColumns, start: Vector, clock: Clock
) -> ConeGuess | None:
    """None if the steps do not settle."""
    limits, z = problem.limits, columns.whole(start[columns.free])
    small = columns.restrict(problem)
    program = ConeProgram(small.program, ACCURACY, clock)
    found = [limit.risk.evaluate(limit.positions(z)) for limit in limits]
    for _ in range(MOST_STEPS):
        pairs = zip(small.limits, found, strict=True)
        cones = [c for a, b in pairs if (c := cone_at(a, z[columns.free], b))]
        if len(cones) < len(limits):
            return None
        solved, grown = program.optimum(cones), columns
        if solved is None and columns.are_some_held:  # They may leave the rest no room.
            grown = columns.grown(columns.count)
        elif (step := program.nearest(cones) if solved is None else solved[0]) is None:
            return None
        else:
            z, before = columns.whole(step), found
            found = [limit.risk.evaluate(limit.positions(z)) for limit in limits]
            if solved is not None:
                grown = _with_gainers(problem, columns, z, found, solved[1])
            free = [_count_inside(problem, limit, z) for limit in limits]
            if max(free) > MOST_INSIDE:
                return ConeGuess(Guess.at(problem, z, found), grown, None)
        if grown is not columns:
            columns, small = grown, grown.restrict(problem)
            program = ConeProgram(small.program, ACCURACY, clock)
            continue
        swaps = list(map(_swaps, before, found))
        if all(
            swapped <= SETTLED_SHARE * limit.risk.tail_count + SETTLED_PER_POSITION * n
            for limit, swapped, n in zip(limits, swaps, free, strict=True)
        ):
            doubts = [n + swapped // 3 for n, swapped in zip(free, swaps, strict=True)]
            return ConeGuess(Guess.at(problem, z, found), columns, doubts)
    return None


def _with_gainers(
    problem: Problem,
    columns: FreeColumns,
    z: Vector,
    found: list[Evaluation],
    duals: ConicDuals,
) -> FreeColumns:
    """The same columns, or more if held ones would gain by moving."""
    if not columns.are_some_held:
        return columns
    program, rows = problem.program, duals.prices.rows
    costs = program.gradient(z) - rows @ program.matrix
    for limit, each, price in zip(problem.limits, found, duals.cones, strict=True):
        costs += price * limit.excess(limit.risk.cut(each)).coefficients
    gains = columns.gains(Prices(costs, rows))
    count = int((gains > ACCURACY).sum())
    return columns.grown(min(count, columns.count), -gains) if count else columns


def _count_inside(problem: Problem, limit: Limit, z: Vector) -> int:
    room = np.minimum(z - problem.program.lower, problem.program.upper - z)
    return int((room[limit.columns] > RESTING).sum())


def _swaps(before: Evaluation, after: Evaluation) -> int:
    """How many scenarios have joined the tail."""
    was_in = np.zeros(len(before.losses), bool)
    was_in[before.support.scenarios] = True
    joined: Indices = after.support.scenarios
    return len(joined) - int(was_in[joined].sum())
