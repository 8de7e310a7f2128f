"""Which scenarios get hinges when the exact finish starts.

Cuts alone stall when many positions lie strictly between their bounds. But only about
that many scenarios sit at the value-at-risk of the optimum, and with hinges for those
the master is exact there.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Vector
from pyomo_cvarcut._engine.finish.band import Band
from pyomo_cvarcut._engine.finish.guess.guesser import Guess
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: Ranks on each side of the value-at-risk that get a hinge, beyond those that tie.
MARGIN = 10
#: A broad band reaches beyond the tail by so many tails, and so many ranks on top.
BROAD_TAILS = 5
BROAD_MARGIN = 50
#: Losses this close to the threshold, relative to the tail's spread, tie with it.
TIE = 1e-5


class BandPlan(NamedTuple):
    limit: Limit
    band: Band
    #: The scenarios that get a hinge at once.
    chosen: Mask
    #: What the limit's tolerance is relative to.
    scale: float


class FinishPlan(NamedTuple):
    bands: list[BandPlan]
    #: A point for the master to start from, with each limit's losses and thresholds.
    start: tuple[Vector, list[tuple[Limit, Evaluation, Vector]]] | None = None


def whole_band(limit: Limit) -> BandPlan:
    """A hinge for every scenario: the whole reformulation."""
    band = Band(limit.risk, None)
    return BandPlan(limit, band, ~band.hinged, abs(limit.cap.constant) or np.inf)


def broad_band(limit: Limit, z: Vector) -> BandPlan:
    """Hinges for the whole tail at z, and for the scenarios that may join it."""
    if limit.explicit or 2 * _broad_rows(limit) >= limit.risk.source.shape[0]:
        return whole_band(limit)
    evaluation = limit.risk.evaluate(x := limit.positions(z))
    # The plain form has no long row, so the solver's cutting planes work better on it.
    band = Band(limit.risk, None)
    chosen = band.near(evaluation, BROAD_TAILS * limit.risk.tail_count + BROAD_MARGIN)
    return BandPlan(limit, band, chosen, limit.scale(z, x))


def broad_size(limit: Limit) -> float:
    """About how many hinges :func:`broad_band` has."""
    return float(_broad_rows(limit) * len(limit.risk.hinge_form.levels))


def _broad_rows(limit: Limit) -> int:
    risk = limit.risk
    return min((1 + BROAD_TAILS) * risk.tail_count + BROAD_MARGIN, risk.source.shape[0])


def at_guess(problem: Problem, guessed: Guess) -> FinishPlan:
    """Hinges for the ties alone, and a start to go with them."""
    # Each threshold moves onto a loss, which is where a vertex has it.
    guessed = Guess.at(problem, guessed.estimate.point, guessed.evaluations)
    each = zip(problem.limits, guessed.evaluations, guessed.thresholds, strict=True)
    widths = [np.minimum(len(limit.columns), _ties(e, v)) for limit, e, v in each]
    return starting_at(problem, guessed, bands_around(problem, guessed, widths))


def near_guess(problem: Problem, guessed: Guess, doubts: list[int]) -> FinishPlan:
    """Hinges for so many ranks on each side, and a start to go with them."""
    pairs = zip(guessed.thresholds, doubts, strict=True)
    widths = [np.full(len(thresholds), doubt) for thresholds, doubt in pairs]
    return starting_at(problem, guessed, bands_around(problem, guessed, widths))


def starting_at(problem: Problem, start: Guess, bands: list[BandPlan]) -> FinishPlan:
    each = zip(problem.limits, start.evaluations, start.thresholds, strict=True)
    return FinishPlan(bands, (start.estimate.point, list(each)))


def bands_around(
    problem: Problem, centre: Guess, widths: list[Indices]
) -> list[BandPlan]:
    """So many ranks on each side of each level's value-at-risk."""
    z, plans = centre.estimate.point, []
    each = zip(problem.limits, centre.evaluations, widths, strict=True)
    for limit, evaluation, width in each:
        if limit.explicit:
            plans.append(whole_band(limit))
            continue
        width = width + MARGIN // len(width)
        band = Band(limit.risk, evaluation, int(width.max()))
        chosen = band.near(evaluation, width)
        plans.append(BandPlan(limit, band, chosen, limit.scale(z, limit.positions(z))))
    return plans


def _ties(evaluation: Evaluation, thresholds: Vector) -> Indices:
    """How many scenarios lie at each threshold."""
    losses, tail = evaluation.losses, evaluation.support
    spread = np.average(
        abs(losses[tail.scenarios] - thresholds[-1]), None, tail.weights
    )
    # With many free positions, the whole tail may tie.
    spread = max(spread, 0.1 * abs(losses - thresholds[-1]).mean())
    lows, highs = thresholds - TIE * spread, thresholds + TIE * spread
    near = np.sort(losses[(losses >= lows.min()) & (losses <= highs.max())])
    return np.searchsorted(near, highs, "right") - np.searchsorted(near, lows)
