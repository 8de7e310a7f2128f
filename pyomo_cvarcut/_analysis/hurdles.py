"""The public :func:`hurdle_prices`.

A limit's term in the Lagrangian is its multiplier times ``risk - limit``, where the
risk weighs the scenarios as the duals did. A hurdle price is a slope of that term.
"""

from collections import defaultdict, deque
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cvarcut._component.base import RiskConstraintData, active_blocks, state_of
from pyomo_cvarcut._component.expressions import variables_by_id, variables_in
from pyomo_cvarcut._component.guard import Guard
from pyomo_cvarcut._component.linear import dot
from pyomo_cvarcut._component.slopes import Slopes, rising_slopes, smooth_slopes
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._scenarios.labels import as_index, unused_label
from pyomo_cvarcut._solving.translate.components import active_constraints, check_model

TOTAL = "total"


def hurdle_prices(model: Any, positions: Any) -> pd.DataFrame:
    """What the limits charge for one more unit of each position, by the last solve.

    More of a position pays only if it earns more than that. The charge counts
    offsets and limits that depend on the position, and the price of a block's ``body``.
    Variables that equalities define in terms of the positions move with them. All
    others stay as they are.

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
        If the last solve gave no duals, as with integers. The message says why.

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
    check_model(model)
    if getattr(positions, "ctype", None) is not pyo.Var:
        raise InputError(f"positions is {show(positions)}; expected a Var.")
    if positions.model() is not model.model():
        raise InputError(f"{positions.name} is not a variable of this model.")
    is_component = hasattr(positions, "items")
    members = (
        dict(positions.items()) if is_component else {positions.index(): positions}
    )
    moved = [id(variable) for variable in members.values()]
    blocks = active_blocks(model)
    slopes = [rising_slopes(_charge(block)) for block in blocks]
    if any(each.keys() - moved for each in slopes):
        for defined, of_row in reversed(_definitions(model, moved)):
            for each in slopes:
                _pass_on(each, defined, of_row)
    names = [block.name for block in blocks]
    names = [unused_label(name, names) if name == TOTAL else name for name in names]
    columns = ([each.get(key, 0.0) + 0.0 for key in moved] for each in slopes)
    charges = dict(zip(names, columns, strict=True))
    table = pd.DataFrame(charges, as_index(members), dtype=float)
    for name, block in zip(names, blocks, strict=True):  # Their risk is not known.
        unknown = variables_by_id(*state_of(block).definition.without_column.values())
        table.loc[[key in unknown for key in moved], name] = np.nan
    table[TOTAL] = table.sum(axis=1, skipna=False)
    return table


def _charge(block: RiskConstraintData) -> Any:
    """The block's term in the Lagrangian, but for a constant."""
    state = state_of(block)
    definition = state.current()
    if isinstance(state.charges, str):
        raise InputError(f"{block.name} has no prices: {state.charges}.")
    limit = 0.0 if definition.limit is None else definition.limit
    return dot(state.charges, [*definition.terms, definition.shift, limit])


def _definitions(model: Any, moved: list[int]) -> list[tuple[int, Slopes]]:
    """Each variable that one equality defines by those before it, with its slopes."""
    rows = active_constraints(model)
    rows = [row for row in rows if type(row) is not Guard and row.equality]
    unknowns = [{id(v) for v in variables_in(row) if not v.fixed} for row in rows]
    rows_of = defaultdict(list)
    for place, keys in enumerate(unknowns):
        keys.difference_update(moved)
        for key in keys:
            rows_of[key].append(place)
    ready, found = deque(range(len(rows))), []
    while ready:
        if len(unknowns[place := ready.popleft()]) != 1:
            continue
        (defined,), slopes = unknowns[place], smooth_slopes(rows[place].body)
        if not slopes.get(defined):
            continue
        found.append((defined, slopes))
        for other in rows_of[defined]:
            unknowns[other].remove(defined)
            ready.append(other)
    return found


def _pass_on(slopes: Slopes, defined: int, of_row: Slopes) -> None:
    """By the chain rule, from a defined variable to the others in its equality."""
    if rate := slopes.get(defined, 0.0) / of_row[defined]:
        for key, slope in of_row.items():
            slopes[key] = slopes.get(key, 0.0) - rate * slope
