"""A constraint on a sum of hinges, and the products that are needed with it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, dense, sum_by
from pyomo_cvarcut._scenarios.base import row_blocks

#: Below this share of non-zeros, sparse products beat dense ones.
SPARSE_BELOW = 0.015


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

    def add_curvature(self, total: Vector, values: Vector) -> None:
        """Add the Hessian of ``values @ pieces(y) ** 2 / 2`` to ``total``."""
        count, first = len(values), self.thresholds.min()
        own = np.arange(first, self.thresholds.max() + 1)
        pulls = (values * self.slopes).astype(self.matrix.dtype)
        if len(own) > 1:
            entries = (pulls, self.thresholds - first, np.arange(count + 1))
            pulls = sparse.csc_array(entries, (len(own), count))
        cross = dense(pulls @ self.matrix).reshape(len(own), -1)
        total[np.ix_(self.columns, self.columns)] += gram(self.matrix, values)
        total[np.ix_(own, self.columns)] -= cross
        total[np.ix_(self.columns, own)] -= cross.T
        total[own, own] += sum_by(self.thresholds - first, values * self.slopes**2)


def gram(matrix: Matrix, weights: Vector) -> Vector:
    """``matrix.T @ diag(weights) @ matrix``, dense."""
    if sparse.issparse(matrix):
        scaled = matrix.copy()
        scaled.data *= np.repeat(weights, np.diff(matrix.indptr))
        return (matrix.T @ scaled).toarray()
    (height, width), roots = matrix.shape, np.sqrt(weights).astype(matrix.dtype)
    total = np.zeros((width, width))
    for block in row_blocks(height, width, max(2**19, 4096 * width)):
        scaled = matrix[block] * roots[block, None]
        total += scaled.T @ scaled
    # The excess on the diagonal outweighs rounding, which could make it indefinite.
    total.flat[:: width + 1] *= 1 + 8 * np.finfo(matrix.dtype).eps
    return total
