"""A sum of hinges, with the products that ``system.py`` and ``newton.py`` need.

In their symbols, the constraint ``a @ y + w @ max(0, P y + k) <= b`` has R as the
identity. So B is the diagonal ``D_rows + D_hinges``, and

    C = P' diag(D_rows * D_hinges / B) P,

a weighted Gram matrix of the scenarios' rows, where most of the method's time goes.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import iadd
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, dense, scaled_rows, sum_by
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._parallel import in_parallel

#: The least work and the fewest rows for one thread, and the most cells that it copies.
PRODUCTS_PER_BLOCK = 2**25
ROWS_PER_BLOCK = 200
LARGEST_BLOCK = 2**23
#: Below this share of non-zeros, sparse products beat dense ones.
MAX_SPARSE_DENSITY = 0.015


class Frame(NamedTuple):
    """How a limit becomes a sum."""

    #: What it is divided by, so that its numbers are about 1.
    unit: float
    #: The places of its thresholds in y, and the length of y.
    thresholds: Indices
    width: int
    precision: type


class Start(NamedTuple):
    """Hinges and their rows' slacks, away from zero, with duals for a price of 1."""

    hinges: Vector
    row_slacks: Vector
    row_duals: Vector
    hinge_duals: Vector


class Eliminated(NamedTuple):
    """The hinges' block B of a Newton system."""

    solve: Callable[[Vector], Vector]
    #: Adds C to a dense matrix, given the places of y in that.
    add_curvature: Callable[[Vector, Indices], None]


@dataclass(frozen=True, eq=False)
class HingeSum:
    """``P y`` is ``matrix @ y[columns] - slopes * y[thresholds]``."""

    columns: Indices
    matrix: Matrix
    #: For each hinge, a column of y and its coefficient.
    thresholds: Indices
    slopes: Vector
    #: k, w, a and b.
    constants: Vector
    weights: Vector
    linear: Vector
    upper: float
    #: A number for each hinge, which is the same in every band.
    names: Indices

    #: The method gives up if it needs more.
    iterations_to_halve_gap = 15

    def pieces(self, y: Vector) -> Vector:
        """P y"""
        losses = self.matrix @ y[self.columns].astype(self.matrix.dtype)
        return losses - self.slopes * y[self.thresholds]

    def pieces_t(self, values: Vector) -> Vector:
        """P' values"""
        total = -sum_by(self.thresholds, self.slopes * values, len(self.linear))
        total[self.columns] = values.astype(self.matrix.dtype) @ self.matrix
        return total

    def covers(self, hinges: Vector) -> Vector:
        """R u"""
        return hinges

    def covers_t(self, values: Vector) -> Vector:
        """R' values"""
        return values

    def iteration_cost(self) -> float:
        return COSTS.gram(self.matrix)

    def step_cost(self) -> float:
        """Of its part in one solve of the Newton system."""
        is_dense = isinstance(matrix := self.matrix, np.ndarray)
        cells = matrix.size * matrix.dtype.itemsize / 8
        return COSTS.newton_products(cells, len(self.weights), is_dense)

    def start(self, y: Vector) -> Start:
        pieces = self.pieces(y) + self.constants
        spread = abs(pieces).mean() + 1e-6
        above, below = np.maximum(pieces, 0) + spread, np.maximum(-pieces, 0) + spread
        shares = self.weights * above / (above + below)
        return Start(above, below, shares, self.weights - shares)

    def eliminate(self, D_rows: Vector, D_hinges: Vector) -> Eliminated:
        B = D_rows + D_hinges
        curvature = partial(self._add_curvature, D_rows / B * D_hinges)
        return Eliminated(lambda right: right / B, curvature)

    def _add_curvature(self, values: Vector, total: Vector, places: Indices) -> None:
        """Add ``P' diag(values) P``, at these ``places``."""
        count, first = len(values), self.thresholds.min()
        own = np.arange(first, self.thresholds.max() + 1)
        weighted = (values * self.slopes).astype(self.matrix.dtype)
        if len(own) > 1:
            entries = (weighted, self.thresholds - first, np.arange(count + 1))
            by_threshold = sparse.csr_array(entries, (count, len(own))).T.tocsr()
            cross = dense(cast(Matrix, by_threshold @ self.matrix))
        else:
            cross = (weighted @ self.matrix)[None]
        own, columns = places[own], places[self.columns]
        total[square_block(columns)] += gram(self.matrix, values)
        total[np.ix_(own, columns)] -= cross
        total[np.ix_(columns, own)] -= cross.T
        total[own, own] += sum_by(self.thresholds - first, values * self.slopes**2)


def square_block(places: Indices) -> tuple[Any, ...]:
    """A slice, where one will do, is several times quicker than a list of places."""
    if len(places) and (np.diff(places) == 1).all():
        return (slice(places[0], places[-1] + 1),) * 2
    return np.ix_(places, places)


def for_products(matrix: Matrix, precision: type = np.float64) -> Matrix:
    """In the form that multiplies faster."""
    if not isinstance(matrix, np.ndarray):
        if matrix.nnz <= MAX_SPARSE_DENSITY * matrix.shape[0] * matrix.shape[1]:
            return matrix
        matrix = matrix.toarray()
    return np.ascontiguousarray(matrix, precision)


def gram(matrix: Matrix, weights: Vector, precision: type | None = None) -> Vector:
    """``matrix.T @ diag(weights) @ matrix``, by default in the matrix's precision."""
    if not isinstance(matrix, np.ndarray):
        return (matrix.T @ scaled_rows(matrix, weights)).toarray()
    (height, width), kind = matrix.shape, np.dtype(precision or matrix.dtype)
    roots = np.sqrt(weights).astype(kind)

    def part(block: slice) -> Vector:
        scaled = np.multiply(matrix[block], roots[block, None], dtype=kind)
        return np.asarray(scaled.T @ scaled)

    total = reduce(iadd, in_parallel(part, _even_blocks(height, width)))
    # The excess on the diagonal outweighs rounding, which could make it indefinite.
    total.flat[:: width + 1] *= 1 + 8 * np.finfo(kind).eps
    return total


def _even_blocks(height: int, width: int) -> list[slice]:
    """Enough to share out, but each with far more work than adding up its result."""
    most = min(height * width**2 // PRODUCTS_PER_BLOCK, height // ROWS_PER_BLOCK)
    count = min(most, max(2, height // (2 * width + ROWS_PER_BLOCK)))
    count = max(1, count - count % 2, 2 * (height * width // (2 * LARGEST_BLOCK)))
    ends = np.linspace(0, height, count + 1).astype(int).tolist()
    return [slice(*pair) for pair in itertools.pairwise(ends)]
