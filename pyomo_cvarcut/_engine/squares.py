"""The convex quadratic terms of a program's rows, as sums of squares."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector, sum_by, widened


@dataclass(frozen=True, eq=False)
class Squares:
    """Row ``owners[k]`` gains the square of ``(factors @ z + offsets)[k]``.

    Such a row has an upper bound alone. The owners are sorted.
    """

    factors: Sparse
    offsets: Vector
    owners: Indices

    def roots(self, z: Vector) -> Vector:
        """What is squared, at z."""
        return np.asarray(self.factors @ z + self.offsets)

    def values(self, z: Vector, row_count: int) -> Vector:
        """What each row gains."""
        return sum_by(self.owners, self.roots(z) ** 2, row_count)

    def tangents(self, roots: Vector, row_count: int) -> tuple[Sparse, Vector]:
        """Linear terms and constants that lie below what each row gains.

        They touch it wherever the roots are these.
        """
        places = (self.owners, np.arange(len(roots)))
        weights = sparse.csr_array((2 * roots, places), (row_count, len(roots)))
        constants = sum_by(self.owners, roots * (2 * self.offsets - roots), row_count)
        return weights @ self.factors, constants

    def scaled(self, row_factors: Vector) -> "Squares":
        """For rows that are multiplied by these positive factors."""
        roots = np.sqrt(row_factors)[self.owners]
        factors = sparse.csr_array(sparse.diags_array(roots) @ self.factors)
        return replace(self, factors=factors, offsets=roots * self.offsets)

    def of_rows(self, is_kept: Mask) -> "Squares | None":
        """Those of some of the rows, if they have any."""
        if not len(kept := np.flatnonzero(is_kept[self.owners])):
            return None
        return Squares(self.factors[kept], self.offsets[kept], self.owners[kept])

    def widened(self, width: int) -> "Squares":
        return replace(self, factors=widened(self.factors, width))
