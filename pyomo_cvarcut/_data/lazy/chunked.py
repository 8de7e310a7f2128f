"""Scenarios that are computed in chunks, which are reduced where they live."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, dense
from pyomo_cvarcut._data.labels import Pairing
from pyomo_cvarcut._data.lazy.checksums import Imprint, take_imprint
from pyomo_cvarcut._data.lazy.chunks import run_jobs
from pyomo_cvarcut._data.lazy.repeatable_read import SteadyReader, labels_of, starts_of
from pyomo_cvarcut._data.storage.base import Scenarios
from pyomo_cvarcut._data.storage.dense import DenseScenarios, in_memory
from pyomo_cvarcut._data.storage.gaps import Gaps, find_gaps, join_gaps
from pyomo_cvarcut._data.storage.meter import current_meter
from pyomo_cvarcut._data.storage.sparse import SparseScenarios

#: Rows that one chunk set aside: their indices within the chunk, sorted, and values.
Kept = tuple[Indices, Matrix]


def open_chunks(
    data: Any, width: int
) -> tuple["ChunkedScenarios", pd.Index | None, Gaps | None]:
    """The source, the labels of its rows and its gaps, all from one pass."""
    found = run_jobs(data, {}, _inspect).values()
    imprints = [imprint for imprint, _ in found]
    gaps = join_gaps([gaps for _, gaps in found], starts_of(imprints))
    return ChunkedScenarios(data, width, imprints), labels_of(imprints), gaps


class ChunkedScenarios(Scenarios):
    """Only vectors and the rows asked for come back from the scheduler.

    A block holds one that remembers no read. Its :meth:`pinned` copies do.
    """

    lazy = True
    _kept: Sequence[Kept] = ()
    _sample: tuple[Indices, Matrix] | None = None
    _baseline: list[Imprint] | None = None
    _reader: SteadyReader | None = None

    def __init__(self, data: Any, width: int, imprints: list[Imprint]) -> None:
        self._array, self._baseline = data, imprints
        self._starts = starts_of(imprints)
        self.shape = (int(self._starts[-1]), width)

    def pinned(self, pairing: Pairing) -> Scenarios:
        def pin() -> Scenarios:
            source = copy(self)
            source._reader, source._sample = self._new_reader(pairing), None
            return source

        return current_meter().once((self, pairing), pin)

    def row_labels(self, known: pd.Index | None) -> pd.Index | None:
        return known if self._reader is None else self._reader.row_labels(known)

    def product(self, x: Vector) -> Vector:
        return self.scan(x, None, 0)[0]

    def products(self, points: Vector) -> Vector:
        reader, found = self._reader or self._new_reader(), None
        while found is None:
            chunks = range(len(reader.starts) - 1)
            tasks = dict.fromkeys(chunks, partial(_products, points))
            found = reader.read(tasks, is_scan=True)
        return np.concatenate([found[chunk] for chunk in chunks])

    def scan(
        self, x: Vector, offsets: Vector | None, keep: int
    ) -> tuple[Vector, Scenarios]:
        reader, found = self._reader or self._new_reader(), None
        while found is None:
            tasks = {}
            for chunk, size in enumerate(np.diff(reader.starts)):
                # The largest rows fall into the chunks at random: allow for four sigma.
                share = keep * size / self.shape[0]
                quota = int(share + 4 * np.sqrt(share) + 3) if keep else 0
                rows = slice(*reader.starts[chunk : chunk + 2])
                part = None if offsets is None else offsets[rows]
                tasks[chunk] = partial(_scan, x, part, quota)
            found = reader.read(tasks, is_scan=True)
        values, kept = zip(*(found[chunk] for chunk in tasks), strict=True)
        ready = copy(self)
        ready._reader, ready._kept = reader, kept
        losses = np.concatenate(values)
        return losses if offsets is None else losses + offsets, ready

    def rows(self, indices: Indices) -> Matrix:
        reader, fetched = self._reader or self._new_reader(), None
        rows = np.empty((len(indices), self.shape[1]))
        while fetched is None:
            tasks, missing = {}, {}
            for chunk, (places, local) in _by_chunk(indices, reader.starts).items():
                found, values = self._recall(chunk, local)
                rows[places[found]] = dense(values)
                if not found.all():
                    tasks[chunk] = partial(_rows, local[~found])
                    missing[chunk] = places[~found]
            fetched = reader.read(tasks)
        for chunk, places in missing.items():
            rows[places] = fetched.pop(chunk)
        return rows

    def subset(self, indices: Indices) -> Scenarios:
        return in_memory(self.rows(indices))

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        reader, sums = self._reader or self._new_reader(), None
        while sums is None:
            total, tasks = np.zeros(self.shape[1]), {}
            for chunk, (places, local) in _by_chunk(indices, reader.starts).items():
                found, values = self._recall(chunk, local)
                total += weights[places[found]] @ values
                if not found.all():
                    rest = local[~found], weights[places[~found]]
                    tasks[chunk] = partial(_weighted_sum, *rest)
            sums = reader.read(tasks)
        return sum(sums.values(), total)

    def sample(self) -> tuple[Indices, Matrix]:
        if self._reader is None:
            return self._first_rows()
        if self._sample is None:
            self._sample = self._first_rows()
        return self._sample

    def _first_rows(self) -> tuple[Indices, Matrix]:
        """A sample of one chunk. It only sets scales, so its order is not checked."""
        first = int(np.flatnonzero(np.diff(self._starts))[0])
        sample = run_jobs(self._array, {first: _sample}).get(first)
        if sample is None or sample[0][-1] >= self.shape[0]:
            return super().sample()
        return sample

    def _new_reader(self, pairing: Pairing = Pairing.none) -> SteadyReader:
        if self._baseline is None:  # From a pickle that has none.
            self._baseline = []
        return SteadyReader(self._array, self._starts, self._baseline, pairing)

    def _recall(self, chunk: int, local: Indices) -> tuple[Any, Matrix]:
        """Which of a chunk's rows the scan set aside, and their values."""
        if not self._kept:
            return np.zeros(len(local), bool), np.empty((0, self.shape[1]))
        indices, values = self._kept[chunk]
        found = np.isin(local, indices)
        return found, values[np.searchsorted(indices, local[found])]


