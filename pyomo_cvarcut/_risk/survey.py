"""The sizes of a risk function's numbers, from a sample of its rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Vector, absolute
from pyomo_cvarcut._data.storage.base import Scenarios
from pyomo_cvarcut._data.storage.dense import to_csr
from pyomo_cvarcut._risk.function import RiskFunction, check_finite
from pyomo_cvarcut._risk.loss_maps import LargestEvent

#: The floor under the probabilities in ``floored_sizes``, as a share of their mean.
RAREST = 1e-2


class Survey(NamedTuple):
    #: The mean absolute loss of each column, and of the offsets.
    column_sizes: Vector
    offset_size: float
    nonzeros_per_row: float
    #: The same means with their signs.
    column_means: Vector
    offset_mean: float
    #: As ``column_sizes``, if no possible scenario were far rarer than the others.
    #: A position whose losses are all but impossible is not huge for that reason.
    floored_sizes: Vector

    def gross(self, x: Vector) -> float:
        """The typical size of a loss at x if none of its terms cancelled."""
        return float(self.column_sizes @ abs(x)) + self.offset_size

    def times(self, factor: float) -> "Survey":
        """For losses that are so many times as large."""
        scaled: Any = (factor * each for each in self)
        return Survey(*scaled)._replace(nonzeros_per_row=self.nonzeros_per_row)


def survey_of(risk: RiskFunction) -> Survey:
    source, owners = risk.source, risk.loss_map.owners
    indices, rows = source.sample()
    chances = risk.probabilities[owners(indices)]
    chances = risk.mass / (chances.sum() or 1.0) * chances
    magnitudes = absolute(rows)
    sizes = chances @ magnitudes
    check_finite(sizes)
    if not sizes.any() and len(indices) < source.shape[0]:
        # Losses are so rare that the sample has none.
        sizes += abs(source.product(np.full(len(sizes), 1 / len(sizes)))).mean()
    lacking = np.maximum(RAREST * chances.mean() - chances, 0.0) * (chances > 0)
    offsets = np.zeros(0)
    if risk.offsets is not None:
        groups = risk.curve.groups if risk.curve else risk.loss_map
        is_grouped = isinstance(groups, LargestEvent)
        offsets = groups.losses(risk.offsets) if is_grouped else risk.offsets
        offsets = offsets * risk.probabilities
    filled = rows.nnz if sparse.issparse(rows) else np.count_nonzero(rows != 0)
    return Survey(
        column_sizes=sizes,
        offset_size=float(abs(offsets).sum()),
        nonzeros_per_row=filled / len(indices),
        column_means=risk.sign * (chances @ rows),
        offset_mean=float(offsets.sum()),
        floored_sizes=sizes + lacking @ magnitudes if lacking.any() else sizes,
    )


def has_recourse(source: Scenarios) -> bool:
    """Whether there is a column that few scenarios share for every other scenario.

    Cuts then gain nothing. The source is in memory.
    """
    height, width = source.shape
    if 2 * width < height:
        return False
    uses = np.bincount(to_csr(source.rows(np.arange(height))).indices)
    return bool(2 * np.count_nonzero(uses <= max(1, height / 10)) >= height)
