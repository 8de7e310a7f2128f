"""The risk of a convex function of each scenario's loss.

The largest of a few lines becomes the largest of as many rows for each scenario, none
of which is stored. So it has hinges, and all that goes with those. Any other function
becomes a ``CurvedLoss``.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._data.storage.multiples import Multiples
from pyomo_cvarcut._risk.curved_loss import CurvedLoss
from pyomo_cvarcut._risk.function import RiskFunction
from pyomo_cvarcut._risk.limit import Limit, LinearForm
from pyomo_cvarcut._risk.loss_function import Lines, LossFunction
from pyomo_cvarcut._risk.loss_maps import LargestEvent, LargestLine
from pyomo_cvarcut._risk.quantile import worst_case
from pyomo_cvarcut._risk.survey import survey_of

#: With more, a function counts as a curve.
MOST_LINES = 8


def composed(risk: RiskFunction, function: LossFunction) -> RiskFunction:
    """If a scenario has several rows, the function must never fall."""
    if (lines := _few_lines(function)) is None:
        return replace(risk, loss_map=CurvedLoss(function, risk.groups))
    return with_lines(risk, lines.slopes, lines.intercepts)


def with_lines(risk: RiskFunction, slopes: Vector, intercepts: Vector) -> RiskFunction:
    """The lines are as ``Lines`` has them: the same for all rows, or some for each."""
    groups, count = risk.groups, slopes.shape[-1]
    own = np.zeros(risk.source.shape[0]) if risk.offsets is None else risk.offsets
    offsets = (own[:, None] * slopes + intercepts).ravel()
    if isinstance(groups, LargestEvent):
        groups = LargestEvent(count * groups.starts)
    elif count > 1:
        groups = LargestLine(count * np.arange(len(own) + 1))
    return replace(
        risk,
        source=Multiples(risk.source, slopes),
        offsets=offsets if offsets.any() else None,
        loss_map=groups,
        origin=None if risk.origin is None else np.arange(len(offsets)),
    )


def on_plain_rows(
    function: LossFunction | None, rows: Indices, weights: Vector, intercept: float
) -> tuple[Indices, Vector, float]:
    """A sum of the rows of a :func:`composed` risk, as one of the losses' own rows."""
    if function is None or (lines := _few_lines(function)) is None:
        return rows, weights, intercept
    rows, own = np.divmod(rows, len(lines.slopes))
    intercept += float(weights @ lines.intercepts[own])
    return rows, weights * lines.slopes[own], intercept


def _few_lines(function: LossFunction) -> Lines | None:
    lines = function.lines
    return lines if lines is not None and len(lines.slopes) <= MOST_LINES else None


def asymptotes(limit: Limit) -> list[Limit]:
    """What a direction has to keep if the limit is to hold along it for ever."""
    limit = replace(
        limit,
        risk=replace(limit.risk, measure=limit.risk.measure.asymptote(), offsets=None),
        survey=limit.survey._replace(offset_size=0.0, offset_mean=0.0),
        base=0 * limit.base,
        easing=0.0,
        cap=replace(limit.cap, constant=0.0),
        shift=replace(limit.shift, constant=0.0),
    )
    if (curve := limit.risk.curve) is None:
        return [limit]
    ends = np.array(curve.function.end_slopes)
    slopes, signs = ends[np.isfinite(ends)], np.sign(ends[np.isinf(ends)])
    found = [_with_function(limit, _through_zero(slopes.tolist() or [0.0]))]
    return found + [
        _in_all_scenarios(limit, _through_zero([e])) for e in signs.tolist()
    ]


def fading(limit: Limit) -> Limit | None:
    """One whose risk is below 0 along the directions that its own falls for ever along.

    None unless it has a curve that does so at no steady rate, as a logarithm does.
    """
    curve = limit.risk.curve
    if curve is None or not (side := curve.function.fading_side):
        return None
    plain = replace(limit, risk=replace(limit.risk, offsets=None), base=0 * limit.base)
    return _with_function(plain, _through_zero([-float(side)]))


def domain_limits(limit: Limit) -> list[Limit]:
    """They hold where every scenario is within the domain, or at its end."""
    curve = limit.risk.curve
    barriers = () if curve is None else curve.function.barriers
    return [_in_all_scenarios(limit, barrier.excess) for barrier in barriers]


def _through_zero(slopes: list[float]) -> Lines:
    return Lines.largest_of((slope, 0.0) for slope in slopes)


def _with_function(limit: Limit, function: LossFunction) -> Limit:
    """In place of the curve that it has."""
    assert limit.risk.curve is not None
    risk = composed(replace(limit.risk, loss_map=limit.risk.curve.groups), function)
    return replace(limit, risk=risk, survey=survey_of(risk), steepness=1.0)


def _in_all_scenarios(limit: Limit, function: LossFunction) -> Limit:
    """The limit that holds this function of the loss at or below 0."""
    none = LinearForm(0 * limit.cap.coefficients, 0.0)
    limit = _with_function(limit, function)
    risk = worst_case(limit.risk, limit.risk.probabilities > 0)
    return replace(limit, risk=risk, cap=none, shift=none)
