"""Risk as a convex function of the positions, and the cuts that support it."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, sum_by, uneven_shares
from pyomo_cvarcut._data.alignment import Pairing
from pyomo_cvarcut._data.storage.base import Scenarios
from pyomo_cvarcut._data.storage.meter import current_meter
from pyomo_cvarcut._data.storage.multiples import Multiples
from pyomo_cvarcut._data.storage.stacked import StackedScenarios
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._risk.curved_loss import Breach, CurvedLoss
from pyomo_cvarcut._risk.cvar import LEVEL_ROUNDING, CVaR
from pyomo_cvarcut._risk.loss_maps import (
    Identity,
    LargestEvent,
    LossMap,
    RowGroups,
)
from pyomo_cvarcut._risk.measure import Measure, Support
from pyomo_cvarcut._risk.probabilities import is_uniform, uniform

#: Above this share of rows with a loss, leaving out the others saves too little.
MOSTLY_FILLED = 0.8


@dataclass(frozen=True, eq=False)
class Cut:
    """``gradient @ x + constant``, which is at most the risk at every x.

    It is the weighted sum of some rows of the full matrix, offsets included, plus the
    ``intercept`` of the measure and the loss map. A *feasibility cut* says nothing of
    the risk. It is at most 0 wherever every scenario is within the function's domain.
    """

    rows: Indices
    weights: Vector
    gradient: Vector
    constant: float
    intercept: float = 0.0
    #: In place of too many rows and weights, the positions at which it was made.
    made_at: Vector | None = None
    is_feasibility: bool = False
    #: For a feasibility cut: whether it must be below 0.
    is_strict: bool = False

    def without_rows(self, x: Vector) -> "Cut":
        """A cut that was made at x, in less memory."""
        return replace(self, rows=np.zeros(0, np.intp), weights=np.zeros(0), made_at=x)

    def at(self, x: Vector) -> float:
        return float(self.gradient @ x) + self.constant


def merged(shares: list[tuple[float, Cut]]) -> list[tuple[float, Cut]]:
    """The same weighted sum, as one cut if all have their rows."""
    if len(shares) == 1 or any(cut.made_at is not None for _, cut in shares):
        return shares
    weights = sum_by(
        np.concatenate([cut.rows for _, cut in shares]),
        np.concatenate([share * cut.weights for share, cut in shares]),
    )
    sums: Any = (
        sum(share * getattr(cut, name) for share, cut in shares)
        for name in ("gradient", "constant", "intercept")
    )
    return [(1.0, Cut(rows := np.flatnonzero(weights), weights[rows], *sums))]


class Evaluation(NamedTuple):
    """The losses at some positions, by matrix row and by scenario, and their risk."""

    row_losses: Vector
    losses: Vector
    support: Support

    def swaps(self, later: "Evaluation") -> int:
        """How many scenarios are in the later one's tail, and not in this one's."""
        is_in = np.zeros(len(self.losses), bool)
        is_in[self.support.scenarios] = True
        return int(np.count_nonzero(~is_in[later.support.scenarios]))


@dataclass(frozen=True, eq=False)
class RiskFunction:
    """``measure(loss_map(sign * source @ x + offsets))``"""

    source: Scenarios
    measure: Measure
    probabilities: Vector
    sign: float = 1.0
    #: One per row, as losses.
    offsets: Vector | None = None
    loss_map: LossMap = field(default_factory=Identity)
    #: For a subset, where its rows stand in the full matrix.
    origin: Indices | None = None
    #: The probability of all its scenarios. See :meth:`condensed`.
    mass: float = 1.0

    @property
    def scenario_count(self) -> int:
        return len(self.probabilities)

    @property
    def row_owners(self) -> Indices:
        """The scenario of each row of the matrix."""
        return self.loss_map.owners(np.arange(self.source.shape[0]))

    @property
    def has_short_tail(self) -> bool:
        """Whether a :meth:`subset` of the worst scenarios can stand in for all."""
        is_grouped = isinstance(self.loss_map, RowGroups)
        return is_grouped and self.measure.tail_probability is not None

    @property
    def has_hinges(self) -> bool:
        """Whether the risk can be written with a hinge for each scenario."""
        is_linear = self.has_short_tail and self.curve is None
        return is_linear and self.measure.hinge_form is not None

    @property
    def curve(self) -> CurvedLoss | None:
        return self.loss_map if isinstance(self.loss_map, CurvedLoss) else None

    @property
    def is_smooth_mean(self) -> bool:
        """Whether it is the mean of a curve that has no kink."""
        curve, form = self.curve, self.measure.hinge_form
        if curve is None or form is None or not isinstance(curve.groups, Identity):
            return False
        is_mean = form.levels[0] >= (1 - LEVEL_ROUNDING) * self.mass
        return is_mean and not len(curve.function.kinks)

    @property
    def has_fixed_kinks(self) -> bool:
        """Whether its last level is the mean of the largest of several rows.

        That bends where two of a scenario's rows cross, and not at a threshold.
        """
        is_mean = self.tail_probability >= (1 - LEVEL_ROUNDING) * self.mass
        return is_mean and self.has_hinges and isinstance(self.loss_map, LargestEvent)

    @property
    def has_curvature(self) -> bool:
        is_grouped = isinstance(self.loss_map, RowGroups)
        return is_grouped and self.measure.has_curvature and not self.has_fixed_kinks

    @property
    def groups(self) -> RowGroups:
        """The loss map of a function that :attr:`has_short_tail`."""
        assert isinstance(self.loss_map, RowGroups)
        return self.loss_map

    @property
    def hinge_form(self) -> CVaR:
        """The measure, if it has that form."""
        form = self.measure.hinge_form
        assert form is not None
        return form

    @property
    def level_count(self) -> int:
        return len(self.hinge_form.levels)

    @property
    def tail_probability(self) -> float:
        return (self.has_short_tail and self.measure.tail_probability) or 1.0

    @cached_property
    def tail_count(self) -> int:
        """About how many scenarios make up the risk."""
        return int(np.ceil(self.tail_probability / self.mass * self.scenario_count))

    @cached_property
    def fingerprint(self) -> bytes:
        """Changes when the measure, probabilities, offsets or the shape do."""
        digest = hashlib.sha256(repr(self.source.shape).encode())
        digest.update(self.measure.fingerprint())
        if isinstance(self.source, Multiples):
            digest.update(self.source.factors.tobytes())
        if self.curve is not None:
            digest.update(self.curve.function.fingerprint)
        if self.offsets is not None:
            digest.update(self.offsets.tobytes())
        if not is_uniform(self.probabilities):
            digest.update(self.probabilities.tobytes())
        return digest.digest()

    def pinned(self, pairing: Pairing) -> "RiskFunction":
        """This function on rows that stay put from one read to the next.

        ``pairing`` says how the probabilities and offsets were tied to the rows.
        """
        chances = self.probabilities
        if not isinstance(self.loss_map, RowGroups):
            pairing = Pairing.by_place
        elif self.offsets is None and (is_uniform(chances) or not np.ptp(chances)):
            pairing = Pairing.none
        source = self.source.pinned(pairing)
        return self if source is self.source else replace(self, source=source)

    def needed_scenarios(self) -> Indices | None:
        """Those with a loss, and enough others to fill the tail. None if nearly all."""
        can_condense = self.has_short_tail and self.offsets is None
        filled = self.source.filled_rows() if can_condense else None
        if filled is None or filled.mean() > MOSTLY_FILLED:
            return None
        is_kept = np.zeros(self.scenario_count, bool)
        is_kept[self.loss_map.owners(np.flatnonzero(filled))] = True
        empty, needed = np.flatnonzero(~is_kept), 1.01 * self.tail_probability
        if is_uniform(self.probabilities):
            enough = int(needed / self.probabilities[0])
        else:
            enough = int(np.searchsorted(np.cumsum(self.probabilities[empty]), needed))
        is_kept[empty[: enough + 2]] = True
        return np.flatnonzero(is_kept)

    def condensed(self) -> "RiskFunction":
        """The same function, on its :meth:`needed_scenarios` alone.

        Its rows are numbered anew. A zone of a catastrophe book has few of them.
        """
        if (scenarios := self.needed_scenarios()) is None:
            return self
        rows, owners = self.groups.rows_of(scenarios)
        chances = self._chances(len(scenarios), lambda: self.probabilities[scenarios])
        return replace(
            self,
            source=self.source.without_empty_rows(rows),
            probabilities=chances,
            loss_map=self.groups.regrouped(owners),
            mass=float(chances.sum()),
        )

    def evaluate(self, x: Vector) -> Evaluation:
        """Read every row."""
        return self.scan(x, 0)[0]

    def evaluate_all(self, points: list[Vector]) -> Iterator[Evaluation]:
        """At each of the positions, from one read of every row."""
        current_meter().begin()
        for column in self.source.products(self.sign * np.column_stack(points)).T:
            row_losses = column + (0.0 if self.offsets is None else self.offsets)
            check_finite(row_losses)
            yield self.summarise(row_losses)

    def scan(self, x: Vector, keep: int) -> tuple[Evaluation, "RiskFunction"]:
        """Also return this function with its ``keep`` worst rows ready to hand."""
        if self.origin is None:
            current_meter().begin()
        row_losses, source = self.source.scan(self.sign * x, self.offsets, keep)
        check_finite(row_losses)
        ready = self if source is self.source else replace(self, source=source)
        return self.summarise(row_losses), ready

    def summarise(self, row_losses: Vector) -> Evaluation:
        """The evaluation that goes with these losses by row."""
        losses = self.loss_map.losses(row_losses)
        support = self.measure.support(losses, self.probabilities)
        return Evaluation(row_losses, losses, support)

    def fetch(self, rows: Indices) -> tuple[Matrix, Vector]:
        """The coefficients and the constants of the rows' losses."""
        matrix, offsets = self.source.rows(rows), self.offsets
        if self.sign < 0:
            matrix *= -1.0
        return matrix, np.zeros(len(rows)) if offsets is None else offsets[rows]

    def row_weights(self, evaluation: Evaluation) -> tuple[Indices, Vector]:
        """The rows that make up the evaluation's risk, with their weights."""
        row_losses, losses, support = evaluation
        return self.loss_map.pull_back(
            support.scenarios, support.weights, row_losses, losses
        )

    def bending_rows(self, evaluation: Evaluation, most: int) -> tuple[Indices, Vector]:
        """The measure's curvature by row. Of too many rows, a sample by weight."""
        row_losses, losses, support = evaluation
        scenarios, weights = self.measure.curvature(losses, self.probabilities, support)
        scenarios, weights = sampled(scenarios, weights, most)
        return self.groups.worst_rows(scenarios, row_losses, losses), weights

    def cut(self, evaluation: Evaluation) -> Cut:
        """The cut that equals the risk at the evaluated positions."""
        return self.combine(*self.row_weights(evaluation), self.intercept(evaluation))

    def intercept(self, evaluation: Evaluation) -> float:
        """What its :meth:`row_weights` lack of its risk."""
        row_losses, _, support = evaluation
        return support.constant + self.loss_map.intercept(support, row_losses)

    def breach(self, evaluation: Evaluation) -> Breach | None:
        """None if every possible scenario is within the function's domain."""
        if (curve := self.curve) is None:
            return None
        return curve.breach(evaluation.row_losses, self.probabilities > 0)

    def feasibility_cut(self, breach: Breach) -> Cut:
        row, slope, intercept, is_open = breach
        cut = self.combine(np.array([row]), np.array([slope]), intercept)
        return replace(cut, is_feasibility=True, is_strict=is_open)

    def remade(self, cut: Cut, own: "RiskFunction") -> Cut:
        """A cut of its ``own`` function, from the same rows of this one."""
        made = self.combine(*own.terms_of(cut))
        return replace(made, is_feasibility=cut.is_feasibility, is_strict=cut.is_strict)

    def combine(self, rows: Indices, weights: Vector, intercept: float = 0.0) -> Cut:
        """The weighted sum of the rows' losses."""
        # Picking rows out is faster in order, from disk above all.
        is_picked = self.source.lazy or 4 * len(rows) <= self.source.shape[0]
        if is_picked and (rows[1:] < rows[:-1]).any():
            order = np.argsort(rows)
            rows, weights = rows[order], weights[order]
        total = self.source.weighted_sum(rows, weights)
        return self.as_cut(rows, weights, total, intercept)

    def as_cut(
        self, rows: Indices, weights: Vector, weighted_sum: Vector, intercept: float
    ) -> Cut:
        """:meth:`combine`, for a caller who has the sum of the source's rows."""
        offset = 0.0 if self.offsets is None else (weights * self.offsets[rows]).sum()
        origin = rows if self.origin is None else self.origin[rows]
        check_finite(gradient := self.sign * weighted_sum)
        return Cut(origin, weights, gradient, float(offset) + intercept, intercept)

    def terms_of(self, cut: Cut) -> tuple[Indices, Vector, float]:
        """Its rows, their weights and its intercept. That may take a pass."""
        if cut.made_at is None:
            return cut.rows, cut.weights, cut.intercept
        evaluation = self.evaluate(cut.made_at)
        return *self.row_weights(evaluation), self.intercept(evaluation)

    def read_afresh(self, cuts: Iterable[tuple[float, Cut]]) -> Cut:
        """A weighted sum of cuts, computed from the scenarios as they are now."""
        weights, intercept = np.zeros(self.source.shape[0]), 0.0
        for share, cut in cuts:
            rows, on_rows, constant = self.terms_of(cut)
            weights[rows] += share * on_rows
            intercept += share * constant
        rows = np.flatnonzero(weights)
        return self.combine(rows, weights[rows], intercept)

    def has_cuts(self, cuts: Sequence[Cut], column_sizes: Vector) -> bool:
        """Whether the scenarios are known to hold what the cuts were made from.

        One uneven sum of all the rows concerned shows that, without a full pass.
        """
        if not cuts or any(cut.made_at is not None for cut in cuts):
            return not cuts  # Checking those would take a pass each.
        if max(cut.rows.max(initial=0) for cut in cuts) >= self.source.shape[0]:
            return False  # Fewer rows have a loss than before.
        shares = uneven_shares(len(cuts))
        gradients = np.array([cut.gradient for cut in cuts])
        fresh = self.read_afresh(zip(shares, cuts, strict=True))
        sizes = shares @ abs(gradients) + column_sizes
        return bool((abs(fresh.gradient - shares @ gradients) <= 1e-10 * sizes).all())

    def subset(self, scenarios: Indices) -> "RiskFunction":
        """The function on these scenarios alone, held in memory.

        They keep their probabilities. So if they can fill the tail, its risk is at most
        the risk on all scenarios, and its cuts hold for that.
        """
        rows, owners = self.groups.rows_of(scenarios)
        return replace(
            self,
            source=self.source.subset(rows),
            probabilities=self._chances(
                len(scenarios), lambda: self.probabilities[scenarios]
            ),
            offsets=None if self.offsets is None else self.offsets[rows],
            loss_map=self.groups.regrouped(owners),
            origin=rows if self.origin is None else self.origin[rows],
        )

    def joined(self, other: "RiskFunction") -> "RiskFunction":
        """The union of two subsets that have no scenario in common."""

        def both(name: str) -> Any:
            parts = getattr(self, name), getattr(other, name)
            return None if parts[0] is None else np.concatenate(parts)

        mine, theirs = self.row_owners, other.row_owners
        count = self.scenario_count
        return replace(
            self,
            source=StackedScenarios([self.source, other.source]),
            probabilities=self._chances(
                count + other.scenario_count, lambda: both("probabilities")
            ),
            offsets=both("offsets"),
            loss_map=self.groups.regrouped(np.append(mine, count + theirs)),
            origin=both("origin"),
        )

    def thinned(self, stride: int) -> "RiskFunction":
        """An estimate of this function from every ``stride``-th scenario."""
        sample = self.subset(np.flatnonzero(self.probabilities)[::stride])
        count, chances = sample.scenario_count, sample.probabilities
        return replace(
            sample,
            probabilities=uniform(self.mass / count, count)
            if is_uniform(chances)
            else self.mass * chances / chances.sum(),
        )

    def _chances(self, count: int, otherwise: Callable[[], Vector]) -> Vector:
        """Probabilities for some of the scenarios. Equal ones stay one number."""
        chances = self.probabilities
        return uniform(chances[0], count) if is_uniform(chances) else otherwise()


def sampled(scenarios: Indices, weights: Vector, most: int) -> tuple[Indices, Vector]:
    """At most about so many, drawn by weight, with weights that keep their sum."""
    if len(scenarios) <= most:
        return scenarios, weights
    step = weights.sum() / most
    draws = np.diff(np.round(np.cumsum(weights) / step), prepend=0.0)
    return scenarios[draws > 0], step * draws[draws > 0]


def check_finite(losses: Vector) -> None:
    if not np.isfinite(losses.sum()):
        raise InputError(
            "Some losses are not finite. Were the scenarios changed in place after "
            "the block was made?"
        )
