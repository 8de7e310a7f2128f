"""The ``DominanceConstraint`` block."""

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
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._risk.dominance import Dominance
from pyomo_cvarcut._risk.measure import Measure
from pyomo_cvarcut._risk.probabilities import scenario_vector


class DominanceKeywords(MeasureKeywords):
    by_scenario = signed = ("benchmark",)
    is_a_loss = False

    def build(
        self, data: ScenarioData, probabilities: Vector, **numbers: Any
    ) -> Measure:
        if (given := data.given["benchmark"]) is None:
            raise InputError("Give a benchmark: an outcome for each scenario.")
        outcomes = scenario_vector(given, "benchmark", data.labels, data.size)
        return Dominance.over(data.sign * outcomes, probabilities)


class DominanceConstraintData(RiskConstraintData):
    """One demand for dominance. See :class:`DominanceConstraint`."""

    _risk_name = "Excess CVaR"


@ModelComponentFactory.register("Second-order stochastic dominance over a benchmark.")
@block_kind
class DominanceConstraint(RiskConstraint):
    """A limit on how far a loss's CVaR exceeds a benchmark's, at every level.

    With the default limit of 0 this is second-order stochastic dominance: nobody who
    is averse to risk would prefer the benchmark.

    Parameters
    ----------
    benchmark : array, Series, dict or Param of shape (scenarios,)
        Its outcome in each scenario, with the sign of the matrix.
    limit : number, Param, Var, or linear or concave expression, default 0
        A negative one demands that margin at every level.
    *index_sets, positions, profits, losses, probabilities, offset, name, doc
        As for :class:`CVaRConstraint`.

    Raises
    ------
    InputError
        As :class:`CVaRConstraint` does.

    Examples
    --------
    The benchmark never loses more than 2, so the position may not either:

    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import DominanceConstraint, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.beats = DominanceConstraint(
    ...     positions=[m.x], profits=[[-1], [3]], benchmark=[1, -2]
    ... )
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> round(solve(m).objective, 6)
    2.0
    """

    _ComponentDataClass = DominanceConstraintData

    def __init__(
        self,
        *index_sets: Any,
        positions: Any = None,
        profits: Any = None,
        losses: Any = None,
        benchmark: Any = None,
        limit: Any = 0,
        probabilities: Any = None,
        offset: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(*index_sets, **keywords_in(locals()))

    def _measure(self, **keywords: Any) -> MeasureKeywords:
        return DominanceKeywords(keywords)
