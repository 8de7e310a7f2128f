"""The public :func:`hurdle_prices`."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._analysis.prices.priced_model import members_of, read_for_pricing
from pyomo_cvarcut._blocks.base import active_blocks
from pyomo_cvarcut._data.alignment import as_index, unused_label

TOTAL = "total"


def hurdle_prices(model: Any, positions: Any) -> pd.DataFrame:
    """What the limits charge for one more unit of each position, by the last solve.

    More of a position pays only if it earns more than that. The charge counts
    offsets and limits that depend on the position, and the price of a block's ``body``.
    Variables that equalities define in terms of the positions move with them. All
    others stay as they are. Where the duals are not unique, a position at a bound gets
    those that charge it most, which is what a little more of it costs.

    Parameters
    ----------
    model : ConcreteModel
    positions : Var
        Its members may be held or not, and fixed or not.

    Returns
    -------
    DataFrame
        By the index of ``positions``, with a column for each active block and their
        sum in ``total``. It is in the objective's units, and positive is a cost.

    Raises
    ------
    InputError
        If the model has changed since it was solved, or that found no point.

    Examples
    --------
    Two treaties, each of which loses 10 in a year of its own:

    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, hurdle_prices, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(["a", "b"], bounds=(0, None))
    >>> years = [[10, 0], [0, 10]] + 98 * [[0, 0]]
    >>> m.tail = CVaRConstraint(
    ...     positions=m.x, losses=years, return_period=100, limit=10
    ... )
    >>> m.margin = pyo.Objective(expr=3 * m.x["a"] + m.x["b"], sense=pyo.maximize)
    >>> _ = solve(m)
    >>> hurdle_prices(m, m.x).round(6)
       tail  total
    a   3.0    3.0
    b   1.0    1.0
    """
    members, blocks = members_of(model, positions), active_blocks(model)
    charges = {id(block): np.zeros(len(members)) for block in blocks}
    if blocks and members:
        with read_for_pricing(model, members) as priced:
            costs = priced.costs()
            by_limit = costs.charges()
        # An offset may hold the norm.
        if priced.translation.arrays.has_rewritten_sides:
            by_limit[:, costs.is_at_tip] = np.nan
        # A block with both a body and a limit is listed twice.
        for state, own in zip(priced.translation.states, by_limit, strict=True):
            if id(state.block) in charges:
                charges[id(state.block)][priced.is_used] += own
                charges[id(state.block)][priced.is_unknown] = np.nan
    names = [block.name for block in blocks]
    names = [unused_label(name, names) if name == TOTAL else name for name in names]
    columns = dict(zip(names, charges.values(), strict=True))
    table = pd.DataFrame(columns, as_index(members), dtype=float)
    table[TOTAL] = table.sum(axis=1, skipna=False)
    return table
