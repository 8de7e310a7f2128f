"""The Rockafellar-Uryasev reformulation and its kin, on SciPy and not the package."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp, minimize_scalar
from scipy.special import logsumexp, softmax

#: A risk with more scenarios is relaxed to those that matter.
FEW_SCENARIOS = 150


@dataclass
class Risk:
    """CVaR(losses @ z + offsets) <= limit + limit_terms @ z, over all variables z.

    `tails` maps each tail probability to its weight. With `owners`, each row belongs
    to that scenario, and a scenario loses the largest of its rows.
    """

    losses: Any
    tails: dict
    limit: float = 0.0
    limit_terms: Any = 0.0
    offsets: Any = 0.0
    probabilities: Any = None
    owners: Any = None
    #: Holds the threshold here, which makes the limit one on an expected shortfall.
    threshold: Any = None

    def __post_init__(self):
        if self.owners is None:
            self.owners = np.arange(self.losses.shape[0])
        if self.probabilities is None:
            count = self.owners.max() + 1
            self.probabilities = np.full(count, 1 / count)

    def scenario_losses(self, z):
        losses = np.full(len(self.probabilities), -np.inf)
        np.maximum.at(losses, self.owners, self.losses @ z + self.offsets)
        return losses

    def value(self, z):
        losses = self.scenario_losses(z)
        weights, constant = self.weigh(losses)
        return weights @ losses + constant

    def weigh(self, losses):
        """The weights on the losses, and the constant, that give the risk."""
        return tail_weights(losses, self.tails, self.probabilities), 0.0

    def as_cvars(self):
        return [self]

    def tangent(self, z):
        """The limit, linearised at z, as a row whose largest coefficient is 1."""
        rows = self.losses @ z + self.offsets
        order = np.lexsort((-rows, self.owners))
        worst = order[np.unique(self.owners[order], return_index=True)[1]]
        weights = np.zeros(len(rows))
        weights[worst], constant = self.weigh(rows[worst])
        slope = weights @ self.losses - self.limit_terms
        size = abs(slope).max() or 1.0
        room = self.limit - constant - np.sum(weights * self.offsets)
        return -np.inf, slope / size, room / size

    def relaxed(self, points):
        """On only the scenarios that are in or near the tail at any of the points."""
        is_kept = np.zeros(len(self.probabilities), bool)
        for z in points:
            order = np.argsort(-self.scenario_losses(z))
            tail = np.searchsorted(
                np.cumsum(self.probabilities[order]), max(self.tails)
            )
            is_kept[order[: tail + len(z) + 2]] = True
        rows = is_kept[self.owners]
        return [
            replace(
                self,
                losses=self.losses[rows],
                offsets=np.broadcast_to(self.offsets, len(rows))[rows],
                probabilities=self.probabilities[is_kept],
                owners=(np.cumsum(is_kept) - 1)[self.owners[rows]],
            )
        ]

    def cap(self, z):
        return self.limit + float(np.sum(self.limit_terms * z))


class Entropic(Risk):
    """EVaR at the one level of `tails`. It is at least CVaR; tangents do the rest."""

    def weigh(self, losses):
        (tail,), is_possible = self.tails, self.probabilities > 0
        chances, possible = self.probabilities[is_possible], losses[is_possible]
        gaps = (possible - possible.max()) / (np.ptp(possible) or 1.0)

        def bound(log_z):
            return np.exp(log_z) * logsumexp(gaps / np.exp(log_z), b=chances / tail)

        found = minimize_scalar(bound, bounds=(-25, 12), options={"xatol": 1e-10})
        weights = np.zeros(len(losses))
        tilt = gaps / np.exp(found.x) * (tail < 1)
        weights[is_possible] = softmax(tilt + np.log(chances))
        return weights, 0.0

    def relaxed(self, points):
        return []


@dataclass
class Dominance(Risk):
    """The most that CVaR exceeds that of the `benchmark`'s losses, at any level."""

    benchmark: Any = None

    def weigh(self, losses):
        chances, curves = self.probabilities, []
        for values in losses, self.benchmark:
            order = np.argsort(-values)
            sums = np.cumsum([chances[order], (chances * values)[order]], axis=1)
            curves.append(np.pad(sums, ((0, 0), (1, 0))))
        levels = np.unique([curve[0] for curve in curves])[1:]
        excess = np.interp(levels, *curves[0]) - np.interp(levels, *curves[1])
        tails = {levels[np.argmax(excess / levels)]: 1}
        theirs = tail_mean(self.benchmark, tails, chances)
        return tail_weights(losses, tails, chances), -theirs

    def relaxed(self, points):
        return []

    def as_cvars(self):
        """For each loss of the benchmark, no more expected shortfall than it has."""
        chances, theirs = self.probabilities, self.benchmark
        return [
            Risk(
                self.losses - self.limit_terms,
                {0.5: 1},
                limit=target + chances @ np.maximum(theirs - target, 0) / 0.5,
                offsets=self.offsets - self.limit,
                probabilities=chances,
                owners=self.owners,
                threshold=target,
            )
            for target in np.unique(theirs[chances > 0])
        ]


