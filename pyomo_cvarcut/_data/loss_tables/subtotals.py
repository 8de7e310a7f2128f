"""Finds rows that are the total of other rows, and so would count twice."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Mask, Vector, sum_by
from pyomo_cvarcut._data.files.names import TOTAL

#: Labels such as "Total", "All" and "Japan total".
_SAYS_TOTAL = re.compile(
    rf"(.*[\W_])?({TOTAL})\W*|\W?(all|alle|tous|todos)\W?", re.IGNORECASE
)
#: Labels such as "Total US" or none at all, which a real part might have too.
_HAS_TOTAL = re.compile(
    rf"(?<![^\W_])({TOTAL}|alle?|tous|todos|overall|combined|aggregate|worldwide)(?![^\W_])"
    "|^(portfolio|book|group|whole account|)$|^(sub)?total(?-i:[A-Z])",
    re.IGNORECASE,
)
#: A total differs from the sum of its parts by at most this share, through rounding.
_ROUNDING = 1e-3
#: To be the sum of parts in so many different proportions is no chance.
_MIXES_TO_BE_SURE = 3


class Total(NamedTuple):
    """The place of a label that looks like one."""

    place: int
    #: Whether both its name and its losses show that it sums all other labels.
    is_certain: bool


def find_totals(
    loss: Vector, kind: Indices, labels: Sequence[Any], key: Indices
) -> Iterator[Total]:
    """``kind`` is each row's place among the labels. A total sums rows of one key."""
    sums = sum_by(kind, loss, len(labels))
    is_half = (abs(2 * sums - sums.sum()) <= _ROUNDING * abs(sums)) & (sums != 0)
    worded = [i for i, label in enumerate(labels) if _matches(_HAS_TOTAL.search, label)]
    suspects = sorted({*worded, *np.flatnonzero(is_half).tolist()})
    if not suspects:
        return
    group = pd.factorize(key)[0]
    for place in suspects:
        is_own = kind == place
        own, rest = (sum_by(group, loss * rows) for rows in (is_own, ~is_own))
        is_sum = abs(own - rest).sum() <= _ROUNDING * abs(own).sum()
        mixes = _count_mixes(loss * ~is_own, kind, group) if is_sum else 0
        if _matches(_SAYS_TOTAL.fullmatch, labels[place]):
            if ((own != 0) & (rest != 0)).any():
                yield Total(place, is_sum)
        elif place in worded:
            if _is_between(loss, is_own, group, own, rest):
                yield Total(place, mixes > 0)
        elif mixes >= _MIXES_TO_BE_SURE:  # Shares of one book have only one mix.
            yield Total(place, False)


def may_have_totals(labels: Sequence[str]) -> bool:
    """Whether any has a word for one."""
    return any(map(_HAS_TOTAL.search, labels))


def _matches(test: Any, label: Any) -> bool:
    parts = label if isinstance(label, tuple) else [label]
    return any(isinstance(part, str) and test(part) for part in parts)


def _count_mixes(loss: Vector, kind: Indices, group: Indices) -> int:
    """How many different shares the largest part has, where it is one of several."""
    is_largest = kind == abs(sum_by(kind, loss)).argmax()
    largest, sums = sum_by(group, loss * is_largest), sum_by(group, loss)
    shares = (largest[sums != 0] / sums[sums != 0]).round(2)
    return len(np.unique(shares[(shares > 0) & (shares < 1)]))


def _is_between(
    loss: Vector, is_own: Mask, group: Indices, own: Vector, rest: Vector
) -> bool:
    """Whether, as a subtotal, it always lies between another label and their sum."""
    most = (1 + _ROUNDING) * own
    has_smaller = np.bincount(group, ~is_own & (loss <= most[group])) > 0
    fits = has_smaller & (own <= (1 + _ROUNDING) * rest)
    return bool(own.any() and fits[own != 0].all())
