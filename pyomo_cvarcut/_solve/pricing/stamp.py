"""What a solve's prices rest on, in a form that survives cloning and pickling."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Vector, uneven_shares
from pyomo_cvarcut._expressions.body import Body
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit, LimitCheck
from pyomo_cvarcut._solve.edits import digest
from pyomo_cvarcut._solve.reading.translation import Translation

#: Two reads of the same scenarios give sums that differ by less, relatively.
ROUNDING = 1e-12


class Stamp(NamedTuple):
    """It takes no pass over the scenarios beyond those of the solve."""

    variables: list[Any]
    values: Vector
    point: Vector
    digest: bytes
    #: For each limit, its positions and some sums over its scenarios.
    positions: list[Vector]
    sums: list[Vector]

    @classmethod
    def of(
        cls, translation: Translation, z: Vector, checks: Sequence[LimitCheck]
    ) -> "Stamp":
        # A body takes its value from the risk.
        pairs = [pair for pair in translation.values(z) if type(pair[0]) is not Body]
        each = zip(translation.problem.limits, checks, strict=True)
        return cls(
            [variable for variable, _ in pairs],
            np.array([value for _, value in pairs]),
            z,
            _digest(translation, z),
            [check.positions for check in checks],
            [_sums(limit, check.evaluation) for limit, check in each],
        )

    def has_values(self) -> bool:
        """Whether the variables hold the point."""
        now = np.array([variable.value for variable in self.variables], float)
        return np.allclose(now, self.values, ROUNDING, 0)

    def has_model(self, translation: Translation) -> bool:
        return _digest(translation, self.point) == self.digest

    def has_scenarios(self, limits: Sequence[Limit]) -> bool:
        for limit, x, then in zip(limits, self.positions, self.sums, strict=True):
            now, survey = _sums(limit, limit.risk.evaluate(x)), limit.survey
            sizes = [survey.gross(x), survey.gross(x), survey.column_sizes.mean()]
            if (abs(now - then) > ROUNDING * (abs(then) + sizes)).any():
                return False
        return True


def _sums(limit: Limit, evaluation: Evaluation) -> Vector:
    """The survey's sample also shows the columns of positions at 0."""
    means, is_lazy = limit.survey.column_means, limit.risk.source.lazy
    of_sample = 0.0 if is_lazy else means @ uneven_shares(len(means))
    return np.array([evaluation.support.risk, evaluation.losses.mean(), of_sample])


def _digest(translation: Translation, z: Vector) -> bytes:
    """General nonlinear parts count by their tangents at the point."""
    program, tangents = translation.program, []
    if (nonlinear := program.nonlinear) is not None:
        z, width = np.resize(z, program.width), translation.arrays.width_in_effect
        tangents = [nonlinear.slopes(z), nonlinear.objective_slopes(z)[:width]]
        tangents.append(nonlinear.rooms(z))
    risks = (limit.risk.fingerprint for limit in translation.problem.limits)
    return digest(translation, *tangents) + b"".join(risks)
