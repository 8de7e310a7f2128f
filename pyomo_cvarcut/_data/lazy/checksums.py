"""Small summaries of a chunk, which show whether another read gave the same rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Matrix, Vector, sum_by
from pyomo_cvarcut._data.storage.base import row_blocks

#: Reads may differ by this share of a column's spread, as after arithmetic in float32,
ROUNDING = 2e-6
#: by this share of its size, or by 16 steps of float32 if that is its type,
SIZE_ROUNDING = 1e-10
#: and by this share of the largest column's size, which covers columns that cancel.
NOISE = 1e-14


class ColumnChecksum(NamedTuple):
    """Each column's sum under random weights, which changes when rows change places."""

    size: int
    sums: Vector
    allowances: Vector

    def fits(self, chunk: Matrix) -> bool:
        """Whether the chunk holds the same rows in the same order, up to rounding."""
        if chunk.shape[0] != self.size:
            return False
        weights = _random(self.size)
        with np.errstate(invalid="ignore", over="ignore"):
            sums = [weights[block] @ part for block, part in _blocks(chunk)]
            return self._allows(np.sum(sums, axis=0))

    def equals(self, other: "ColumnChecksum") -> bool:
        return other.size == self.size and self._allows(other.sums)

    def _allows(self, sums: Vector) -> bool:
        # NaN passes, so that it is reported as what it is when the losses are summed.
        with np.errstate(invalid="ignore"):
            return not (abs(sums - self.sums) > self.allowances).any()


class ChunkChecksum(NamedTuple):
    """What one read of a chunk showed."""

    columns: ColumnChecksum
    #: A number for each row, by which it is recognised in another place.
    keys: Vector
    labels: pd.Index | None


def checksum_of(chunk: Matrix, labels: pd.Index | None) -> ChunkChecksum:
    size, width = chunk.shape
    weights, probe = np.vstack([_random(size), np.ones(size)]), _random(width)
    keys, both, squares = np.empty(size), np.zeros((2, width)), np.zeros(width)
    with np.errstate(invalid="ignore", over="ignore"):
        for block, part in _blocks(chunk):
            keys[block] = part @ probe
            both += weights[:, block] @ part
            squares += _column_squares(part)
        sizes = np.sqrt(squares)
        spreads = np.sqrt(np.maximum(squares - both[1] ** 2 / max(1, size), 0.0))
        share = 16 * 2.0**-23 if chunk.dtype == np.float32 else SIZE_ROUNDING
        allowances = ROUNDING * spreads + share * sizes + NOISE * sizes.max()
    return ChunkChecksum(ColumnChecksum(size, both[0], allowances), keys, labels)


def realigned(chunk: Matrix, keys: Vector) -> Matrix:
    """The chunk's rows in the order in which they had these keys."""
    order = np.empty(len(keys), np.intp)
    order[np.argsort(keys)] = np.argsort(checksum_of(chunk, None).keys)
    return chunk[order]


def are_same(first: Sequence[ChunkChecksum], second: Sequence[ChunkChecksum]) -> bool:
    """Whether two reads of a matrix gave the same chunks."""
    return len(first) == len(second) and all(
        one.columns.equals(other.columns)
        for one, other in zip(first, second, strict=True)
    )


def are_reordered(
    first: Sequence[ChunkChecksum], second: Sequence[ChunkChecksum]
) -> bool:
    """Whether two reads gave the same rows in different places, in whatever chunks."""
    one, other = (np.concatenate([c.keys for c in read]) for read in (first, second))
    if len(one) != len(other):
        return False
    with np.errstate(invalid="ignore"):
        unsorted = abs(one - other).max()
        return bool(abs(np.sort(one) - np.sort(other)).max() < 1e-5 * unsorted)


def _random(count: int) -> Vector:
    """The same numbers on every worker."""
    return np.random.default_rng(0).random(count) - 0.5


def _blocks(chunk: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """The chunk as float64, in parts that stay in cache."""
    if sparse.issparse(chunk):
        yield slice(None), chunk
    else:
        for block in row_blocks(*chunk.shape):
            yield block, chunk[block].astype(np.float64, copy=False)


def _column_squares(part: Matrix) -> Vector:
    if sparse.issparse(part):
        return sum_by(part.indices, part.data**2, part.shape[1])
    return np.einsum("ij,ij->j", part, part)
