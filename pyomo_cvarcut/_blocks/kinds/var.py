"""The ``VaRConstraint`` block."""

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
from pyomo_cvarcut._risk.levels import one_level
from pyomo_cvarcut._risk.measure import Measure
from pyomo_cvarcut._risk.quantile import VaR


class VaRKeywords(MeasureKeywords):
    def build(
        self, data: ScenarioData, probabilities: Vector, **numbers: Any
    ) -> Measure:
        return VaR(one_level(**numbers))


class VaRConstraintData(RiskConstraintData):
    """One limit on value-at-risk. See :class:`VaRConstraint`."""

    _risk_name = "VaR"


@ModelComponentFactory.register("A limit on value-at-risk.")
@block_kind
class VaRConstraint(RiskConstraint):
    """A limit on the least loss that is exceeded with at most the tail's probability.

    That is not convex. A solve keeps the limit on all scenarios, but mostly ends as
    ``locally_optimal``: with the best point that it found, and no proof. The limit says
    nothing of the losses beyond it, so put a :class:`CVaRConstraint` beside it.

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
    One scenario of the four may exceed the limit:

    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import VaRConstraint, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = VaRConstraint(
    ...     positions=[m.x], losses=[[0], [1], [2], [50]], confidence=0.75, limit=6
    ... )
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> round(solve(m).objective, 6), round(m.risk.risk(), 6)
    (3.0, 6.0)
    """

    _ComponentDataClass = VaRConstraintData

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
        return VaRKeywords(keywords)
