"""Moves the master from cuts to the exact finish."""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._risk import Evaluation
from pyomo_cvarcut._solving import effort
from pyomo_cvarcut._solving.finish.band import Band
from pyomo_cvarcut._solving.finish.exact import Finish
from pyomo_cvarcut._solving.finish.guess import Guess, guess, system_size
from pyomo_cvarcut._solving.master.master import Master
from pyomo_cvarcut._solving.problem import Limit, Problem

#: The band's masks have a cell per level and scenario. Past this, cuts carry on alone.
LARGEST_MASK = 5e7
#: Ranks on each side of the value-at-risk that get a hinge, beyond those that tie.
MARGIN = 10
#: Losses this close to the threshold, relative to the tail's spread, tie with it.
TIE = 1e-5


def finish_cost(problem: Problem) -> float:
    """In the terms of ``effort``. It is infinite where there can be no finish."""
    limits = [limit for limit in problem.limits if not limit.explicit]
    masks = [
        len(limit.risk.measure.levels) * limit.risk.scenario_count for limit in limits
    ]
    if not limits or max(masks) > LARGEST_MASK:
        return np.inf
    size = min(system_size(problem), max(len(limit.columns) for limit in limits) * 4)
    return sum(effort.guess(limit.risk, len(limit.columns), size) for limit in limits)


def explicit_finish(master: Master, limit: Limit) -> Finish:
    """A hinge for every scenario: the whole reformulation."""
    band = Band(limit.risk, None)
    scale = abs(limit.cap.constant) or np.inf
    return Finish(master, limit, band, ~band.hinged, scale)


def start_finish(
    master: Master, problem: Problem, start: Vector, is_close: bool
) -> list[Finish]:
    """Reload the master with a band for each limit, around a guess or else ``start``."""
    boxed = replace(problem.program, lower=master.lower, upper=master.upper)
    guessed = guess(replace(problem, program=boxed), start, is_close, master.clock)
    point, evaluations, thresholds = guessed or Guess.at(problem, start)
    master.restart()
    finishes = []
    for limit, evaluation, levels in zip(
        problem.limits, evaluations, thresholds, strict=True
    ):
        if limit.explicit:
            finishes.append(explicit_finish(master, limit))
            continue
        width = len(limit.columns)
        if guessed:
            width = min(width, _ties(evaluation, levels))
        band = Band(limit.risk, evaluation)
        scale = limit.scale(point, limit.positions(point))
        finishes.append(
            Finish(master, limit, band, band.near(evaluation, width + MARGIN), scale)
        )
    if guessed:
        values = np.append(point, np.zeros(master.width - len(point)))
        for finish, evaluation, levels in zip(
            finishes, evaluations, thresholds, strict=True
        ):
            finish.complete(values, evaluation, levels)
        master.backend.suggest(values)
    return finishes


def _ties(evaluation: Evaluation, thresholds: Vector) -> int:
    """The most scenarios that lie at any one threshold."""
    losses, tail = evaluation.losses, evaluation.tail
    gap = TIE * np.average(
        abs(losses[tail.scenarios] - thresholds[-1]), None, tail.weights
    )
    near = np.sort(
        losses[(losses >= thresholds.min() - gap) & (losses <= thresholds.max() + gap)]
    )
    counts = np.searchsorted(near, thresholds + gap, "right")
    return int((counts - np.searchsorted(near, thresholds - gap)).max())
