"""A guess by Newton's method, for tails that are long beside the free positions.

Such a risk is as good as smooth, until only a few scenarios still change sides. Each
step solves the program with a cone in place of each limit, and reads all scenarios.
"""

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._engine.finish.guess.cones import cone_at, solve_on_cones
from pyomo_cvarcut._engine.finish.guess.free_columns import FreeColumns
from pyomo_cvarcut._engine.finish.guess.guesser import Guess
from pyomo_cvarcut._engine.master.backend import Prices
from pyomo_cvarcut._engine.master.conic_form import ConicDuals, ConicForm
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit

MOST_STEPS = 8
ACCURACY = 1e-5
#: The last step is one that swaps under this share of the tail, and so many scenarios
#: for each free position. The next would be lost among the kinks.
SETTLED_SHARE = 0.04
SETTLED_PER_POSITION = 2
#: A position this close to a bound, in its scaled unit, rests on it.
RESTING = 1e-4


def guess_by_cones(
    problem: Problem, columns: FreeColumns, start: Vector, clock: Clock
) -> tuple[Guess, list[int]] | None:
    """The guess, and how many scenarios of each limit may yet change sides.

    None if the steps do not settle.
    """
    limits, z = problem.limits, columns.whole(start[columns.free])
    small = columns.restrict(problem)
    form = ConicForm(small.program)
    found = [limit.risk.evaluate(limit.positions(z)) for limit in limits]
    cuts = [limit.risk.cut(each) for limit, each in zip(limits, found, strict=True)]
    for _ in range(MOST_STEPS):
        each = zip(small.limits, found, cuts, strict=True)
        cones = [c for a, b, cut in each if (c := cone_at(a, z[columns.free], b, cut))]
        if len(cones) < len(limits):
            return None
        seconds = clock.remaining("guessing the optimum")
        solved = solve_on_cones(form, cones, ACCURACY, seconds)
        if solved is None and not columns.are_some_held:
            return None
        if solved is None:  # The held columns may leave the others no room.
            grown = columns.grown(columns.count)
        else:
            z, before = columns.whole(solved[0]), found
            found = [limit.risk.evaluate(limit.positions(z)) for limit in limits]
            cuts = [a.risk.cut(b) for a, b in zip(limits, found, strict=True)]
            grown = _with_gainers(problem, columns, z, cuts, solved[1])
        if grown is not columns:
            columns, small = grown, grown.restrict(problem)
            form = ConicForm(small.program)
            continue
        free = [_count_inside(problem, limit, z) for limit in limits]
        swaps = list(map(_swaps, before, found))
        if all(
            swapped <= SETTLED_SHARE * limit.risk.tail_count + SETTLED_PER_POSITION * n
            for limit, swapped, n in zip(limits, swaps, free, strict=True)
        ):
            doubts = [n + swapped // 3 for n, swapped in zip(free, swaps, strict=True)]
            return Guess.at(problem, z, found), doubts
    return None


def _with_gainers(
    problem: Problem,
    columns: FreeColumns,
    z: Vector,
    cuts: list[Cut],
    duals: ConicDuals,
) -> FreeColumns:
    """The same columns, or more if held ones would gain by moving."""
    if not columns.are_some_held:
        return columns
    program, rows = problem.program, duals.prices.rows
    costs = program.gradient(z) - rows @ program.matrix
    for limit, cut, price in zip(problem.limits, cuts, duals.cones, strict=True):
        costs += price * limit.excess(cut).coefficients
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
