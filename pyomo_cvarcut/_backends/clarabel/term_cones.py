"""A program's convex terms as Clarabel's cones.

Each cone has a column u of its own, which takes the place of its terms in their row.
Most terms have a cone each, for ``u >= d * f(r / d)``. Neighbouring squares of one row
and one divisor share theirs. For any radius a, ``sum(weights * r**2) / d <= u`` is

    norm(u / a - a * d, 2 * sqrt(weights) * r) <= u / a + a * d.

That keeps most digits where a is about the size of ``sqrt(weights) * r / d``.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Vector, row_of_each_entry, sum_by
from pyomo_cvarcut._problem.convex_terms import ConvexTerms
from pyomo_cvarcut._problem.curves import CURVES, SQUARE

#: The row, the column and the value of each entry of a matrix.
Entries = tuple[Indices, Indices, Vector]
#: For each curve: the places of u, d and r within its cone, and the sign of u there.
PLACES = np.array([[c.cone_order.lower().find(x) for x in "udr"] for c in CURVES])
SIGNS = np.array([-1.0 if "U" in curve.cone_order else 1.0 for curve in CURVES])


class TermCones:
    """``constants + matrix @ (z, u)`` lies in ``cones``. ``entries`` are the matrix's.

    ``radii`` has one for each cone of squares, or one for all.
    """

    def __init__(self, terms: ConvexTerms, radii: Vector | float) -> None:
        self._terms, count = terms, len(terms)
        self._is_square = is_square = terms.has_curve(SQUARE)
        is_first = ~np.append(False, _share_a_cone(terms))
        self._cone_of, firsts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
        self._is_shared = is_shared = is_square[firsts]
        self._radii = np.ones(len(firsts))
        self._radii[is_shared] = radii
        #: Of each column u: its row, and its coefficient there.
        self.owners = terms.owners[firsts]
        self.weights = np.where(is_shared, 1.0, terms.weights[firsts])

        sizes, kinds = np.bincount(self._cone_of) + 2, terms.kinds[firsts]
        parameters = np.where(is_shared, sizes, terms.exponents[firsts]).tolist()
        pairs = zip(kinds.tolist(), parameters, strict=True)
        self.cones = [CURVES[kind].cone(parameter) for kind, parameter in pairs]

        # Where r, d and u stand in the cones, each with its factor there.
        heads, a = np.cumsum(sizes) - sizes, self._radii
        of_u, of_d, of_r = np.where(is_shared, [[0], [0], [2]], PLACES[kinds].T) + heads
        self._of_r = of_r[self._cone_of] + np.arange(count) - firsts[self._cone_of]
        self._r_factors = np.where(is_square, 2 * terms.weights**0.5, 1.0)
        seconds, cones = heads[is_shared] + 1, np.arange(len(firsts))
        places = np.concatenate([self._of_r, of_d, seconds])
        lines = np.concatenate(
            [np.arange(count), count + firsts, count + firsts[is_shared]]
        )
        factors = np.concatenate([self._r_factors, a, -a[is_shared]])
        inputs = terms.matrix[lines]
        own = row_of_each_entry(inputs)
        self._u_entries: Entries = (
            np.append(of_u, seconds),
            np.append(cones, cones[is_shared]),
            np.append(SIGNS[kinds] / a, 1 / a[is_shared]),
        )
        rows, columns, values = self._u_entries
        self.entries: Entries = (
            np.append(places[own], rows),
            np.append(inputs.indices, terms.matrix.shape[1] + columns),
            np.append(factors[own] * inputs.data, values),
        )
        self.constants = sum_by(places, factors * terms.offsets[lines], sizes.sum())

    def ratios(self, multipliers: Vector, z: Vector) -> Vector:
        """Where the terms' tangents go with these multipliers of the cones."""
        rows, cones, factors = self._u_entries
        prices = sum_by(cones, factors * multipliers[rows]) / self.weights
        prices = np.maximum(prices, 1e-100)[self._cone_of] * self._terms.weights
        slopes = -multipliers[self._of_r] * self._r_factors / prices
        return self._terms.ratios_of_slopes(slopes, z)

    def radii_at(self, z: Vector) -> Vector:
        """Those that suit points like this one."""
        squares = self._terms.weights * (self._is_square * self._terms.ratios(z)) ** 2
        return np.clip(sum_by(self._cone_of, squares) ** 0.5, 1.0, 1e3)[self._is_shared]


def _share_a_cone(terms: ConvexTerms) -> Any:
    """For each term but the first, whether it does with the one before."""
    is_square = terms.has_curve(SQUARE)
    shares = is_square[1:] & is_square[:-1] & (np.diff(terms.owners) == 0)
    shares &= np.diff(terms.offsets[len(terms) :]) == 0
    if terms.is_perspective.any():
        changes = sparse.csr_array(terms.divisors[1:] - terms.divisors[:-1])
        shares &= abs(changes).sum(axis=1) == 0
    return shares
