"""The problem of the interior-point method, and its conditions for an optimum.

    minimise    objective(y)                  multipliers
    subject to  E y = e                       equality_duals
                G y + terms(y) <= g           duals[sides]
    and for each sum of hinges u,
                P y + k <= R u                duals[rows]
                0 <= u                        duals[hinges]
                a @ y + w @ u <= b            duals[sums], the sum's price p

G has a row for each finite side of the program's other rows and of its bounds.
R is the identity for plain hinges. Each inequality has a slack, and u is its own. With
l for ``equality_duals``, d for ``duals`` and J for the Jacobian of ``G y + terms``,
these residuals vanish at an optimum:

    r_dual  = gradient(y) + E' l + J' d[sides] + P' d[rows] + p a
    r_hinge = p w - R' d[rows] - d[hinges]
    r_eq    = E y - e
    r_ineq  = left side - right side + slack, of every inequality

So does ``slacks * duals``. The last columns of y are *elastic*: each lets a sum exceed
its b at a high price, so that the sums never make the problem infeasible.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.interior.hinge_sum import HingeSum
from pyomo_cvarcut._arrays import Indices, Sparse, Vector
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._problem.problem import Program

#: What must stay positive in a term falls by at most this share in one step.
MOST_FALL = 0.9


class Iterate(NamedTuple):
    """An iterate, or a step from one."""

    y: Vector
    equality_duals: Vector
    slacks: Vector
    duals: Vector


class Residuals(NamedTuple):
    r_dual: Vector
    r_hinge: Vector
    r_eq: Vector
    r_ineq: Vector


class Solution(NamedTuple):
    y: Vector
    #: d objective / d right-hand side, for the program's rows.
    row_duals: Vector
    #: For each sum: its price, the duals of its rows at a price of 1, and by how much
    #: it exceeds its b.
    prices: Vector
    hinge_duals: list[Vector]
    excesses: Vector


class System:
    """The sums are stacked: u, w and k have the hinges of all, and a has a row each.

    ``names`` has a number for each of the program's columns. Columns, rows and hinges
    keep their names from one system to the next.
    """

    def __init__(
        self,
        program: Program,
        sums: list[HingeSum],
        elastic_price: float,
        names: Indices | None = None,
    ) -> None:
        #: The columns that are not elastic.
        self.own, count = slice(program.width), len(sums)
        names = np.arange(program.width) if names is None else names
        program = program.with_columns(np.zeros(count), np.full(count, np.inf))
        program.cost[-count:] = elastic_price
        self.program, terms = program, program.terms
        rows = sparse.vstack([program.matrix, sparse.eye_array(program.width)], "csr")
        lower = np.append(program.row_lower, program.lower)
        upper = np.append(program.row_upper, program.upper)
        is_used = np.diff(rows.indptr) > 0
        is_used[: len(program.row_upper)] |= program.is_row_curved
        is_equal, is_range = is_used & (lower == upper), is_used & (lower < upper)
        has_lower, has_upper = is_range & (lower > -np.inf), is_range & (upper < np.inf)
        self._sides = is_equal, has_upper, has_lower
        self.E, self.e = rows[is_equal], upper[is_equal]
        self.G = sparse.vstack([rows[has_upper], -rows[has_lower]], "csr")
        self.g = np.append(upper[has_upper], -lower[has_lower])
        self.E_t, self.G_t = self.E.T.tocsr(), self.G.T.tocsr()
        places = np.append(np.cumsum(has_upper) - 1, OBJECTIVE)
        #: Their owners are the rows of G.
        self.terms = terms and replace(terms, owners=places[terms.owners])
        self.has_curved_rows = bool(program.is_row_curved.any())
        self._latest_J: tuple[Vector | None, Sparse] = None, self.G

        height = len(program.row_upper)
        self.column_names = np.append(names, names[-1] + 1 + np.arange(count))
        lines = np.append(np.arange(height), height + self.column_names)
        self.equality_names = lines[is_equal]
        self.side_names = np.append(lines[has_upper], -1 - lines[has_lower])
        self._stack(sums)

    def with_sums(self, sums: list[HingeSum]) -> "System":
        """The same program, under as many other sums."""
        other = copy(self)
        other._stack(sums)
        return other

    def _stack(self, sums: list[HingeSum]) -> None:
        count = len(sums)
        self.hinge_sums = sums = [
            replace(each, linear=np.append(each.linear, -elastic))
            for each, elastic in zip(sums, np.eye(count), strict=True)
        ]
        self.k = np.concatenate([each.constants for each in sums])
        self.w = np.concatenate([each.weights for each in sums])
        self.a = np.array([each.linear for each in sums])
        self.b = np.array([each.upper for each in sums])
        self.hinge_names = np.concatenate(
            [count * each.names + i for i, each in enumerate(sums)]
        )
        self._counts = [len(each.weights) for each in sums]
        ends = np.cumsum([0, *self._counts])
        #: Where each sum's hinges are in u.
        self.spans = [slice(*ends[i : i + 2]) for i in range(count)]
        marks = np.cumsum([0, len(self.g), ends[-1], ends[-1], count])
        self.sides, self.rows, self.hinges, self.sums = (
            slice(*marks[i : i + 2]) for i in range(4)
        )

    def room(self, y: Vector) -> Vector:
        """``g - G y - terms(y)``"""
        room = np.asarray(self.g - self.G @ y)
        if self.terms is None or not self.has_curved_rows:
            return room
        return room - self.terms.by_owner(self.terms.values(y), len(room))[:OBJECTIVE]

    def J(self, y: Vector) -> tuple[Sparse, Any]:
        """With its transpose. An iteration asks for that of one y several times."""
        if self.terms is None or not self.has_curved_rows:
            return self.G, self.G_t
        if self._latest_J[0] is not y:
            slopes = self.terms.tangents(self.terms.ratios(y), len(self.g))[0]
            self._latest_J = y, self.G + slopes[:OBJECTIVE]
        return self._latest_J[1], self._latest_J[1].T

    def longest_step(self, y: Vector, dy: Vector) -> float:
        """Up to 1. Beyond it, Newton's model of some term would be far off."""
        if self.terms is None or not self.terms.must_be_positive.any():
            return 1.0
        rows, offsets = self.terms.positive_inputs
        falls = -(rows @ dy) / (rows @ y + offsets)
        return 1 / max(1.0, float(falls.max()) / MOST_FALL)

    def P(self, y: Vector) -> Vector:
        return np.concatenate([each.pieces(y) for each in self.hinge_sums])

    def P_t(self, values: Vector) -> Vector:
        """With a row for each sum."""
        pairs = zip(self.hinge_sums, self.spans, strict=True)
        return np.array([each.pieces_t(values[span]) for each, span in pairs])

    def R(self, u: Vector) -> Vector:
        return self.by_sum([each.covers for each in self.hinge_sums], u)

    def R_t(self, values: Vector) -> Vector:
        return self.by_sum([each.covers_t for each in self.hinge_sums], values)

    def w_dot(self, u: Vector) -> Vector:
        """``w @ u`` for each sum."""
        return np.array([self.w[span] @ u[span] for span in self.spans])

    def w_times(self, prices: Vector) -> Vector:
        """``p w`` for all hinges."""
        return self.by_hinge(prices) * self.w

    def by_hinge(self, values: Vector) -> Vector:
        """For each hinge, the value of its sum."""
        return np.repeat(values, self._counts)

    def by_sum(
        self, functions: list[Callable[[Vector], Vector]], values: Vector
    ) -> Vector:
        """Each sum's function of its own part of the values."""
        pairs = zip(functions, self.spans, strict=True)
        return np.concatenate([function(values[span]) for function, span in pairs])

    def r_dual(self, point: Iterate) -> Vector:
        y, equality_duals, _, d = point
        return np.asarray(
            self.program.gradient(y)
            + self.E_t @ equality_duals
            + self.J(y)[1] @ d[self.sides]
            + self.P_t(d[self.rows]).sum(axis=0)
            + d[self.sums] @ self.a
        )

    def residuals(self, point: Iterate) -> Residuals:
        y, _, slacks, d = point
        u, p = slacks[self.hinges], d[self.sums]
        r_hinge = self.w_times(p) - self.R_t(d[self.rows]) - d[self.hinges]
        excesses = (
            -self.room(y),
            self.P(y) + self.k - self.R(u),
            -u,
            self.a @ y + self.w_dot(u) - self.b,
        )
        r_ineq = np.concatenate(excesses) + slacks
        return Residuals(self.r_dual(point), r_hinge, self.E @ y - self.e, r_ineq)

    def errors(self, point: Iterate, residuals: Residuals) -> tuple[float, float]:
        """The relative duality gap, and what the residuals could add to it."""
        added = point.duals @ abs(residuals.r_ineq)
        added += abs(point.equality_duals) @ abs(residuals.r_eq)
        # Near 0 a power's slope converges last, and the proof needs it all the same.
        least = 0.0 if self.terms is None else abs(point.y[self.own]).mean() / 10
        added += np.maximum(abs(point.y), least) @ abs(residuals.r_dual)
        added += point.slacks[self.hinges] @ abs(residuals.r_hinge)
        size = abs(self.program.gradient(point.y) * point.y)[self.own].sum() + 1e-3
        return float(point.duals @ point.slacks / size), float(added / size)

    def solution(self, point: Iterate) -> Solution:
        is_equal, has_upper, has_lower = self._sides
        # An interior point leaves a trace of a dual on rows that are plainly slack.
        is_trace = point.duals < np.minimum(1e-9, 1e-4 * point.slacks)
        d, y = point.duals * ~is_trace, point.y[self.own]
        on_upper, on_lower = np.split(d[self.sides], [has_upper.sum()])
        shares = point.duals[self.rows] / self.by_hinge(point.duals[self.sums])
        sums = self.a[:, self.own] @ y + self.w_dot(point.slacks[self.hinges])
        duals = np.zeros(len(is_equal))
        duals[is_equal] = -point.equality_duals
        duals[has_upper] -= on_upper
        duals[has_lower] += on_lower
        return Solution(
            y=y,
            row_duals=duals[: len(self.program.row_upper)],
            prices=d[self.sums],
            hinge_duals=[shares[span] for span in self.spans],
            excesses=sums - self.b,
        )
