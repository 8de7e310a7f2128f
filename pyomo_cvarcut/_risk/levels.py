"""The keywords that describe a CVaR measure, and the public :func:`cvar`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._data.alignment import Pairing
from pyomo_cvarcut._data.containers.labelled_scenarios import as_vector
from pyomo_cvarcut._data.containers.vectors import has_labels, plain_vector
from pyomo_cvarcut._data.lazy.row_order import has_sorted_itself, refuse_sorted_pair
from pyomo_cvarcut._data.optional_types import is_lazy
from pyomo_cvarcut._errors import InputError, is_real, show
from pyomo_cvarcut._risk.cvar import CVaR
from pyomo_cvarcut._risk.probabilities import make_probabilities


def make_cvar(
    scenarios: int, *, confidence: Any, return_period: Any, spectrum: Any
) -> CVaR:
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
        if not (is_real(weight) and 0 <= weight < np.inf):
            raise InputError(
                f"{name} gives {show(key)} the weight {show(weight)}; expected a "
                "non-negative number."
            )
        if weight > 0:
            mix[level] = mix.get(level, 0.0) + float(weight)
    if not mix:
        raise InputError(f"{name} needs at least one level with a positive weight.")
    return CVaR(np.array(sorted(mix)), np.array([mix[k] for k in sorted(mix)]))


def one_level(*, confidence: Any, return_period: Any) -> float:
    """The tail's probability, for a measure that has no mixes."""
    if (confidence is None) == (return_period is None):
        raise InputError("Give exactly one of confidence and return_period.")
    if has_labels(confidence) or has_labels(return_period):
        raise InputError("Give one level, not a mix. Each level needs a block.")
    if confidence is None:
        return _period_level(return_period)
    return _confidence_level(confidence)


def _confidence_level(confidence: Any) -> float:
    if not (is_real(confidence) and 0 <= confidence < 1):
        raise InputError(
            f"confidence is {show(confidence)}; expected a number from 0 up to but not "
            "including 1, such as 0.95, or a dict of such numbers and their weights."
        )
    return 1 - float(confidence)


def _period_level(period: Any) -> float:
    if not (is_real(period) and 1 <= period < np.inf):
        raise InputError(
            f"return_period is {show(period)}; expected a finite number of at least 1, "
            "such as 100, or a dict of such numbers and their weights."
        )
    return 1 / float(period)


def _from_spectrum(spectrum: Vector, scenarios: int) -> CVaR:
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
    return CVaR(counts / scenarios, steps[counts - 1] * counts)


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
    given = losses
    losses = plain_vector(given, "losses", Pairing.none if chances is None else pairing)
    index = losses.index if isinstance(losses, pd.Series) else None
    if chances is not None and (index is None or pairing is Pairing.by_place):
        state = has_sorted_itself(given), is_lazy(given)
        refuse_sorted_pair("the losses", *state, probabilities, "probabilities")
    vector = as_vector(losses, "losses")
    measure = make_cvar(
        len(vector),
        confidence=confidence,
        return_period=return_period,
        spectrum=spectrum,
    )
    # To go by place, lazy probabilities need the stricter check of their order.
    chances = probabilities if index is None else chances
    return measure.support(vector, make_probabilities(chances, index, len(vector))).risk
