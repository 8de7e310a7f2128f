"""Puts dated scenarios in time order, and finds how far each overlaps the next."""

import numpy as np

from pyomo_cvarcut._analysis.validation.sampling_units import Family, scenario_labels
from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._data.dates import date_order

#: The autocorrelation that shows an overlap is -1/2 in theory. Half of it is enough.
TELLING_CORRELATION = -0.25


def time_order(family: Family, fewest_dates: int) -> Indices | None:
    """The units from the earliest on, or None unless they have so many dates."""
    if family.noun == "paths":
        return None
    labelled = [(scenario_labels(e), own) for e, own in family.units.items()]
    labelled.sort(key=lambda pair: -len(pair[1]))
    for labels, units in labelled:
        if labels is None or (times := date_order(labels)) is None:
            continue
        if len(units) < family.size:  # Other blocks have other windows of time.
            alike = [
                (other, own)
                for other, own in labelled
                if other is not None and other.dtype == labels.dtype
            ]
            joint = labels[:0].append([other for other, _ in alike])
            if (all_times := date_order(joint.set_names(labels.names))) is not None:
                times, units = all_times, np.concatenate([own for _, own in alike])
        if len(np.unique(times)) >= fewest_dates:
            of_units = np.full(family.size, times.max())
            np.minimum.at(of_units, units, times)
            return np.argsort(of_units, kind="stable")
    return None


def overlap(series: Vector) -> int:
    """With how many later entries each shares a period, as rolling returns do.

    From one sum of h periods to the next, a period enters and another leaves. So the
    steps of such sums are correlated at the lag h alone, which is 1 without an overlap.
    """
    if (count := len(series)) < 8 or not (steps := np.diff(series)).any():
        return 0
    spectrum = abs(np.fft.rfft(steps / abs(steps).max(), 2 * count)) ** 2
    covariances = np.fft.irfft(spectrum)[: count // 4]
    correlations = covariances[1:] / covariances[0]
    is_telling = correlations.min() < min(TELLING_CORRELATION, -3 / count**0.5)
    is_smooth = correlations[0] > TELLING_CORRELATION
    return int(correlations.argmin()) if is_telling and is_smooth else 0
