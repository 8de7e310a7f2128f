"""The ``CDaRConstraint`` block."""

from typing import Any

import numpy as np
from pyomo.core.base.component import ModelComponentFactory

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._blocks.arguments.keywords import MeasureKeywords, ScenarioData
from pyomo_cvarcut._blocks.base import (
    RiskConstraint,
    RiskConstraintData,
    block_kind,
    keywords_in,
)
from pyomo_cvarcut._blocks.kinds.cvar import CVaRKeywords
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._risk.drawdown import Drawdown
from pyomo_cvarcut._risk.loss_maps import LossMap
from pyomo_cvarcut._risk.paths import check_time_order, number_paths
from pyomo_cvarcut._risk.probabilities import make_probabilities, uniform


class CDaRKeywords(CVaRKeywords):
    by_scenario = ("paths",)
    is_a_loss, is_sequential = False, True

    def arrange(self, data: ScenarioData) -> tuple[LossMap, Vector]:
        if data.table.starts is not None:
            raise InputError(
                "A drawdown adds up each period's whole loss, and occurrence() has "
                "only its largest event. Give aggregate()."
            )
        if data.table.probabilities is not None and np.ptp(data.table.probabilities):
            raise InputError(
                "The loss table's years have weights, but the periods of a path all "
                "happen. Read it without the weights, and give probabilities by path."
            )
        paths, names = number_paths(data.given["paths"], data.labels, data.size)
        drawdown = Drawdown(paths)
        check_time_order(data.labels, drawdown.previous, data.table.is_sorted)
        given, lengths = data.given["probabilities"], drawdown.lengths
        if given is None and not np.ptp(lengths):
            return drawdown, uniform(1 / data.size, data.size)
        try:
            chances = make_probabilities(given, names, len(names))
        except InputError as error:
            raise InputError(
                f"Here probabilities are by path, and there are {len(names):,}. {error}"
            ) from None
        return drawdown, (chances / lengths)[paths]


class CDaRConstraintData(RiskConstraintData):
    """One limit on conditional drawdown-at-risk. See :class:`CDaRConstraint`."""

    _risk_name = "CDaR"


@ModelComponentFactory.register("A limit on conditional drawdown-at-risk.")
@block_kind
class CDaRConstraint(RiskConstraint):
    """A limit on the CVaR of the drawdowns ``d[t] = max(0, d[t - 1] + loss[t])``.

    The rows are periods in time order, and drawdowns are not compounded. Confidence 0
    gives the average drawdown, and a tail of one row the maximum.

    Parameters
    ----------
    confidence, return_period, spectrum
        Exactly one, as for :class:`CVaRConstraint`.
    paths : array, Series or dict of shape (rows,), optional
        The label of each row's path. A drawdown restarts on each, and all are pooled.
    probabilities : array, Series, dict or Param of shape (paths,), optional
        By label, or in the order in which the paths first appear. A path's rows share
        its probability equally. By default paths are equally likely.
    offset : number, expression, or one number per row, optional
        Added to each period's profit or loss.
    *index_sets, positions, profits, losses, limit, name, doc
        As for :class:`CVaRConstraint`.

    Raises
    ------
    InputError
        As :class:`CVaRConstraint` does, and if rows have dates that are out of order.

    Examples
    --------
    The two losses in a row make a drawdown of 3 for each unit:

    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CDaRConstraint, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.fall = CDaRConstraint(
    ...     positions=[m.x], profits=[[1], [-1], [-2], [4]], confidence=0.75, limit=6
    ... )
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> round(solve(m).objective, 6), m.fall.scenario_losses().tolist()
    (2.0, [0.0, 2.0, 6.0, 0.0])
    """

    _ComponentDataClass = CDaRConstraintData

    def __init__(
        self,
        *index_sets: Any,
        positions: Any = None,
        profits: Any = None,
        losses: Any = None,
        confidence: Any = None,
        return_period: Any = None,
        spectrum: Any = None,
        paths: Any = None,
        limit: Any = None,
        probabilities: Any = None,
        offset: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(*index_sets, **keywords_in(locals()))

    def _measure(self, **keywords: Any) -> MeasureKeywords:
        return CDaRKeywords.read(keywords)
