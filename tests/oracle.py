"""The Rockafellar-Uryasev reformulation on SciPy. It uses nothing of the package."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp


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

    def __post_init__(self):
        if self.owners is None:
            self.owners = np.arange(self.losses.shape[0])
        if self.probabilities is None:
            count = self.owners.max() + 1
            self.probabilities = np.full(count, 1 / count)

    def value(self, z):
        losses = np.full(len(self.probabilities), -np.inf)
        np.maximum.at(losses, self.owners, self.losses @ z + self.offsets)
        return tail_mean(losses, self.tails, self.probabilities)

    def tangent(self, z):
        """The limit, linearised at z, as a row whose largest coefficient is 1."""
        rows = self.losses @ z + self.offsets
        order = np.lexsort((-rows, self.owners))
        worst = order[np.unique(self.owners[order], return_index=True)[1]]
        weights = np.zeros(len(rows))
        weights[worst] = tail_weights(rows[worst], self.tails, self.probabilities)
        slope = weights @ self.losses - self.limit_terms
        size = abs(slope).max() or 1.0
        room = self.limit - np.sum(weights * self.offsets)
        return -np.inf, slope / size, room / size

    def cap(self, z):
        return self.limit + float(np.sum(self.limit_terms * z))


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
    n = len(cost)
    width = n + sum(len(r.tails) * (1 + len(r.probabilities)) for r in risks)
    low, high = np.zeros(width), np.full(width, np.inf)
    low[:n], high[:n] = lower, upper

    def padded(values):
        return np.append(np.broadcast_to(values, n), np.zeros(width - n))

    constraints = [LinearConstraint(padded(row), lo, hi) for lo, row, hi in rows]
    v = n
    for risk in risks:
        total, count = -padded(risk.limit_terms), len(risk.owners)
        for tail, weight in risk.tails.items():
            end = v + 1 + len(risk.probabilities)
            low[v], total[v] = -np.inf, weight
            if tail == 1:  # The mean needs no threshold, and HiGHS would let it drift.
                low[v:end], low[v], high[v] = -np.inf, 0, 0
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

    if run(0.0, integer).status == 2:
        return Optimum("infeasible")
    relaxed = run(cost, False)
    if relaxed.status == 3:
        return Optimum("unbounded")
    found = run(cost, integer) if np.any(integer) and relaxed.success else relaxed
    if found.status != 0:
        raise OracleFailed(found.message)
    return Optimum("optimal", found.fun, found.x[:n])


def maximise(gain, risks, *arguments, **keywords):
    found = minimise(-np.asarray(gain), risks, *arguments, **keywords)
    return found._replace(objective=-found.objective) if found.z is not None else found
