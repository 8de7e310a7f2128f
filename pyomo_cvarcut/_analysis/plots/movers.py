"""Which positions change most along a frontier."""

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector

#: Relative to the largest position, anything less is the solver's rounding.
NOISE = 1e-6
#: Changes that differ by less than this share look the same in a picture.
TIE = 0.01


def split_movers(values: Vector, top: int | None) -> tuple[Indices, Indices]:
    """The columns to name, largest holding first, and the others that are ever held.

    Each row is a point of the frontier, in order.
    """
    sizes = abs(values).max(axis=0, initial=0)
    noise = NOISE * sizes.max(initial=0)
    held = np.flatnonzero(sizes > noise)
    count = len(held[:top])
    if count in (0, len(held)):
        named = held[:count]
    elif len(moving := np.flatnonzero(np.ptp(values, axis=0) > noise)):
        named = moving[_most_changed(values[:, moving], min(count, len(moving)))]
    else:
        named = np.argsort(-sizes, kind="stable")[:count]
    order = np.argsort(-abs(values[:, named]).sum(axis=0), kind="stable")
    return named[order], np.setdiff1d(held, named)


def _most_changed(values: Vector, count: int) -> Indices:
    """Of those that tie for the last places, some from each stretch of the frontier.

    In a book of treaties, nearly all go from nothing to a full share.
    """
    changes = np.ptp(values, axis=0)
    least = np.sort(changes)[-count]
    is_tied = abs(changes - least) <= TIE * least
    clear, tied = np.flatnonzero((changes > least) & ~is_tied), np.flatnonzero(is_tied)
    steps = abs(np.diff(values[:, tied], axis=0))
    when = np.arange(len(steps)) @ steps / steps.sum(axis=0)
    stretches = np.array_split(
        tied[np.argsort(when, kind="stable")], count - len(clear)
    )
    return np.append(clear, [stretch[len(stretch) // 2] for stretch in stretches])
