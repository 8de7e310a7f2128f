"""Finds the worst scenarios without sorting all of them."""

import itertools

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._risk.probabilities import is_uniform

#: Below this many values, ties cost a selection little.
FEW_VALUES = 1500
SAMPLE_SIZE = 500
#: Even steps could all fall on the same period of many paths. Golden ones cannot.
_SCATTERED = np.sort(np.arange(SAMPLE_SIZE) * (5**0.5 - 1) / 2 % 1)


def largest(values: Vector, count: int) -> Indices:
    """The places of the ``count`` largest values, in no order.

    NumPy's selection is twenty times slower where most values tie. Sorting a sample
    gives a threshold, and only what lies above that is left to select from.
    """
    total = len(values)
    if total < FEW_VALUES or count >= total:
        return np.argpartition(values, total - count)[total - count :]
    sample = np.sort(values[(_SCATTERED * total).astype(np.intp)])
    expected = count * SAMPLE_SIZE / total
    if 5 * count > total and (sample[1:] > sample[:-1]).all():  # No ties to fear.
        return np.argpartition(values, -count)[-count:]
    threshold = sample[-min(len(sample), int(expected + 3 * expected**0.5) + 3)]
    above = np.flatnonzero(values > threshold)
    if len(above) >= count:
        return above[np.argpartition(values[above], -count)[-count:]]
    ties = np.flatnonzero(values == threshold)[: count - len(above)]
    if len(above) + len(ties) < count:  # The sample was not typical.
        return np.argpartition(values, -count)[-count:]
    return np.append(above, ties)


def worst_between(losses: Vector, steps: list[int]) -> Indices:
    """The worst scenarios, ordered only so that each step's come before the rest."""
    order = largest(losses, steps[-1])
    for count, step in itertools.pairwise(reversed(steps)):
        order[-count:] = order[-count:][np.argpartition(losses[order[-count:]], -step)]
    return order[::-1].copy()


def worst_first(
    losses: Vector, probabilities: Vector, mass: float, spare: int = 1
) -> tuple[Indices, Vector]:
    """The worst scenarios in order, and their cumulative probability.

    They reach ``mass`` with ``spare`` scenarios to spare, if there are that many.
    Scenarios that cannot happen are left out.
    """
    total = len(losses)
    typical = probabilities[0] if is_uniform(probabilities) else probabilities.mean()
    count = int(mass / typical) + spare + 2
    while True:
        if count < total:
            order = largest(losses, count)
            order = order[np.argsort(losses[order])[::-1]]
        else:
            order = np.argsort(losses)[::-1]
        chances = probabilities[order]
        if not chances.all():
            order, chances = order[chances > 0], chances[chances > 0]
        cumulative = np.cumsum(chances)
        end = int(np.searchsorted(cumulative, mass)) + 1 + spare
        if end <= len(order) or count >= total:
            return order[:end], cumulative[:end]
        count *= 4
