"""Finds the worst scenarios without sorting all of them."""

import itertools

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._risk.probabilities import is_uniform


def worst_between(losses: Vector, steps: list[int]) -> Indices:
    """The worst scenarios, ordered only so that each step's come before the rest."""
    order = np.argpartition(losses, -steps[-1])[-steps[-1] :]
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
            order = np.argpartition(losses, total - count)[total - count :]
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
        count *= 2