def _by_chunk(indices: Indices, starts: Indices) -> dict[int, tuple[Indices, Indices]]:
    """For each chunk hit: the places in ``indices``, and the rows in the chunk."""
    order = np.argsort(indices, kind="stable")
    parts = np.split(order, np.searchsorted(indices[order], starts[1:-1]))
    return {
        chunk: (places, indices[places] - starts[chunk])
        for chunk, places in enumerate(parts)
        if len(places)
    }


def _source(chunk: Matrix) -> Scenarios:
    if isinstance(chunk, np.ndarray):
        return DenseScenarios(chunk)
    return SparseScenarios(chunk)


def _inspect(chunk: Matrix, labels: pd.Index | None) -> tuple[Imprint, Gaps | None]:
    imprint = take_imprint(chunk, labels)
    is_finite = np.isfinite(imprint.keys).all()
    return imprint, None if is_finite else find_gaps(_source(chunk))


def _scan(
    x: Vector, offsets: Vector | None, quota: int, chunk: Matrix
) -> tuple[Vector, Kept]:
    """The product, and the rows that are largest once the offsets are added."""
    source = _source(chunk)
    values = losses = source.product(x)
    if offsets is not None and len(offsets) == len(values):
        losses = values + offsets
    largest = np.sort(np.argsort(-losses)[:quota]) if quota else np.zeros(0, np.intp)
    return values, (largest, dense(source.rows(largest)))


def _products(points: Vector, chunk: Matrix) -> Vector:
    return _source(chunk).products(points)


def _rows(indices: Indices, chunk: Matrix) -> Matrix:
    return dense(_source(chunk).rows(indices))


def _weighted_sum(indices: Indices, weights: Vector, chunk: Matrix) -> Vector:
    return _source(chunk).weighted_sum(indices, weights)


def _sample(chunk: Matrix, labels: pd.Index | None) -> tuple[Indices, Matrix] | None:
    return _source(chunk).sample() if chunk.shape[0] else None
