"""One block's risk on new scenarios, from the losses that each fold did not see.

Each scenario gets its loss under the optimum that was found without it. The estimate is
the risk of all those losses pooled, since the tail of a single fold is too short.

Its gap to the optimum's own risk needs two corrections. A fold's solve has fewer
scenarios, and the gap grows at least with the inverse square root of their number. And
the optimiser's luck on one sample moves the estimate and the truth in opposite ways.
With p positions to fit, that luck is about chi-squared with p degrees of freedom, so it
adds 2 / p of the squared gap to the variance.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from pyomo_cvarcut._analysis.validation.folds import BATCHES, Split
from pyomo_cvarcut._arrays import Indices, Mask, Vector, sum_by
from pyomo_cvarcut._risk.drawdown import Drawdown, is_one_path
from pyomo_cvarcut._risk.function import Evaluation, RiskFunction
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._risk.worst_scenarios import worst_first

#: So many points are evaluated in one pass over the matrix.
POINTS_PER_PASS = 12
#: By this share a replicate raises or lowers the probability of each batch.
PERTURBATION = 0.8
#: A batch with so many times the usual probability holds a row that is no random draw,
#: such as one for all years without a loss.
HEAVIEST_BATCH = 4


class OutsideDomain(Exception):
    """A held-out scenario is outside the domain of the block's function."""


class Estimate(NamedTuple):
    risk: float
    new_risk: float
    #: Their norm is the standard error. Those of two blocks show how they err together.
    deviations: Vector
    #: By how much a solve may let the risk exceed the limit.
    tolerance: float
    #: The pooled losses, and the risk of the scenarios that have one.
    losses: Vector
    pooled: RiskFunction


def without(risk: RiskFunction, is_held_out: Mask) -> RiskFunction:
    """The held-out scenarios stay in the matrix, with a probability of 0."""
    if is_one_path(risk.loss_map):  # The other periods close up, as one path.
        risk = replace(risk, loss_map=Drawdown(is_held_out.astype(np.intp)))
    return _reweighted(risk, ~is_held_out)


def estimate(
    limit: Limit,
    risk: RiskFunction,
    split: Split,
    optimum: Vector,
    by_fold: Mapping[int, Vector],
    shifts: Mapping[int, float],
) -> Estimate:
    """``risk`` is the limit's, on all its rows. Folds without a point are left out.

    ``shifts`` has each fold's offset at its point.
    """
    positions = [limit.positions(z) for z in (optimum, *by_fold.values())]
    evaluations = _evaluations(risk, positions)
    check = limit.judge(optimum, positions[0], next(evaluations))
    of_rows = split.folds[risk.row_owners]
    row_losses = np.zeros(len(of_rows))
    for fold, evaluation in zip(by_fold, evaluations, strict=True):
        is_held_out = of_rows == fold
        row_losses[is_held_out] = evaluation.row_losses[is_held_out] + shifts[fold]
    has_loss = np.isin(split.folds, list(by_fold))
    new_risk, deviations = np.nan, np.full(BATCHES + 2, np.nan)
    losses, pooled = risk.loss_map.losses(row_losses), risk
    if risk.probabilities[has_loss].any():
        pooled = risk if has_loss.all() else _reweighted(risk, has_loss)
        if risk.curve and pooled.breach(pooled.summarise(row_losses)):
            raise OutsideDomain
        gap = pooled.measure.support(losses, pooled.probabilities).risk - check.risk
        gap *= split.training_share**0.5
        of_luck = gap * (2 / max(1, _moving_count(positions))) ** 0.5
        new_risk = check.risk + gap
        deviations = np.append(_replicated(pooled, losses, split.batches), of_luck)
    tolerance = limit.tolerance * check.scale
    return Estimate(check.risk, new_risk, deviations, tolerance, losses, pooled)


def _moving_count(positions: list[Vector]) -> int:
    """How many positions differ between the folds."""
    spreads, sizes = np.ptp(positions, axis=0), np.abs(positions).max(axis=0)
    return int(np.count_nonzero(spreads > 1e-6 * sizes))


def _replicated(risk: RiskFunction, losses: Vector, batches: Indices) -> Vector:
    """The deviations of the risk whose norm is its sampling error.

    This is balanced repeated replication, in Fay's variant, which suits any measure.
    Each replicate makes half of the batches more likely and the others less so, by a
    row of a Hadamard matrix.
    """
    chances, measure = risk.probabilities, risk.measure
    masses = sum_by(batches, chances, BATCHES)
    is_drawn = masses <= HEAVIEST_BATCH * np.median(masses[masses > 0])
    factors = 1 + PERTURBATION * hadamard(BATCHES + 1)[:, 1:]
    means = np.average(factors, axis=1, weights=masses * is_drawn)
    factors = np.where(is_drawn, factors / means[:, None], 1.0)
    if (tail := measure.tail_probability) is not None:  # No other scenario can count.
        worst, _ = worst_first(losses, chances, min(1.0, tail / factors.min()))
        losses, chances, batches = losses[worst], chances[worst], batches[worst]
    replicates = (chances * row[batches] for row in factors)
    risks = [measure.under(each).support(losses, each).risk for each in replicates]
    return (np.array(risks) - np.mean(risks)) / (PERTURBATION * len(risks) ** 0.5)


def _reweighted(risk: RiskFunction, is_kept: Mask) -> RiskFunction:
    chances = risk.probabilities * is_kept
    chances /= chances.sum()
    return replace(risk, probabilities=chances, measure=risk.measure.under(chances))


def _evaluations(risk: RiskFunction, points: list[Vector]) -> Iterator[Evaluation]:
    for first in range(0, len(points), POINTS_PER_PASS):
        yield from risk.evaluate_all(points[first : first + POINTS_PER_PASS])
