"""Risk measures on a vector of losses.

Every measure is held as a mix of CVaRs, ``sum_k weight_k CVaR(level_k)``, where a level
is the probability of the tail. That covers the general spectrum too: it steps down by
``weight_k / k`` after the k-th worst loss.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector, sum_by
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._scenarios.labels import Pairing, are_places, as_index, order_of
from pyomo_cvarcut._scenarios.tables import as_vector
from pyomo_cvarcut._scenarios.vectors import has_labels, plain_vector

#: A tail this close to a whole number of scenarios is that number: 1 - 0.9 is not 0.1.
LEVEL_ROUNDING = 1e-9
#: Losses that differ by less than this share of the tail's size count as tied.
TIE_ROUNDING = 1e-11
PROBABILITY_SUM_TOLERANCE = 1e-4
#: Up to this many levels, selecting for each is quicker than sorting the tail.
FEW_LEVELS = 4


class Tail(NamedTuple):
    """The scenarios that make up a risk, with their weights."""

    scenarios: Indices
    weights: Vector
    risk: float


@dataclass(frozen=True, eq=False)
class Measure:
    """A mix of CVaRs. Levels rise and weights are positive."""

    levels: Vector
    weights: Vector

    @property
    def total_weight(self) -> float:
        """By how much the risk rises when every loss rises by one."""
        return float(self.weights.sum())

    def coarsened(self, most: int) -> "Measure":
        """A like measure with at most this many levels."""
        # Groups of equal weight. A merged level keeps the weight on the worst losses.
        before = (np.cumsum(self.weights) - self.weights) / self.total_weight
        groups = np.unique((most * before).astype(int), return_inverse=True)[1]
        weights = sum_by(groups, self.weights)
        return Measure(weights / sum_by(groups, self.weights / self.levels), weights)

    def tail(self, losses: Vector, probabilities: Vector) -> Tail:
        """The risk, and weights on the worst losses that add up to it."""
        if is_uniform(probabilities) and len(self.levels) <= FEW_LEVELS:
            weights, steps = _uniform_weights(self, probabilities[0], len(losses))
            order = _worst_between(losses, steps)
        else:
            order, mass = worst_first(losses, probabilities, self.levels[-1])
            weights = self._weights_in_order(mass)
            order, weights = order[weights > 0], weights[weights > 0]
        return Tail(order, weights, float((weights * losses[order]).sum()))

    def shared_tail(self, losses: Vector, probabilities: Vector) -> Tail:
        """Like :meth:`tail`, but worst first, and ties share weight by probability."""
        tail = self.tail(losses, probabilities)
        gap = TIE_ROUNDING * np.average(abs(losses[tail.scenarios]), None, tail.weights)
        reach = losses[tail.scenarios].min() - gap
        order = np.flatnonzero((losses >= reach) & (probabilities > 0))
        order = order[np.argsort(-losses[order], kind="stable")]
        chances = probabilities[order]
        tie = np.concatenate([[0], np.cumsum(-np.diff(losses[order]) > gap)])
        weights = np.bincount(tie, self._weights_in_order(np.cumsum(chances)))
        weights = (weights / np.bincount(tie, chances))[tie] * chances
        return Tail(order[weights > 0], weights[weights > 0], tail.risk)

    def values_at_risk(self, losses: Vector, probabilities: Vector) -> Vector:
        """For each level, the least loss that is exceeded with at most that chance."""
        levels = self.levels * (1 + LEVEL_ROUNDING)
        order, mass = worst_first(losses, probabilities, levels[-1])
        ranks = np.minimum(np.searchsorted(mass, levels), len(order) - 1)
        return losses[order[ranks]]

    def _weights_in_order(self, mass: Vector) -> Vector:
        """Weights for sorted scenarios, given their cumulative probability."""
        ranks = np.searchsorted(mass, self.levels * (1 - LEVEL_ROUNDING))
        reached = mass[np.minimum(ranks, len(mass) - 1)]
        levels = np.where(
            reached <= self.levels * (1 + LEVEL_ROUNDING), reached, self.levels
        )
        slopes = np.cumsum((self.weights / levels)[::-1])[::-1]
        knots = np.concatenate([[0.0], levels])
        totals = np.concatenate([[0.0], np.cumsum(slopes * (levels - knots[:-1]))])
        weights = np.interp(mass, knots, totals)
        weights[1:] -= weights[:-1].copy()
        return weights


def is_uniform(probabilities: Vector) -> bool:
    """Equal probabilities are stored as one number, broadcast."""
    return probabilities.strides == (0,)


@lru_cache(maxsize=16)
def _uniform_weights(
    measure: Measure, chance: float, total: int
) -> tuple[Vector, list[int]]:
    """The weights by rank, and the ranks between which they stay the same."""
    count = min(total, int(measure.levels[-1] / chance) + 2)
    weights = measure._weights_in_order(chance * np.arange(1.0, count + 1))
    weights = weights[weights > 0]
    ends = np.floor(measure.levels / chance * (1 + LEVEL_ROUNDING)).astype(int)
    steps = np.unique(np.clip([*ends, *ends + 1], 1, len(weights)))
    return weights, steps.tolist()


def _worst_between(losses: Vector, steps: list[int]) -> Indices:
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


def make_measure(
    scenarios: int, *, confidence: Any, return_period: Any, spectrum: Any
) -> Measure:
    """The measure that exactly one of the three keywords describes."""
    if sum(v is not None for v in (confidence, return_period, spectrum)) != 1:
        raise InputError("Give exactly one of confidence, return_period and spectrum.")
    if spectrum is not None:
        spectrum = plain_vector(spectrum, "spectrum", Pairing.by_place)
        return _from_spectrum(as_vector(spectrum, "spectrum"), scenarios)
    name, given, to_level = (
        ("confidence", confidence, _confidence_level)
        if confidence is not None
        else ("return_period", return_period, _period_level)
    )
    mix: dict[float, float] = {}
    given = plain_vector(given, name)
    for key, weight in given.items() if has_labels(given) else [(given, 1.0)]:
        level = to_level(key)
        if not (_is_number(weight) and 0 <= weight < np.inf):
            raise InputError(
                f"{name} gives {show(key)} the weight {show(weight)}; expected a "
                "non-negative number."
            )
        if weight > 0:
            mix[level] = mix.get(level, 0.0) + float(weight)
    if not mix:
        raise InputError(f"{name} needs at least one level with a positive weight.")
    return Measure(np.array(sorted(mix)), np.array([mix[k] for k in sorted(mix)]))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _confidence_level(confidence: Any) -> float:
    if not (_is_number(confidence) and 0 <= confidence < 1):
        raise InputError(
            f"confidence is {show(confidence)}; expected a number from 0 up to but not "
            "including 1, such as 0.95, or a dict of such numbers and their weights."
        )
    return 1 - float(confidence)


def _period_level(period: Any) -> float:
    if not (_is_number(period) and 1 <= period < np.inf):
        raise InputError(
            f"return_period is {show(period)}; expected a finite number of at least 1, "
            "such as 100, or a dict of such numbers and their weights."
        )
    return 1 / float(period)


def _from_spectrum(spectrum: Vector, scenarios: int) -> Measure:
    expected = "expected non-negative, non-increasing weights, worst loss first."
    if len(spectrum) > scenarios:
        raise InputError(
            f"spectrum has {len(spectrum):,} weights; expected at most one for each of "
            f"the {scenarios:,} scenarios."
        )
    if spectrum.min() < 0 or not spectrum.any():
        fault = "has a negative weight" if spectrum.any() else "is all zero"
        raise InputError(f"spectrum {fault}; {expected}")
    steps = -np.diff(spectrum, append=0.0)
    rounding = 1e-14 * spectrum.max()
    for place in np.flatnonzero(steps < -rounding)[:1]:
        raise InputError(f"spectrum rises at position {place + 1}; {expected}")
    counts = np.flatnonzero(steps > rounding) + 1
    return Measure(counts / scenarios, steps[counts - 1] * counts)


def pairing_with(index: pd.Index | None) -> Pairing:
    """How a vector with labels is tied to scenarios that have this index."""
    return Pairing.by_place if index is None else Pairing.by_label


def scenario_vector(
    values: Any, name: str, index: pd.Index | None, scenarios: int
) -> Vector:
    """One number per scenario, matched by label where both sides have labels."""
    values = plain_vector(values, name, pairing_with(index))
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), as_index(values), dtype=object)
        if index is None and are_places(values.index, scenarios):
            index = pd.RangeIndex(scenarios)
    elif isinstance(values, pd.Series) and index is None:
        labels = values.index
        if are_places(labels, scenarios) and not labels.is_monotonic_increasing:
            raise InputError(
                f"The labels of {name} are the row numbers in another order, and the "
                "scenarios have no labels. Give .sort_index() to go by label, or "
                ".to_numpy() to go by place."
            )
    vector = as_vector(values, name)
    if isinstance(values, pd.Series) and index is not None:
        return vector[order_of(index, "scenarios", values.index, name)]
    if len(vector) != scenarios:
        raise InputError(
            f"{name} has {len(vector):,} values; expected one for each of the "
            f"{scenarios:,} scenarios."
        )
    return vector


def uniform(chance: float, scenarios: int) -> Vector:
    """Equal probabilities."""
    return np.broadcast_to(chance, scenarios)


def make_probabilities(values: Any, index: pd.Index | None, scenarios: int) -> Vector:
    """Checked probabilities that sum to 1. ``None`` means equally likely."""
    if values is None:
        return uniform(1 / scenarios, scenarios)
    vector = scenario_vector(values, "probabilities", index, scenarios)
    for row in np.flatnonzero(vector < 0)[:1]:
        raise InputError(
            f"probabilities has {vector[row]:g} in row "
            f"{show(row if index is None else index[row])}; expected no negative "
            "values."
        )
    total = vector.sum()
    if abs(total - 1) > PROBABILITY_SUM_TOLERANCE:
        raise InputError(f"probabilities sum to {total:.8g}; expected a sum of 1.")
    return vector / total


def cvar(
    losses: Any,
    *,
    confidence: float | Mapping[float, float] | None = None,
    return_period: float | Mapping[float, float] | None = None,
    spectrum: Any = None,
    probabilities: Any = None,
) -> float:
    """The conditional value-at-risk of a vector of losses.

    Parameters
    ----------
    losses : vector of shape (scenarios,)
        Positive is bad. A sequence or array, a pandas, polars or Dask Series, an Arrow
        array or a DataArray.
    confidence : float or mapping of float to float, optional
        Such as 0.95, for the mean of the worst 5%. ``{level: weight}`` gives the
        weighted sum of several CVaRs. The weights are not normalised.
    return_period : float or mapping of float to float, optional
        Such as 100, for the mean of the worst 1%, or a mix as for ``confidence``.
    spectrum : vector, optional
        Non-negative, non-increasing weights on the losses sorted worst first, padded
        with zeros.
    probabilities : vector or dict, optional
        One per scenario, matched by label where both have labels. By default
        scenarios are equally likely.

    Returns
    -------
    float
        The risk, as a loss.

    Raises
    ------
    InputError
        Unless exactly one of ``confidence``, ``return_period`` and ``spectrum`` is
        given, all numbers are finite and in range, and lengths and labels agree.

    Examples
    --------
    >>> cvar([1, 2, 3, 4], confidence=0.5)
    3.5
    >>> cvar([0, 8], return_period=2, probabilities=[0.75, 0.25])
    4.0
    """
    chances = plain_vector(probabilities, "probabilities")
    pairing = Pairing.by_label if has_labels(chances) else Pairing.by_place
    losses = plain_vector(
        losses, "losses", Pairing.none if chances is None else pairing
    )
    index = losses.index if isinstance(losses, pd.Series) else None
    vector = as_vector(losses, "losses")
    measure = make_measure(
        len(vector),
        confidence=confidence,
        return_period=return_period,
        spectrum=spectrum,
    )
    # To go by place, lazy probabilities need the stricter check of their order.
    chances = probabilities if index is None else chances
    return measure.tail(vector, make_probabilities(chances, index, len(vector))).risk