class Quantile(Risk):
    """Value-at-risk at the one level of `tails`, with few scenarios."""

    def weigh(self, losses):
        (tail,), chances = self.tails, self.probabilities
        fits = [
            c > 0 and chances[losses > v].sum() <= tail + 1e-12
            for v, c in zip(losses, chances, strict=True)
        ]
        return np.eye(len(losses))[np.argmin(np.where(fits, losses, np.inf))], 0.0

    def choices(self):
        """For each largest set that may exceed the limit, the rows of the others."""
        (tail,), chances = self.tails, self.probabilities
        sides = np.broadcast_to(self.limit - self.offsets, len(self.owners))
        for is_held in map(np.array, product([True, False], repeat=len(chances))):
            spare = min(tail + 1e-12, 1 - 1e-12) - chances[~is_held].sum()
            if spare >= 0 and (chances[is_held] > spare).all():
                rows = np.flatnonzero(is_held[self.owners])
                yield [
                    (-np.inf, self.losses[r] - self.limit_terms, sides[r]) for r in rows
                ]


def drawdown(risk, paths, chances=None):
    """The same tails of drawdowns: each period loses the most since any before it."""
    paths = np.unique(paths, return_inverse=True)[1]
    sums, owners = [], []
    for t, path in enumerate(paths):
        for s in [*np.flatnonzero(paths[: t + 1] == path), t + 1]:
            periods = np.arange(len(paths))
            sums.append((paths == path) & (s <= periods) & (periods <= t))
            owners.append(t)
    lengths, sums = np.bincount(paths), np.array(sums, float)
    chances = np.full(len(lengths), 1 / len(lengths)) if chances is None else chances
    return replace(
        risk,
        losses=sums @ risk.losses,
        offsets=sums @ np.broadcast_to(risk.offsets, len(paths)),
        probabilities=(np.asarray(chances) / lengths)[paths],
        owners=np.array(owners),
    )


@dataclass
class LongDrawdown(Risk):
    """As `drawdown`, for too many periods to list every run. `paths` count from 0."""

    paths: Any = None

    def _runs(self, z):
        """For each path: its periods, and the sums of their losses, from 0."""
        losses = self.losses @ z + self.offsets
        for path in range(self.paths.max() + 1):
            periods = np.flatnonzero(self.paths == path)
            yield periods, np.cumsum(np.append(0, losses[periods]))

    def scenario_losses(self, z):
        drawdowns = np.zeros(len(self.paths))
        for periods, sums in self._runs(z):
            drawdowns[periods] = (sums - np.minimum.accumulate(sums))[1:]
        return drawdowns

    def relaxed(self, points):
        """Those periods again, each with the runs that set its drawdown at a point."""
        runs = set()
        for z in points:
            order = np.argsort(-self.scenario_losses(z))
            tail = np.searchsorted(
                np.cumsum(self.probabilities[order]), max(self.tails)
            )
            is_deep = np.isin(np.arange(len(order)), order[: tail + len(z) + 2])
            for path, (periods, sums) in enumerate(self._runs(z)):
                peaks = np.flatnonzero(sums < np.minimum.accumulate(sums) + 1e-3)
                for end in np.flatnonzero(is_deep[periods]) + 1:
                    before = peaks[peaks <= end]
                    tied = before[sums[before] < sums[before].min() + 1e-3]
                    runs |= {(periods[end - 1], path, s, end) for s in tied[-5:]}
        lasts, paths, starts, ends = np.array(sorted(runs)).T
        table = np.c_[self.losses, np.broadcast_to(self.offsets, len(self.paths))]
        pieces = np.zeros((len(runs), table.shape[1]))
        for path in np.unique(paths):
            sums = np.cumsum(
                np.pad(table[self.paths == path], ((1, 0), (0, 0))), axis=0
            )
            pieces[paths == path] = (
                sums[ends[paths == path]] - sums[starts[paths == path]]
            )
        periods, owners = np.unique(lasts, return_inverse=True)
        terms = self.limit, self.limit_terms, pieces[:, -1], self.probabilities[periods]
        return [Risk(pieces[:, :-1], self.tails, *terms, owners)]


