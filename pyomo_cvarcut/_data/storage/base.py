"""The protocol that every kind of scenario storage follows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Mask, Matrix, Vector, dense, stacked
from pyomo_cvarcut._data.alignment import Pairing

#: Cells handled at a time where a temporary copy is needed. They stay in cache.
BLOCK_CELLS = 2**17
SAMPLE_CELLS = 2**19


def row_blocks(rows: int, columns: int, cells: int = BLOCK_CELLS) -> Iterator[slice]:
    """Slices that cover ``rows`` rows, about ``cells`` cells at a time."""
    step = max(1, cells // max(1, columns))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


class Scenarios(ABC):
    """A read-only matrix with a row per scenario. All results are float64."""

    shape: tuple[int, int]
    #: Whether a read has to load or compute the matrix first.
    lazy = False
    #: Up to a factor, as they were when the matrix was checked. They are only a hint.
    row_sums: Vector | None = None

    @abstractmethod
    def product(self, x: Vector) -> Vector:
        """The matrix times ``x``."""

    @abstractmethod
    def rows(self, indices: Indices) -> Matrix:
        """A copy of the given rows."""

    def cells_at(self, indices: Indices, columns: Indices) -> Vector:
        """A dense copy of the given rows, in the given columns."""
        return dense(self.rows(indices)[:, columns])

    def columns(self, indices: Indices) -> Matrix:
        """A copy of the given columns."""
        blocks = row_blocks(self.shape[0], int(self.row_cells) + 1)
        rows = (self.rows(np.arange(block.start, block.stop)) for block in blocks)
        return stacked([each[:, indices] for each in rows])

    def subset(self, indices: Indices) -> "Scenarios":
        """The given rows, held in memory in the form that is fastest to read."""
        from pyomo_cvarcut._data.storage.dense import in_memory  # It imports this.

        return in_memory(self.rows(indices))

    def products(self, points: Vector) -> Vector:
        """The product with each column of ``points``, in one read where that can be."""
        return np.column_stack([self.product(x) for x in points.T])

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        """``weights @ rows(indices)``, without holding all those rows at once."""
        total = np.zeros(self.shape[1])
        for block in row_blocks(len(indices), self.shape[1]):
            total += weights[block] @ self.rows(indices[block])
        return total

    def scan(
        self, x: Vector, offsets: Vector | None, keep: int
    ) -> tuple[Vector, "Scenarios"]:
        """``product(x) + offsets``, and a source for its ``keep`` largest rows.

        A lazy source sets those rows aside during the read, which saves a second one.
        """
        values = self.product(x)
        if offsets is not None:
            values += offsets
        return values, self

    @property
    def arrays(self) -> list[np.ndarray]:
        """Those that hold its cells, for a source that was made from a container."""
        raise NotImplementedError

    @property
    def cells(self) -> int:
        """How many stored numbers one product reads."""
        return self.shape[0] * self.shape[1]

    @property
    def row_cells(self) -> float:
        """How many numbers a fetched row holds, on average."""
        return self.shape[1]

    def sample(self) -> tuple[Indices, Matrix]:
        """Some rows that are cheap to read, always the same, and their indices."""
        count = max(64, int(SAMPLE_CELLS / max(1.0, self.row_cells)))
        indices = np.arange(0, self.shape[0], -(-self.shape[0] // count))
        return indices, self.rows(indices)

    def filled_rows(self) -> Mask | None:
        """Which rows are not all zero, if that is known without reading them."""
        return None

    def without_empty_rows(self, kept: Indices) -> "Scenarios":
        """The rows ``kept``, which are in order and include all :meth:`filled_rows`."""
        return self.subset(kept)

    def pinned(self, pairing: Pairing) -> "Scenarios":
        """A source for one task, whose reads all see the same rows in the same order.

        Only a matrix that is computed anew at each read has anything to do for that.
        """
        return self

    def row_labels(self, known: pd.Index | None) -> pd.Index | None:
        """The labels of the rows as they were read, given those known from earlier."""
        return known
