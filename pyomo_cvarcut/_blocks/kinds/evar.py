"""The ``EVaRConstraint`` block."""

from typing import Any

from pyomo.core.base.component import ModelComponentFactory

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._blocks.arguments.keywords import MeasureKeywords, ScenarioData
from pyomo_cvarcut._blocks.base import (
    RiskConstraint,
    RiskConstraintData,
    block_kind,
    keywords_in,
)
from pyomo_cvarcut._risk.evar import EVaR
from pyomo_cvarcut._risk.levels import one_level
from pyomo_cvarcut._risk.measure import Measure


class EVaRKeywords(MeasureKeywords):
    def build(
        self, data: ScenarioData, probabilities: Vector, **numbers: Any
    ) -> Measure:
        return EVaR(one_level(**numbers))


class EVaRConstraintData(RiskConstraintData):
    """One limit on entropic value-at-risk. See :class:`EVaRConstraint`."""

    _risk_name = "EVaR"


@ModelComponentFactory.register("A limit on entropic value-at-risk.")
@block_kind
class EVaRConstraint(RiskConstraint):
    """A limit on the entropic value-at-risk of a linear loss.

    For a tail of probability a, that is the least ``z ln(E[exp(loss / z)] / a)`` over
    z > 0. It lies between the CVaR and the worst loss, and every scenario counts in it.

    Parameters
    ----------
    confidence, return_period : number or Param
        Exactly one.
    *index_sets, positions, profits, losses, limit, probabilities, offset, name, doc
        As for :class:`CVaRConstraint`.

    Raises
    ------
    InputError
        As :class:`CVaRConstraint` does.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import EVaRConstraint, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = EVaRConstraint(
    ...     positions=[m.x], losses=[[-1], [0], [1], [2]], confidence=0.5, limit=3
    ... )
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> round(solve(m).objective, 3), round(m.risk.risk(), 3)
    (1.76, 3.0)
    """

    _ComponentDataClass = EVaRConstraintData

    def __init__(
        self,
        *index_sets: Any,
        positions: Any = None,
        profits: Any = None,
        losses: Any = None,
        confidence: Any = None,
        return_period: Any = None,
        limit: Any = None,
        probabilities: Any = None,
        offset: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(*index_sets, **keywords_in(locals()))

    def _measure(self, **keywords: Any) -> MeasureKeywords:
        return EVaRKeywords(keywords)
