"""What a position saves where a limit lets some of its tied scenarios go.

Capped layers make many years lose the same, whatever the shares. If those years are at
a limit on value-at-risk, not all of them fit into its tail, and part of the tail is
left over. A little of a new position then exempts the years in which it loses most.
"""

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._risk.evar import EVaR
from pyomo_cvarcut._risk.quantile import VaR
from pyomo_cvarcut._sensitivity.limit_rows import LimitRows


def savings(
    rows: LimitRows,
    measure: EVaR | VaR,
    chances: Vector,
    exempt: float,
    keys: Vector,
    losses: Vector,
) -> Vector:
    """By how much less than its loss each position counts, in each of the rows.

    ``exempt`` is the probability that is above the limit already. Rows with the same
    key tie whatever the shares.
    """
    assert rows.scenarios is not None
    scenarios, owners = np.unique(rows.scenarios, return_inverse=True)
    chances, saved = chances[scenarios], np.zeros(losses.shape)
    members = [e for e in pd.Series(keys).groupby(keys).indices.values() if len(e) > 1]
    if not members:
        return saved
    # A group without a price may get one from other duals, so it takes what is left.
    prices = np.array([rows.duals[group].sum() for group in members])
    prices += 1e-6 * (prices.max() or 1.0)
    places = np.concatenate(members)
    varies = np.any([np.ptp(losses[group], axis=0) > 0 for group in members], axis=0)
    for j in np.flatnonzero(varies):
        tied = [(losses[group, j], owners[group]) for group in members]
        if isinstance(measure, VaR):
            tops = _tops(tied, prices, chances, measure.allowance - exempt)
            counted = [
                np.where(x > top, x.min(), x)
                for (x, _), top in zip(tied, tops, strict=True)
            ]
        else:
            counted = [
                _entropic(x, chances[own], measure.level / chances.sum())
                for x, own in tied
            ]
        saved[places, j] = losses[places, j] - np.concatenate(counted)
    return saved


def _entropic(losses: Vector, chances: Vector, level: float) -> Vector:
    """An EVaR that is the worst loss moves by the EVaR of the moves of those losses."""
    risk = EVaR(min(level, 1.0)).support(losses, chances / chances.sum()).risk
    return np.minimum(losses, risk)


def _tops(
    tied: list[tuple[Vector, Indices]], prices: Vector, chances: Vector, room: float
) -> list[float]:
    """The largest loss to leave in each group, for the least cost within the room.

    That is a knapsack with a choice for each group. Only the choices are kept that no
    other beats in both probability and cost.
    """
    masses, costs, choices = np.zeros(1), np.zeros(1), np.zeros((1, 0))
    for (losses, owners), price in zip(tied, prices, strict=True):
        order = np.argsort(-losses)
        above = np.append(0.0, np.cumsum(chances[owners[order]]))[:-1]
        is_step = (np.diff(losses[order], prepend=np.inf) < 0) & (above <= room)
        is_step[0] = True
        tops, count = losses[order][is_step], np.count_nonzero(is_step)
        masses = np.add.outer(masses, above[is_step]).ravel()
        costs = np.add.outer(costs, price * tops).ravel()
        kept = np.flatnonzero(masses <= max(room, 0.0))
        kept = kept[np.argsort(masses[kept])]
        kept = kept[np.diff(np.minimum.accumulate(costs[kept]), prepend=np.inf) < 0]
        masses, costs = masses[kept], costs[kept]
        choices = np.column_stack([choices[kept // count], tops[kept % count]])
    return list(choices[-1])
