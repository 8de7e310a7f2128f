"""The ``CVaRConstraint`` block.

For losses ``L x`` with probabilities p and a tail of probability a::

    CVaR(x) = max { w' L x :  0 <= w <= p / a,  sum(w) = 1 }

Each such w gives a cut, and the most violated one weights the worst losses.
"""

from typing import TYPE_CHECKING, Any

import pandas as pd
from pyomo.core.base.component import ModelComponentFactory

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._blocks.arguments.keywords import (
    LEVELS,
    MeasureKeywords,
    ScenarioData,
)
from pyomo_cvarcut._blocks.arguments.set_order import require_order
from pyomo_cvarcut._blocks.base import (
    RiskConstraint,
    RiskConstraintData,
    block_kind,
    keywords_in,
    report_on,
)
from pyomo_cvarcut._data.alignment import Pairing
from pyomo_cvarcut._data.containers.vectors import plain_vector
from pyomo_cvarcut._risk.levels import make_cvar
from pyomo_cvarcut._risk.measure import Measure


class CVaRKeywords(MeasureKeywords):
    @classmethod
    def read(cls, keywords: dict[str, Any]) -> "CVaRKeywords":
        require_order(keywords["spectrum"], "the ranks of the losses")
        pairings = dict.fromkeys(LEVELS, Pairing.by_label) | {
            "spectrum": Pairing.by_place
        }
        return cls({n: plain_vector(keywords[n], n, pairings[n]) for n in LEVELS})

    def build(
        self, data: ScenarioData, probabilities: Vector, **numbers: Any
    ) -> Measure:
        return make_cvar(data.size, **numbers)

    def for_other_scenarios(self, count: int, **numbers: Any) -> MeasureKeywords:
        if numbers["spectrum"] is None:
            return self
        mix = make_cvar(count, **numbers)
        periods = dict(
            zip((1 / mix.levels).tolist(), mix.weights.tolist(), strict=True)
        )
        return type(self)(dict.fromkeys(LEVELS) | {"return_period": periods})


class CVaRConstraintData(RiskConstraintData):
    """One CVaR limit. See :class:`CVaRConstraint`."""

    _risk_name = "CVaR"

    cvar = RiskConstraintData.risk

    def value_at_risk(self) -> float:
        """The least loss that is exceeded with at most the tail's probability.

        Returns
        -------
        float
            For a mix or a spectrum, the weighted mean of each level's value-at-risk. So
            its weights are normalised, where those of :meth:`cvar` are not.

        Raises
        ------
        InputError
            If a variable has no value.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize=1)
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 1]], confidence=0.5, limit=3
        ... )
        >>> m.risk.value_at_risk()
        2.0
        """
        return report_on(self).value_at_risk()

    def tail(self) -> pd.DataFrame:
        """The scenarios that make up :meth:`cvar`, worst first.

        Ties are weighted as in :meth:`contributions`.

        Returns
        -------
        DataFrame
            With the columns ``loss``, ``probability`` and ``weight``.
            ``loss @ weight`` is the risk.

        Raises
        ------
        InputError
            If a variable has no value.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize=1)
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 1]], confidence=0.5, limit=3
        ... )
        >>> m.risk.tail()
           loss  probability  weight
        1   4.0          0.5     1.0
        """
        return report_on(self).weighted_scenarios()


if TYPE_CHECKING:  # As for RiskConstraint.
    Members = CVaRConstraintData
else:
    Members = object


@ModelComponentFactory.register("A limit on conditional value-at-risk.")
@block_kind
class CVaRConstraint(RiskConstraint, Members):
    """A limit on the conditional value-at-risk of a loss, or of a function of it.

    Solve a model that has one with :func:`solve` or ``SolverFactory("cvarcut")``.
    On an indexed block or an AbstractModel, each keyword may be a rule or a dict by
    index. Labelled data is matched by label. Risk is a loss: positive is bad.

    Parameters
    ----------
    *index_sets
        As for any Pyomo component.
    positions : indexed Var, or sequence or mapping of linear expressions, optional
        One for each column of the matrix.
    profits, losses : matrix of shape (scenarios, positions)
        Exactly one. An array, memory map or SciPy sparse matrix; a table of pandas,
        polars, Arrow, xarray or Dask; a :class:`FactorScenarios`; or a view of a
        :class:`LossTable`. It is read in place. Without ``positions``: an indexed
        Expression or Var, or a sequence or mapping of expressions, one for each
        scenario. Those must be linear, or convex as losses.
    confidence, return_period, spectrum
        Exactly one. The first two take a number, or ``{level: weight}`` for a mix.
        ``spectrum`` is the non-negative, non-increasing weights on the losses sorted
        worst first, padded with zeros.
    function : callable, optional
        It is called once, with a Pyomo term that stands for a scenario's loss, offset
        included. It returns a convex expression of that, which may hold Params. The
        measure is taken of the result, and every scenario is kept within its domain.
    limit : number, Param, Var, or linear or concave expression, optional
        It may be left out if ``body`` is used.
    probabilities : array, Series, dict or Param of shape (scenarios,), optional
        By default scenarios are equally likely.
    offset : number, expression, or one number per scenario, optional
        Added to each scenario's profit or loss, whichever the matrix holds. As a loss,
        an expression must be linear or convex. Each scenario's number may have the same
        expression added to it.
    name, doc : str, optional
        As for any Pyomo component.

    Attributes
    ----------
    cuts : ConstraintList
        The cuts that bound the last solve, and those that ``separate()`` added since.
        Clearing it makes the next solve start cold.
    limit
        The limit as given.
    body
        The risk as a term, for the objective or for a constraint.

    Raises
    ------
    InputError
        When the block is built, if a keyword is missing, a number is out of range or
        not finite, or shapes or labels disagree. The model is left without the block.

    Examples
    --------
    Hold as much as possible while the worse of two scenarios loses at most 3:

    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(["a", "b"], bounds=(0, 1))
    >>> m.risk = CVaRConstraint(
    ...     positions=m.x, losses=[[1, 1], [4, 1]], confidence=0.5, limit=3
    ... )
    >>> m.size = pyo.Objective(expr=m.x["a"] + m.x["b"], sense=pyo.maximize)
    >>> round(solve(m).objective, 6), round(m.risk.cvar(), 6)
    (1.5, 3.0)
    """

    _ComponentDataClass = CVaRConstraintData

    def __init__(
        self,
        *index_sets: Any,
        positions: Any = None,
        profits: Any = None,
        losses: Any = None,
        confidence: Any = None,
        return_period: Any = None,
        spectrum: Any = None,
        function: Any = None,
        limit: Any = None,
        probabilities: Any = None,
        offset: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(*index_sets, **keywords_in(locals()))

    def _measure(self, **keywords: Any) -> MeasureKeywords:
        return CVaRKeywords.read(keywords)
