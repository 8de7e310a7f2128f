"""Risk as a convex function of the positions, and the cuts that support it."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, ranges
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._measures import Measure, Tail, is_uniform, uniform
from pyomo_cvarcut._scenarios.base import Scenarios
from pyomo_cvarcut._scenarios.labels import Pairing
from pyomo_cvarcut._scenarios.meter import current_meter
from pyomo_cvarcut._scenarios.stacked import StackedScenarios


@dataclass(frozen=True, eq=False)
class Cut:
    """``gradient @ x + constant``, which is at most the risk at every x.

    It is the sum of the given rows of the whole matrix, with the given weights.
    """

    rows: Indices
    weights: Vector
    gradient: Vector
    constant: float

    def at(self, x: Vector) -> float:
        return float(self.gradient @ x) + self.constant


class Evaluation(NamedTuple):
    """The losses at some positions, by matrix row and by scenario, and their tail."""

    row_losses: Vector
    losses: Vector
    tail: Tail


@dataclass(frozen=True, eq=False)
class RiskFunction:
    """``measure(sign * source @ x + offsets)``.

    Usually each row is a scenario. With ``starts``, scenario j loses the largest of
    rows ``starts[j]:starts[j + 1]``, as a year does among its events.
    """

    source: Scenarios
    measure: Measure
    probabilities: Vector
    sign: float = 1.0
    #: One per row, as losses.
    offsets: Vector | None = None
    starts: Indices | None = None
    #: For a subset, where its rows stand in the whole matrix.
    origin: Indices | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> "RiskFunction":
        return self  # Clones of a model share the matrix.

    @property
    def scenario_count(self) -> int:
        return len(self.probabilities)

    @property
    def rows_per_scenario(self) -> float:
        return self.source.shape[0] / self.scenario_count

    @cached_property
    def tail_count(self) -> int:
        """About how many scenarios the widest tail holds."""
        return int(np.ceil(self.measure.levels[-1] * self.scenario_count))

    def pinned(self, pairing: Pairing) -> "RiskFunction":
        """This function on rows that stay put from one read to the next.

        ``pairing`` says how the probabilities and offsets were tied to the rows.
        """
        chances = self.probabilities
        if self.offsets is None and (is_uniform(chances) or not np.ptp(chances)):
            pairing = Pairing.none
        source = self.source.pinned(pairing)
        return self if source is self.source else replace(self, source=source)

    def evaluate(self, x: Vector) -> Evaluation:
        """Read every row."""
        return self.scan(x, 0)[0]

    def scan(self, x: Vector, keep: int) -> tuple[Evaluation, "RiskFunction"]:
        """Also return this function with its ``keep`` worst rows ready to hand."""
        if self.origin is None:
            current_meter().begin()
        row_losses, source = self.source.scan(self.sign * x, self.offsets, keep)
        _check_finite(row_losses)
        ready = self if source is self.source else replace(self, source=source)
        return self.summarise(row_losses), ready

    def summarise(self, row_losses: Vector) -> Evaluation:
        """The evaluation that goes with these losses by row."""
        losses = row_losses
        if self.starts is not None:
            losses = np.maximum.reduceat(row_losses, self.starts[:-1])
        return Evaluation(
            row_losses, losses, self.measure.tail(losses, self.probabilities)
        )

    def rows_of(self, scenarios: Indices) -> tuple[Indices, Indices]:
        """All rows of the scenarios, and for each its place in ``scenarios``."""
        if self.starts is None:
            return scenarios, np.arange(len(scenarios))
        first, last = self.starts[scenarios], self.starts[scenarios + 1]
        return ranges(first, last), np.repeat(np.arange(len(scenarios)), last - first)

    def worst_rows(self, scenarios: Indices, evaluation: Evaluation) -> Indices:
        """For each scenario, the row that sets its loss."""
        if self.starts is None:
            return scenarios
        rows, owner = self.rows_of(scenarios)
        is_worst = evaluation.row_losses[rows] == evaluation.losses[scenarios[owner]]
        return rows[is_worst][np.unique(owner[is_worst], return_index=True)[1]]

    def fetch(self, rows: Indices) -> tuple[Matrix, Vector]:
        """The coefficients and the constants of the rows' losses."""
        matrix = self.source.rows(rows)
        if self.sign < 0:
            matrix *= -1.0
        return matrix, np.zeros(len(rows)) if self.offsets is None else self.offsets[
            rows
        ]

    def cut(self, evaluation: Evaluation) -> Cut:
        """The cut that equals the risk at the evaluated positions."""
        scenarios, weights, _ = evaluation.tail
        return self.combine(self.worst_rows(scenarios, evaluation), weights)

    def combine(self, rows: Indices, weights: Vector) -> Cut:
        """The weighted sum of the rows' losses."""
        order = np.argsort(rows)  # Reading in order is faster, from disk above all.
        rows, weights = rows[order], weights[order]
        return self.as_cut(rows, weights, self.source.weighted_sum(rows, weights))

    def as_cut(self, rows: Indices, weights: Vector, weighted_sum: Vector) -> Cut:
        """:meth:`combine`, for a caller who has the sum of the source's rows."""
        constant = 0.0 if self.offsets is None else (weights * self.offsets[rows]).sum()
        origin = rows if self.origin is None else self.origin[rows]
        return Cut(origin, weights, self.sign * weighted_sum, float(constant))

    def subset(self, scenarios: Indices) -> "RiskFunction":
        """The function on these scenarios alone, held in memory.

        They keep their probabilities. So if they can fill the tail, its risk is at most
        the whole risk and its cuts hold for the whole.
        """
        rows, owner = self.rows_of(scenarios)
        starts = None
        if self.starts is not None:
            starts = np.searchsorted(owner, np.arange(len(scenarios) + 1))
        return replace(
            self,
            source=self.source.subset(rows),
            probabilities=self._chances(
                len(scenarios), lambda: self.probabilities[scenarios]
            ),
            offsets=None if self.offsets is None else self.offsets[rows],
            starts=starts,
            origin=rows if self.origin is None else self.origin[rows],
        )

    def joined(self, other: "RiskFunction") -> "RiskFunction":
        """The union of two subsets that have no scenario in common."""

        def both(name: str) -> Any:
            parts = getattr(self, name), getattr(other, name)
            return None if parts[0] is None else np.concatenate(parts)

        starts = None
        if self.starts is not None and other.starts is not None:
            starts = np.concatenate([self.starts, self.starts[-1] + other.starts[1:]])
        return replace(
            self,
            source=StackedScenarios([self.source, other.source]),
            probabilities=self._chances(
                self.scenario_count + other.scenario_count,
                lambda: both("probabilities"),
            ),
            offsets=both("offsets"),
            starts=starts,
            origin=both("origin"),
        )

    def thinned(self, stride: int) -> "RiskFunction":
        """An estimate of this function from every ``stride``-th scenario."""
        sample = self.subset(np.flatnonzero(self.probabilities)[::stride])
        count, chances = sample.scenario_count, sample.probabilities
        return replace(
            sample,
            probabilities=uniform(1 / count, count)
            if is_uniform(chances)
            else chances / chances.sum(),
        )

    def _chances(self, count: int, otherwise: Callable[[], Vector]) -> Vector:
        """Probabilities for some of the scenarios. Equal ones stay one number."""
        chances = self.probabilities
        return uniform(chances[0], count) if is_uniform(chances) else otherwise()

    def survey(self) -> "Survey":
        """Look at a sample of the rows."""
        indices, rows = self.source.sample()
        owner = indices
        if self.starts is not None:
            owner = np.searchsorted(self.starts, indices, "right") - 1
        chances = self.probabilities[owner]
        digest = hashlib.sha256(repr(self.source.shape).encode())
        for part in (self.measure.levels, self.measure.weights, self.offsets):
            digest.update(b"" if part is None else part.tobytes())
        if not is_uniform(self.probabilities):
            digest.update(self.probabilities.tobytes())
        sizes = chances @ abs(rows) / (chances.sum() or 1.0)
        _check_finite(sizes)
        if not sizes.any() and len(indices) < self.source.shape[0]:
            # Losses are so rare that the sample has none.
            spread = np.full(len(sizes), 1 / len(sizes))
            sizes += abs(self.source.product(spread)).mean()
        offset_size = 0.0
        if self.offsets is not None:
            first_rows = slice(None) if self.starts is None else self.starts[:-1]
            offset_size = (self.probabilities * abs(self.offsets[first_rows])).sum()
        filled = rows.nnz if sparse.issparse(rows) else np.count_nonzero(rows)
        return Survey(sizes, float(offset_size), filled / len(indices), digest.digest())


def _check_finite(losses: Vector) -> None:
    if not np.isfinite(losses.sum()):
        raise InputError(
            "Some losses are not finite. Were the scenarios changed in place after "
            "the block was made?"
        )


class Survey(NamedTuple):
    """What a sample says about a risk function."""

    #: The mean absolute loss of each column, and of the offsets.
    column_sizes: Vector
    offset_size: float
    nonzeros_per_row: float
    #: Changes when the measure, probabilities, offsets or the shape do.
    fingerprint: bytes

    def gross(self, x: Vector) -> float:
        """The typical size of a loss at x if none of its terms cancelled."""
        return float((self.column_sizes * abs(x)).sum()) + self.offset_size


def tolerance_scale(limit: float, gross: float, unit: float) -> float:
    """What a tolerance is relative to: the limit, unless that is as good as zero.

    Then it is a small share of the ``gross`` size of the terms that cancel in the risk.
    Where those vanish too, it is a far smaller share of the loss on one ``unit``.
    """
    floor = max(1e-4 * gross, 1e-8 * unit, 1e-200)
    return abs(limit) if abs(limit) >= 1e-2 * floor else floor
