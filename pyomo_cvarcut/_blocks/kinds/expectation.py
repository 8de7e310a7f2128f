"""The ``ExpectationConstraint`` block."""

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
from pyomo_cvarcut._risk.cvar import Mean
from pyomo_cvarcut._risk.measure import Measure


class ExpectationKeywords(MeasureKeywords):
    def build(
        self, data: ScenarioData, probabilities: Vector, **numbers: Any
    ) -> Measure:
        return Mean()


class ExpectationConstraintData(RiskConstraintData):
    """One limit on a mean. See :class:`ExpectationConstraint`."""

    _risk_name = "Mean"


@ModelComponentFactory.register("A limit on the mean of a convex function of a loss.")
@block_kind
class ExpectationConstraint(RiskConstraint):
    """A limit on the mean of a loss, or of a convex function of it.

    That covers the shortfall below a target, the semivariance, the mean absolute
    deviation and, with its sign turned, any expected utility.

    Parameters
    ----------
    function : callable, optional
        As for :class:`CVaRConstraint`.
    *index_sets, positions, profits, losses, limit, probabilities, offset, name, doc
        As for :class:`CVaRConstraint`.

    Raises
    ------
    InputError
        As :class:`CVaRConstraint` does.

    Examples
    --------
    One of two scenarios loses 2 for each unit, so the semivariance is ``2 * x**2``:

    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import ExpectationConstraint, maximum, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.downside = ExpectationConstraint(
    ...     positions=[m.x],
    ...     profits=[[5], [-2]],
    ...     function=lambda loss: maximum(loss, 0) ** 2,
    ...     limit=18,
    ... )
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> round(solve(m).objective, 4), round(m.downside.risk(), 3)
    (3.0, 18.0)
    """

    _ComponentDataClass = ExpectationConstraintData

    def __init__(
        self,
        *index_sets: Any,
        positions: Any = None,
        profits: Any = None,
        losses: Any = None,
        function: Any = None,
        limit: Any = None,
        probabilities: Any = None,
        offset: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(*index_sets, **keywords_in(locals()))

    def _measure(self, **keywords: Any) -> MeasureKeywords:
        return ExpectationKeywords(keywords)
