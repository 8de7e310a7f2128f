"""Where scenarios stand, for a risk that ``has_fixed_kinks``."""

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._data.storage.multiples import Multiples
from pyomo_cvarcut._risk.function import Evaluation, RiskFunction
from pyomo_cvarcut._risk.loss_maps import LargestEvent, LargestLine

#: At positions that pass no kink, so many scenarios are still taken to be past one.
LEAST_KINKED_SHARE = 0.01


def leads(risk: RiskFunction, evaluation: Evaluation) -> Vector:
    """How far each scenario is from a fixed kink. It may be infinite."""
    (row_losses, losses, _), groups = evaluation, risk.loss_map
    assert isinstance(groups, LargestEvent)
    if isinstance(groups, LargestLine) and isinstance(risk.source, Multiples):
        found = groups.distances_from_kinks(row_losses, risk.source.factors)
    else:
        found = groups.leads(row_losses, losses)
    return np.where(risk.probabilities > 0, found, np.inf)


def kinked_share(risk: RiskFunction, x: Vector) -> float:
    """The share of any risk's ``tail_count`` that acts as a tail, near x.

    With fixed kinks, those are the scenarios that are off the most common line.
    """
    if not (risk.has_fixed_kinks and isinstance(risk.loss_map, LargestLine)):
        return 1.0
    row_losses, losses, _ = risk.evaluate(x)
    on_line = (row_losses.reshape(len(losses), -1) == losses[:, None]).mean(axis=0)
    return max(float(1 - on_line.max()), LEAST_KINKED_SHARE)
