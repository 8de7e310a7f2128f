"""The root of the risk of a power, such as the semideviation from the semivariance."""

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._risk.measure import Curvature, Measure, Support

#: Below order 2 it bends without end at 0. Losses count as at least this share of it.
LEAST_BENDING_LOSS = 1e-3


class PowerMean(Measure):
    """``inner(maximum(losses, 0) ** order) ** (1 / order)``, for a mix of CVaRs.

    It is the largest of some weighted norms, so its cuts are Hölder's inequality.
    """

    has_curvature = True

    def __init__(self, inner: Measure, order: float) -> None:
        self.inner, self.order = inner, order

    def support(self, losses: Vector, probabilities: Vector) -> Support:
        largest = losses[probabilities > 0].max(initial=0.0) or 1.0
        shares = (losses / largest).clip(0.0, 1.0)  # Their powers cannot overflow.
        scenarios, weights, power, _ = self.inner.support(
            shares**self.order, probabilities
        )
        root = power ** (1 / self.order)
        weights = weights * (shares[scenarios] / (root or 1.0)) ** (self.order - 1)
        return Support(scenarios, weights, largest * root)

    @property
    def tail_probability(self) -> float | None:
        share = self.inner.tail_probability
        return share if share is not None and share < 1 else None

    def curvature(
        self, losses: Vector, probabilities: Vector, found: Support
    ) -> Curvature:
        """That of the norm with the weights that the inner measure has here."""
        bending = np.flatnonzero(found.weights)
        scenarios = found.scenarios[bending]
        sizes = np.maximum(losses[scenarios], LEAST_BENDING_LOSS * found.risk)
        return Curvature(scenarios, (self.order - 1) * found.weights[bending] / sizes)
