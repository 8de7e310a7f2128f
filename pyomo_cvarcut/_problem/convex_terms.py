"""The smooth convex terms of a program's rows and objective.

A term is ``weight * d * f(r / d)``. Here f is one of ``curves.py``, and the *argument*
r and the *divisor* d > 0 are linear in the columns. Most divisors are 1. With any
other, the term is a perspective of f, which is convex too. That is how a norm is held:
``norm(r) <= d`` is the row ``sum(r**2 / d) - d <= 0``.

A term has one tangent for each *ratio* ``s = r / d``, which lies below it everywhere:

    weight * (f'(s) * r + (f(s) - s * f'(s)) * d)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Sparse,
    SparseRows,
    Vector,
    sum_by,
    widened,
)
from pyomo_cvarcut._problem.curves import CURVES, ENTROPY, ROOT, SQUARE, Curve

#: The owner of the objective's terms. What is listed by owner has it last.
OBJECTIVE = -1
#: Where a norm is 0, a solver leaves noise in both r and d. So d counts as this much.
LEAST_DIVISOR = 1e-8
#: Between these, numbers neither overflow nor vanish when a few are multiplied.
TINY, HUGE = 1e-30, 1e60
#: Stands for 0 where nothing may be rounded.
SMALLEST = 1e-300


@dataclass(frozen=True, eq=False)
class ConvexTerms:
    """Term k adds to row ``owners[k]``, which has an upper bound alone."""

    #: Places in ``CURVES``.
    kinds: Indices
    exponents: Vector
    weights: Vector
    owners: Indices
    #: ``matrix @ z + offsets`` has all arguments, and then all divisors.
    matrix: Sparse
    offsets: Vector
    #: If not, the inputs are a solver's, in its units, and are kept from the extremes.
    is_exact: bool = False

    @classmethod
    def squares(
        cls, factors: Sparse, offsets: Vector, owners: Indices
    ) -> "ConvexTerms":
        """Those of ``factors @ z + offsets``."""
        ones, kinds = np.ones(len(owners)), np.full(len(owners), CURVES.index(SQUARE))
        matrix = sparse.vstack([factors, sparse.csr_array(factors.shape)], "csr")
        return cls(kinds, 2 * ones, ones, owners, matrix, np.append(offsets, ones))

    @classmethod
    def stack(cls, parts: Sequence["ConvexTerms | None"]) -> "ConvexTerms | None":
        """Of parts over the same columns. None if they have no term."""
        given = [part for part in parts if part]
        if len(given) < 2:
            return given[0] if given else None
        kinds, exponents, weights, owners, offsets = (
            np.concatenate([getattr(part, name) for part in given])
            for name in ("kinds", "exponents", "weights", "owners", "offsets")
        )
        is_divisor = np.concatenate([np.repeat([0, 1], len(part)) for part in given])
        order = np.argsort(is_divisor, kind="stable")
        matrix = sparse.vstack([part.matrix for part in given], "csr")[order]
        return cls(kinds, exponents, weights, owners, matrix, offsets[order])

    def __len__(self) -> int:
        return len(self.owners)

    @cached_property
    def arguments(self) -> Sparse:
        return self.matrix[: len(self)]

    @cached_property
    def divisors(self) -> Sparse:
        return self.matrix[len(self) :]

    @cached_property
    def is_perspective(self) -> Mask:
        return np.diff(self.matrix.indptr[len(self) :]) > 0

    @cached_property
    def is_barrier(self) -> Mask:
        return np.array([curve.is_barrier for curve in CURVES])[self.kinds]

    @cached_property
    def is_never_negative(self) -> Mask:
        return np.array([curve.range[0] >= 0 for curve in CURVES])[self.kinds]

    @cached_property
    def must_be_positive(self) -> Mask:
        """For each row of ``matrix`` that is not empty."""
        is_needed = np.append(self.is_barrier, np.ones(len(self), bool))
        return is_needed & (np.diff(self.matrix.indptr) > 0)

    @cached_property
    def positive_inputs(self) -> tuple[Sparse, Vector]:
        """Those rows, and their offsets."""
        return self.matrix[self.must_be_positive], self.offsets[self.must_be_positive]

    def has_curve(self, *curves: Curve) -> Mask:
        return np.array([curve in curves for curve in CURVES])[self.kinds]

    # At a point.

    def inputs(self, z: Vector) -> tuple[Vector, Vector]:
        """The ratios and the divisors, both moved to where the terms are defined."""
        both, count = self.matrix @ z + self.offsets, len(self)
        least = SMALLEST if self.is_exact else TINY
        least_divisor = SMALLEST if self.is_exact else LEAST_DIVISOR
        divisors = np.maximum(both[count:], least_divisor)
        with np.errstate(over="ignore"):
            ratios = both[:count] / divisors
        return np.where(self.is_barrier, np.maximum(ratios, least), ratios), divisors

    def ratios(self, z: Vector) -> Vector:
        return self.inputs(z)[0]

    def values(self, z: Vector) -> Vector:
        ratios, divisors = self.inputs(z)
        values = self.weights * divisors * self.apply("value", ratios)
        if self.is_exact:
            values[self.is_at_zero(ratios)] = 0.0
        return values

    def is_at_zero(self, ratios: Vector) -> Mask:
        """The roots and entropies that are at the end of their domain, and so are 0."""
        return self.has_curve(ROOT, ENTROPY) & (ratios <= SMALLEST)

    def by_owner(self, values: Vector, row_count: int) -> Vector:
        """Their sum for each row, and last for the objective."""
        return sum_by(self.owners % (row_count + 1), values, row_count + 1)

    def apply(self, function: str, numbers: Vector) -> Vector:
        """This function of each term's curve, at the term's number."""
        found = np.empty(len(self))
        with np.errstate(all="ignore"):
            for curve, own in self.by_curve:
                found[own] = getattr(curve, function)(numbers[own], self.exponents[own])
        return found if self.is_exact else found.clip(-HUGE, HUGE)

    def tangent_rates(self, ratios: Vector) -> Vector:
        """The coefficients of r and then of d in each tangent, at a weight of 1."""
        slopes = self.apply("slope", ratios)
        return np.append(slopes, self.apply("value", ratios) - ratios * slopes)

    def tangents(self, ratios: Vector, row_count: int) -> tuple[Sparse, Vector]:
        """The coefficients and the constant of their sum, by owner."""
        return self.combined(self.tangent_rates(ratios), row_count)

    def combined(self, rates: Vector, row_count: int) -> tuple[Sparse, Vector]:
        """The sum by owner of ``matrix`` and ``offsets``, times rates and weights."""
        places = np.tile(self.owners % (row_count + 1), 2)
        rates = rates * np.tile(self.weights, 2)
        order = np.argsort(places, kind="stable")
        pointers = np.searchsorted(places[order], np.arange(row_count + 2))
        slopes = (
            SparseRows(rates[order], order, pointers).as_csr(len(rates)) @ self.matrix
        )
        slopes.sort_indices()
        return slopes, sum_by(places, rates * self.offsets, row_count + 1)

    def objective_slopes(self, z: Vector) -> Vector:
        weights = np.tile(self.weights * (self.owners == OBJECTIVE), 2)
        if not weights.any():
            return np.zeros(len(z))
        return np.asarray(weights * self.tangent_rates(self.ratios(z)) @ self.matrix)

    def hessians(self, z: Vector) -> tuple[Sparse, Vector]:
        """A row h and a number c for each term, whose Hessian at z is ``c h' h``."""
        (ratios, divisors), rows = self.inputs(z), self.arguments
        if self.is_perspective.any():
            rows = sparse.csr_array(rows - sparse.diags_array(ratios) @ self.divisors)
        return rows, self.weights * self.apply("curvature", ratios) / divisors

    def ratios_of_slopes(self, slopes: Vector, z: Vector) -> Vector:
        """Where the curves have these slopes, which a solver's duals give.

        The ratios at its point z are only as exact as the root of its gap. They stand
        in where the slopes are noise.
        """
        own, found = self.ratios(z), self.apply("place_of_slope", slopes)
        is_usable = abs(found - own) <= 1e3 * (abs(own) + 1)
        return np.where(is_usable & ((found > 0) | ~self.is_barrier), found, own)

    # Other terms, made from these.

    def only(self, is_kept: Mask) -> "ConvexTerms | None":
        if not len(kept := np.flatnonzero(is_kept)):
            return None
        lines = np.append(kept, len(self) + kept)
        own: Any = self.kinds, self.exponents, self.weights, self.owners
        kinds, exponents, weights, owners = (each[kept] for each in own)
        matrix, offsets = self.matrix[lines], self.offsets[lines]
        each = kinds, exponents, weights, owners, matrix, offsets
        return ConvexTerms(*each, self.is_exact)

    def scaled(self, row_factors: Vector, of_objective: float = 1.0) -> "ConvexTerms":
        """For owners that are multiplied by these positive factors."""
        factors = np.append(row_factors, of_objective)[self.owners]
        return replace(self, weights=self.weights * factors)

    def widened(self, width: int) -> "ConvexTerms":
        return replace(self, matrix=widened(self.matrix, width))

    def recession(self) -> tuple["ConvexTerms | None", tuple[Sparse, Vector, Vector]]:
        """What they say of an endless direction: perspectives, and rows for the rest.

        A perspective grows in proportion along it. Any other term must not rise.
        """
        directions = replace(self, offsets=0 * self.offsets)
        is_plain = ~self.is_perspective
        sides = np.array([curve.recession for curve in CURVES])[self.kinds[is_plain]]
        rows = self.arguments[is_plain], sides[:, 0], sides[:, 1]
        return directions.only(self.is_perspective), rows

    @cached_property
    def by_curve(self) -> list[tuple[Curve, Indices]]:
        """Each curve that is in use, with the places of its terms."""
        kinds = np.unique(self.kinds).tolist()
        return [(CURVES[kind], np.flatnonzero(self.kinds == kind)) for kind in kinds]
