"""The public :func:`summary`."""

from typing import Any

import pandas as pd

from pyomo_cvarcut._blocks.base import active_blocks
from pyomo_cvarcut._blocks.reports.overview import overview
from pyomo_cvarcut._expressions.components import check_model


def summary(model: Any) -> pd.DataFrame:
    """How each of a model's limits stands, at the variables' current values.

    Parameters
    ----------
    model : ConcreteModel

    Returns
    -------
    DataFrame
        A row for each active block, by name, with its ``risk``, its ``limit``, the
        ``headroom`` between them, and its ``shadow_price`` from the last solve. Where a
        block has no limit or no price, those are NaN.

    Raises
    ------
    InputError
        If a variable has no value.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, solve, summary
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.tail = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
    >>> m.mean = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0, limit=4)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> _ = solve(m)
    >>> summary(m)  # doctest: +NORMALIZE_WHITESPACE
          risk  limit  headroom  shadow_price
    name
    tail   6.0    6.0       0.0           0.5
    mean   1.5    4.0       2.5           0.0
    """
    check_model(model)
    return overview(active_blocks(model), needs_values=True)
