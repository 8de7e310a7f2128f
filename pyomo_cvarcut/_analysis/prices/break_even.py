"""The public :func:`break_even`.

A price changes the column of its position: what a unit costs, and what it uses of each
row. Reading the model at other prices shows by how much. The cost of a little more is
then the largest of some linear functions of that column, one for each optimal dual, and
Newton's method finds the price at which it is 0.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut._analysis.prices.priced_model import members_of, read_for_pricing
from pyomo_cvarcut._analysis.prices.quotes import ColumnChanges, Quotes
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._errors import InputError, show, some

MOST_STEPS = 50
#: It ends at a step below this share of the price.
ACCURACY = 1e-7


def break_even(model: Any, positions: Any, prices: Any) -> pd.Series:
    """The price at which a little more of each position would just break even.

    There it neither raises nor lowers the last solve's objective. The price may enter
    the objective, constraints, and a block's offset, limit or positions. To price a
    position that is on offer, fix it at 0 before the solve. Its price in the model is
    then only a placeholder.

    Parameters
    ----------
    model : ConcreteModel
    positions : Var
    prices : Param
        A mutable one, with the index of ``positions``. Each price multiplies its
        position, or a variable or term that follows from that alone.

    Returns
    -------
    Series
        By the index of ``positions``. One that lies between its bounds has the price
        that it has now. It is infinite if a constraint leaves no room for more. It is
        NaN if no price would break even, if the position has no scenarios, or if it is
        at a bound and in a norm that is 0.

    Raises
    ------
    InputError
        If the last solve left no prices, if ``prices`` is not mutable or not in use, or
        if a price multiplies a variable that does not follow from its position.

    Examples
    --------
    The treaty on offer expects to lose 0.1, and would displace one that earns 3:

    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, break_even, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(["held", "offered"], bounds=(0, None))
    >>> m.premium = pyo.Param(m.x.index_set(), initialize=3.1, mutable=True)
    >>> years = [[10, 5], [0, 5]] + 98 * [[0, 0]]
    >>> m.tail = CVaRConstraint(
    ...     positions=m.x, losses=years, return_period=100, limit=10
    ... )
    >>> margin = sum((m.premium[i] - 0.1) * m.x[i] for i in m.x)
    >>> m.margin = pyo.Objective(expr=margin, sense=pyo.maximize)
    >>> m.x["offered"].fix(0)
    >>> _ = solve(m)
    >>> break_even(m, m.x, m.premium).round(6).to_dict()
    {'held': 3.1, 'offered': 1.6}
    """
    members = members_of(model, positions)
    params = _params(model, prices, list(members))
    found = np.full(len(params), np.nan)
    with read_for_pricing(model, members) as priced:
        used = np.flatnonzero(priced.is_used)
        quotes = Quotes(priced, [params[i] for i in used])
        if len(used) and not quotes.is_used.any():
            raise InputError(
                f"{prices.name} multiplies no position in the model. Write the Param "
                "itself in the expressions, and not its value."
            )
        found[used] = np.where(quotes.is_used, quotes.given, np.nan)
        for group in quotes.groups(quotes.is_used & ~quotes.costs.is_free):
            found[used[group]] = _roots(quotes, group)[group]
        found[priced.is_unknown] = found[used[quotes.costs.is_at_tip]] = np.nan
    return pd.Series(found, priced.labels, name="break-even")


def _params(model: Any, prices: Any, indices: list[Any]) -> list[Any]:
    owner = getattr(prices, "ctype", None) is pyo.Param and prices.parent_component()
    if owner is False or not owner.mutable:
        raise InputError(
            f"prices is {show(prices)[:60]}; expected a Param with mutable=True, which "
            "the model's expressions use."
        )
    if prices.model() is not model.model():
        raise InputError(f"{prices.name} is not a Param of this model.")
    if not prices.is_indexed() and len(indices) == 1:
        params = [prices]
    elif missing := [index for index in indices if index not in owner.index_set()]:
        raise InputError(
            f"{prices.name} has no price for {some(missing)}. Give it the index of the "
            "positions."
        )
    else:
        params = list(map(owner._data.get, indices))  # It would make any that it lacks.
    return params


def _roots(quotes: Quotes, is_open: Mask) -> Vector:
    """Each step takes the cost as linear in the price, at the duals of the last."""
    costs, prices = quotes.costs, quotes.given
    change_at = ColumnChanges(quotes, is_open)
    found, is_open = np.full(len(prices), np.nan), is_open.copy()
    earlier, before = quotes.probe, change_at(quotes.probe)
    for _ in range(MOST_STEPS):
        now = change_at(prices)
        cost, duals = costs.costs(*now, is_open)
        moved = now[0] - before[0], now[1] - before[1]
        with np.errstate(all="ignore"):
            steps = -cost / costs.priced(*moved, duals) * (prices - earlier)
        is_open &= np.isfinite(steps)
        is_blocked = costs.is_blocked(moved[1], duals)
        sizes = abs(prices) + (change_at.is_linear * abs(prices - quotes.given))
        is_done = is_open & (is_blocked | (abs(steps) <= ACCURACY * sizes))
        roots = np.where(is_blocked, np.copysign(np.inf, steps), prices + steps)
        found[is_done] = roots[is_done]
        if not (is_open := is_open & ~is_done).any():
            break
        earlier, before = prices, now
        prices = np.where(is_open, change_at.towards(prices, steps), quotes.given)
    return found
