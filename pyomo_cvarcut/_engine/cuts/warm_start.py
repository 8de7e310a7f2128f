"""What one solve leaves for the next."""

from dataclasses import dataclass

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.cuts.working_set import HeldScenarios
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import Limit


@dataclass(frozen=True, eq=False)
class LimitStart:
    """What is known of one limit's risk. It holds whatever the rest of the model."""

    #: Each with the scale at which it was made.
    cuts: dict[Cut, float]
    scenarios: HeldScenarios | None
    #: Whether cuts were of so little use that the next solve should skip them.
    needed_finish: bool

    def agrees_with(self, limit: Limit) -> bool:
        """Whether the scenarios still hold the numbers that this was made from.

        One random sum of all the rows concerned shows that, without a whole pass.
        """
        cuts, random = list(self.cuts), np.random.default_rng(0)
        if self.scenarios is not None:
            subset = self.scenarios.risk
            count = subset.source.shape[0]
            weights = random.uniform(1, 2, count) / count
            cuts.append(subset.combine(np.arange(count), weights))
        if not cuts:
            return True
        if max(cut.rows.max(initial=0) for cut in cuts) >= limit.risk.source.shape[0]:
            return False  # Fewer rows have a loss than before.
        shares = random.uniform(1, 2, len(cuts)) / len(cuts)
        gradients = np.array([cut.gradient for cut in cuts])
        fresh = limit.risk.read_afresh(zip(shares, cuts, strict=True))
        sizes = shares @ abs(gradients) + limit.survey.column_sizes
        return bool((abs(fresh.gradient - shares @ gradients) <= 1e-10 * sizes).all())


@dataclass(frozen=True, eq=False)
class WarmStart:
    """For each limit what is known of it, if anything, and an earlier optimum."""

    limits: list[LimitStart | None]
    point: Vector | None = None
