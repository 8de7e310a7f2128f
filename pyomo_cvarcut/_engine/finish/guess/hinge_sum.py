"""A constraint on a sum of hinges, and the products that are needed with it."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, dense, sum_by
from pyomo_cvarcut._parallel import in_parallel

#: Below this share of non-zeros, sparse products beat dense ones.
SPARSE_BELOW = 0.015
#: The least work and the fewest rows for one thread, and the most cells that it copies.
PRODUCTS_PER_BLOCK = 2**25
ROWS_PER_BLOCK = 400
LARGEST_BLOCK = 2**22


@dataclass(frozen=True, eq=False)
class HingeSum:
    """``linear @ y + weights @ max(0, pieces(y) + constants) <= upper``

    The pieces are ``matrix @ y[columns] - slopes * y[thresholds]``, with one column of
    y as the threshold of each.
    """

    columns: Indices
    matrix: Matrix
    thresholds: Indices
    slopes: Vector
    constants: Vector
    weights: Vector
    linear: Vector
    upper: float

    def times(self, y: Vector) -> Vector:
        """The pieces at y."""
        losses = self.matrix @ y[self.columns].astype(self.matrix.dtype)
        return losses - self.slopes * y[self.thresholds]

    def transposed_times(self, values: Vector) -> Vector:
        """The gradient of ``values @ pieces(y)``."""
        total = -sum_by(self.thresholds, self.slopes * values, len(self.linear))
        total[self.columns] = values.astype(self.matrix.dtype) @ self.matrix
        return total

    def add_curvature(self, total: Vector, values: Vector, places: Indices) -> None:
        """Add the Hessian of ``values @ pieces(y) ** 2 / 2``, at these ``places``."""
        count, first = len(values), self.thresholds.min()
        own = np.arange(first, self.thresholds.max() + 1)
        pulls = (values * self.slopes).astype(self.matrix.dtype)
        if len(own) > 1:
            entries = (pulls, self.thresholds - first, np.arange(count + 1))
            pulls = sparse.csc_array(entries, (len(own), count))
        cross = dense(pulls @ self.matrix).reshape(len(own), -1)
        own, columns = places[own], places[self.columns]
        total[_block(columns)] += gram(self.matrix, values)
        total[np.ix_(own, columns)] -= cross
        total[np.ix_(columns, own)] -= cross.T
        total[own, own] += sum_by(self.thresholds - first, values * self.slopes**2)


def _block(places: Indices) -> tuple[Any, ...]:
    """A slice, where one will do, is several times quicker than a list of places."""
    if len(places) and (np.diff(places) == 1).all():
        return (slice(places[0], places[-1] + 1),) * 2
    return np.ix_(places, places)


def gram(matrix: Matrix, weights: Vector) -> Vector:
    """``matrix.T @ diag(weights) @ matrix``, dense."""
    if sparse.issparse(matrix):
        scaled = matrix.copy()
        scaled.data *= np.repeat(weights, np.diff(matrix.indptr))
        return (matrix.T @ scaled).toarray()
    (height, width), roots = matrix.shape, np.sqrt(weights).astype(matrix.dtype)

    def part(block: slice) -> Vector:
        scaled = matrix[block] * roots[block, None]
        return np.asarray(scaled.T @ scaled)

    total = np.zeros((width, width))
    for addend in in_parallel(part, _even_blocks(height, width)):
        total += addend
    # The excess on the diagonal outweighs rounding, which could make it indefinite.
    total.flat[:: width + 1] *= 1 + 8 * np.finfo(matrix.dtype).eps
    return total


def _even_blocks(height: int, width: int) -> list[slice]:
    """Enough to share out, but each with far more work than adding up its result."""
    count = min(height * width**2 // PRODUCTS_PER_BLOCK, height // ROWS_PER_BLOCK)
    count = max(1, count - count % 2, -(-height * width // LARGEST_BLOCK))
    ends = np.linspace(0, height, count + 1).astype(int).tolist()
    return [slice(*pair) for pair in itertools.pairwise(ends)]