@dataclass
class Ball:
    """The squared distance of the first variables from `centre` is at most `limit`."""

    centre: Any
    limit: float
    probabilities = ()

    def value(self, z):
        return float(np.sum((z[: len(self.centre)] - self.centre) ** 2))

    def cap(self, z):
        return self.limit

    def tangent(self, z):
        slope = np.zeros(len(z))
        slope[: len(self.centre)] = z[: len(self.centre)] - self.centre
        slope /= np.linalg.norm(slope) or 1.0
        room = slope[: len(self.centre)] @ self.centre + self.limit**0.5
        return -np.inf, slope, room

    def as_cvars(self):
        return []


class OracleFailed(Exception):
    pass


class Optimum(NamedTuple):
    status: str
    objective: Any = None
    z: Any = None


def tail_mean(losses, tails, probabilities=None):
    """A mix of CVaRs, by sorting."""
    losses = np.asarray(losses, float)
    return tail_weights(losses, tails, probabilities) @ losses


def tail_weights(losses, tails, probabilities=None):
    if probabilities is None:
        probabilities = np.full(len(losses), 1 / len(losses))
    order = np.argsort(-losses)
    chances = np.asarray(probabilities)[order]
    before = np.cumsum(chances) - chances
    weights = np.zeros(len(losses))
    for tail, weight in tails.items():
        weights[order] += weight * np.clip(tail - before, 0, chances) / tail
    return weights


def minimise(cost, risks, lower=-np.inf, upper=np.inf, rows=(), integer=False):
    """Minimise cost @ z. Each of the `rows` is (low, coefficients, high)."""
    for risk in filter(lambda risk: isinstance(risk, Quantile), risks):
        others = [other for other in risks if other is not risk]
        found = [
            minimise(cost, others, lower, upper, [*rows, *held], integer)
            for held in risk.choices()
        ]
        ranks = {"unbounded": -np.inf, "infeasible": np.inf}
        return min(found, key=lambda each: ranks.get(each.status, each.objective))
    curved, rows = [risk for risk in risks if isinstance(risk, Entropic)], list(rows)
    linear = [part for risk in risks for part in risk.as_cvars()]
    for _ in range(300):
        found = _minimise(cost, linear, lower, upper, rows, integer)
        if curved and found.status == "unbounded":
            break
        z = found.z
        broken = (
            [] if z is None else [r for r in curved if r.value(z) > r.cap(z) + 1e-6]
        )
        if not broken:
            return found
        rows += [
            (low, 100 * row, 100 * high)
            for low, row, high in (r.tangent(z) for r in broken)
        ]
    raise OracleFailed("The tangents do not settle.")


