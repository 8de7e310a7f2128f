"""Finds the straight line that most points of a group are on, for many groups."""

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector

#: A point may be off its line by this share of the spread, as after sums in float32.
TOLERANCE = 1e-4
#: So many lines are tried for each group, each through two of its points.
TRIES = 24


def line_slopes(groups: Indices, x: Vector, y: Vector, noise: Vector) -> Vector:
    """For each point, the slope of a line that it and most of its group are on, or 0.

    This is random sample consensus. The two points that make a line, and any with the
    same x up to its ``noise``, are no evidence for it.
    """
    slopes, random = np.zeros(len(x)), np.random.default_rng(0)
    order = np.flatnonzero(np.bincount(groups)[groups] > 2)
    if not len(order):
        return slopes
    order = order[np.argsort(groups[order], kind="stable")]
    x, y, noise = x[order] - np.median(x[order]), y[order], noise[order]
    _, groups, sizes = np.unique(groups[order], return_inverse=True, return_counts=True)
    starts = np.cumsum(sizes) - sizes
    allowed, most = TOLERANCE * (abs(x) + np.median(abs(x))), np.zeros(len(sizes))
    for _ in range(TRIES):
        one = random.integers(sizes)
        other = (one + random.integers(1, sizes)) % sizes
        one, other = (starts + one)[groups], (starts + other)[groups]
        is_apart = [abs(x - x[end]) > noise + noise[end] for end in (one, other)]
        run = np.where(is_apart[0][other], x[other] - x[one], np.inf)
        slope = (y[other] - y[one]) / run
        is_on = abs(y - y[one] - slope * (x - x[one])) < abs(slope) * allowed
        is_witness = is_apart[0] & is_apart[1]
        count = np.bincount(groups, is_on & is_witness)
        is_best = (count > most) & (2 * count >= np.bincount(groups, is_witness))
        most[is_best] = count[is_best]
        slopes[order] = np.where(is_best[groups], slope * is_on, slopes[order])
    return slopes
