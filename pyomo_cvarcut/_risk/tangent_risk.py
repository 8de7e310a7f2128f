"""A limit whose curve gives way to a few tangents in each scenario.

One touches at the scenario's loss, and one just beyond each kink near that. So it keeps
those kinks and the measure's own, and has hinges. It lies below the curved risk, and
equals that at the losses where the tangents were taken.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._data.storage.dense import DenseScenarios
from pyomo_cvarcut._data.storage.multiples import Multiples
from pyomo_cvarcut._risk.composition import with_lines
from pyomo_cvarcut._risk.curved_loss import CurvedLoss
from pyomo_cvarcut._risk.cvar import Mean
from pyomo_cvarcut._risk.function import Cut, Evaluation, RiskFunction
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._risk.survey import survey_of

MOST_TANGENTS = 5
#: On hinges it is held to this share of the tolerance, or steps would end in noise.
TOLERANCE_SHARE = 1e-2


class TangentRisk:
    """``limit`` stands in for the ``curved`` one, near the evaluation."""

    def __init__(self, curved: Limit, found: Evaluation) -> None:
        self._curved, curve = curved.risk, curved.risk.curve
        assert curve is not None
        #: If the stand-in is linear, it is this one cut, and reads no scenario.
        self.only_cut: Cut | None = None
        if curved.risk.is_smooth_mean:
            self.only_cut = cut = curved.risk.cut(found)
            source = DenseScenarios(cut.gradient[None])
            offsets = np.array([cut.constant])
            risk = RiskFunction(source, Mean(), np.ones(1), offsets=offsets)
            survey = curved.survey.times(curved.steepness)
        else:
            losses = curve.groups.losses(found.row_losses)[curved.risk.row_owners]
            slopes, self._intercepts = _tangents_near(curve, losses)
            plain = replace(curved.risk, loss_map=curve.groups)
            survey = survey_of(risk := with_lines(plain, slopes, self._intercepts))
            tolerance = TOLERANCE_SHARE * curved.tolerance
            curved = replace(curved, tolerance=tolerance, explicit=curved.has_recourse)
        self.limit = replace(curved, risk=risk, survey=survey, steepness=1.0)

    def as_cut_of_curve(self, cut: Cut) -> Cut:
        """The same cut, on the rows of the curved risk."""
        if self.only_cut is not None:
            return self.only_cut
        risk = self.limit.risk
        assert isinstance(risk.source, Multiples)
        rows, weights, intercept = risk.terms_of(cut)
        intercept += float(weights @ self._intercepts.take(rows))
        own = risk.source.on_own_rows(rows, weights)
        return self._curved.as_cut(*own, risk.sign * cut.gradient, intercept)


def _tangents_near(curve: CurvedLoss, losses: Vector) -> tuple[Vector, Vector]:
    """Their slopes and their intercepts, with a row for each loss."""
    kinks = curve.function.kinks
    count = min(len(kinks) + 1, MOST_TANGENTS)
    firsts = np.searchsorted(kinks, losses) - count // 2
    firsts = firsts.clip(0, len(kinks) + 1 - count)
    places = curve.between_kinks(losses[:, None], firsts[:, None] + np.arange(count))
    tangents = curve.function.tangents(places.ravel())
    values, slopes = (each.reshape(places.shape) for each in tangents)
    return slopes, values - slopes * places
