"""A constraint on a sum of hinges, and the products that are needed with it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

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


class HingeStart(NamedTuple):
    """Hinges and their rows' slacks, away from zero, with duals for a price of 1."""

    hinges: Vector
    row_slacks: Vector
    row_duals: Vector
    hinge_duals: Vector


class Eliminated(NamedTuple):
    """The hinges' block of a Newton system."""

    solve: Callable[[Vector], Vector]
    #: Adds what is left of the block to a dense matrix, given the places of y in that.
    add_curvature: Callable[[Vector, Indices], None]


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

    #: The method gives up after so many steps that do not halve the gap.
    patience = 15

    def times(self, y: Vector) -> Vector:
        """The pieces at y."""
        losses = self.matrix @ y[self.columns].astype(self.matrix.dtype)
        return losses - self.slopes * y[self.thresholds]

    def transposed_times(self, values: Vector) -> Vector:
        """The gradient of ``values @ pieces(y)``."""
        total = -sum_by(self.thresholds, self.slopes * values, len(self.linear))
        total[self.columns] = values.astype(self.matrix.dtype) @ self.matrix
        return total

    def rises(self, hinges: Vector) -> Vector:
        """What has to be at least the pieces."""
        return hinges

    def transposed_rises(self, values: Vector) -> Vector:
        return values

    def start(self, y: Vector) -> HingeStart:
        pieces = self.times(y) + self.constants
        spread = abs(pieces).mean() + 1e-6
        above, below = np.maximum(pieces, 0) + spread, np.maximum(-pieces, 0) + spread
        shares = self.weights * above / (above + below)
        return HingeStart(above, below, shares, self.weights - shares)

    def row_weights(self, on_excesses: Vector, duals: Vector) -> Vector:
        """The weights of a cut, from those that each level has for each row."""
        return np.asarray(on_excesses.sum(axis=0))

    def eliminate(self, on_rows: Vector, on_hinges: Vector) -> Eliminated:
        """For these weights of the hinges' rows and of their bounds."""
        both = on_rows + on_hinges
        return Eliminated(
            lambda right: right / both,
            partial(self._add_curvature, on_rows / both * on_hinges),
        )

    def _add_curvature(self, values: Vector, total: Vector, places: Indices) -> None:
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