def minimise_near(hint, enough, cost, risks, lower, upper, rows, integer):
    """As `minimise`, on relaxations that start as exact at the hint and then grow.

    It also ends once it has shown that no cost is below `enough`.
    """
    points, rows = [hint], list(rows)
    long = [risk for risk in risks if len(risk.probabilities) > FEW_SCENARIOS]
    short = [risk for risk in risks if len(risk.probabilities) <= FEW_SCENARIOS]
    curved = [r for r in short if isinstance(r, Entropic | Ball)]
    curved += [risk for risk in long if not risk.relaxed(points)]
    for turn in range(60):
        for risk, share in product(curved, (1, 0.1, 0.01, 1e-3) if turn else (0,)):
            low, row, high = risk.tangent(hint + share * (points[-1] - hint))
            rows.append((low, 100 * row, 100 * high))
        linear = [part for risk in short for part in risk.as_cvars()]
        linear += [part for risk in long for part in risk.relaxed(points)]
        found = _branch(enough, cost, linear, lower, upper, rows, integer)
        if found.status == "unbounded":
            break
        if found.z is None or found.objective >= enough:
            return found
        if all(r.value(found.z) <= r.cap(found.z) + 1e-6 for r in risks):
            return found
        # Close to the hint, the same kinks are met with far fewer rows.
        points += [hint + 0.05 * (found.z - hint), found.z]
    raise OracleFailed("The relaxations do not settle.")


def _branch(enough, cost, risks, lower, upper, rows, integer):
    """For a few bounded integers, beside so many dense rows that `milp` is slow."""
    if len(cost) < 25:
        return _minimise(cost, risks, lower, upper, rows, integer)
    found = _minimise(cost, risks, lower, upper, rows, False)
    if found.z is None or found.objective >= enough:
        return found
    parts = abs(found.z - np.round(found.z)) * integer
    if parts.max() < 1e-7:
        return found
    is_split = np.arange(len(cost)) == parts.argmax()
    down = lower, np.where(is_split, np.floor(found.z), upper)
    up = np.where(is_split, np.ceil(found.z), lower), upper
    both = [_branch(enough, cost, risks, *each, rows, integer) for each in (down, up)]
    return min(both, key=lambda each: np.inf if each.z is None else each.objective)


def _minimise(cost, risks, lower, upper, rows, integer):
    n = len(cost)
    width = n + sum(len(r.tails) * (1 + len(r.probabilities)) for r in risks)
    low, high = np.zeros(width), np.full(width, np.inf)
    low[:n], high[:n] = lower, upper

    def padded(values):
        return np.append(np.broadcast_to(values, n), np.zeros(width - n))

    constraints = []
    if len(rows):
        lows, sides, highs = zip(*rows, strict=True)
        constraints.append(LinearConstraint(list(map(padded, sides)), lows, highs))
    v = n
    for risk in risks:
        total, count = -padded(risk.limit_terms), len(risk.owners)
        for tail, weight in risk.tails.items():
            end = v + 1 + len(risk.probabilities)
            low[v], total[v] = -np.inf, weight
            if tail == 1:  # The mean needs no threshold, and HiGHS would let it drift.
                low[v:end], low[v], high[v] = -np.inf, 0, 0
            if risk.threshold is not None:
                low[v] = high[v] = risk.threshold
            total[v + 1 : end] = weight * np.asarray(risk.probabilities) / tail
            hinges = sparse.coo_array(risk.losses)
            hinges.resize((count, width))
            for columns in (np.full(count, v), v + 1 + risk.owners):
                hinges -= sparse.coo_array(
                    (np.ones(count), (np.arange(count), columns)), (count, width)
                )
            constraints.append(LinearConstraint(hinges, ub=-np.asarray(risk.offsets)))
            v = end
        constraints.append(LinearConstraint(total, ub=risk.limit))

    def run(objective, integrality):
        return milp(
            padded(objective),
            constraints=constraints,
            bounds=Bounds(low, high),
            integrality=padded(integrality),
            options={"mip_rel_gap": 0, "presolve": False},
        )

    found = run(cost, False)
    if found.success and np.any(integer):
        found = run(cost, integer)
    if not found.success and run(0.0, integer).status == 2:
        return Optimum("infeasible")
    if found.status == 3:
        return Optimum("unbounded")
    if found.status != 0:
        raise OracleFailed(found.message)
    return Optimum("optimal", found.fun, found.x[:n])


def maximise(gain, risks, *arguments, **keywords):
    found = minimise(-np.asarray(gain), risks, *arguments, **keywords)
    return found._replace(objective=-found.objective) if found.z is not None else found
