"""On a band, positions without bounds could run off. So the guess fences them in."""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.finish.guess.free_columns import FreeColumns
from pyomo_cvarcut._engine.finish.guess.guesser import Guess, Guesser
from pyomo_cvarcut._engine.problem import Problem

MOST_FENCES = 3


def guess_within_fence(
    problem: Problem,
    columns: FreeColumns,
    start: Vector,
    error: float,
    memory: float,
    budget: Budget,
) -> Guess | None:
    """The fence moves outwards if the guess ends against it."""
    program, is_position = problem.program, np.zeros(len(start), bool)
    for limit in problem.limits:
        is_position[limit.columns] = True
    reach = max(1.0, 3 * abs(start[is_position]).max(initial=0.0))
    for _ in range(MOST_FENCES):
        lower = np.where(
            is_position & np.isinf(program.lower), start - reach, program.lower
        )
        upper = np.where(
            is_position & np.isinf(program.upper), start + reach, program.upper
        )
        fenced = replace(problem, program=replace(program, lower=lower, upper=upper))
        guessed = Guesser(fenced, columns, memory, budget).guess(start, error)
        if guessed is None:
            break
        z = guessed.estimate.point
        gaps = np.append(
            (z - lower)[lower > program.lower], (upper - z)[upper < program.upper]
        )
        if not (gaps < 0.01 * reach).any():
            break
        start, reach = z, 10 * reach
    return guessed
