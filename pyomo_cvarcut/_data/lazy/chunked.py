"""Scenarios that are computed in chunks, which are reduced where they live."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, dense
from pyomo_cvarcut._data.alignment import Pairing
from pyomo_cvarcut._data.lazy.checksums import ChunkChecksum, checksum_of
from pyomo_cvarcut._data.lazy.chunk_jobs import run_jobs
from pyomo_cvarcut._data.lazy.repeatable_read import (
    RepeatableReader,
    Task,
    labels_of,
    starts_of,
)
from pyomo_cvarcut._data.storage.base import Scenarios
from pyomo_cvarcut._data.storage.dense import in_memory
from pyomo_cvarcut._data.storage.meter import current_meter
from pyomo_cvarcut._data.storage.missing_values import Gaps, find_gaps, join_gaps

#: Rows that one chunk set aside: their indices within the chunk, sorted, and values.
Kept = tuple[Indices, Matrix]


def open_chunks(
    data: Any, width: int
) -> tuple["ChunkedScenarios", pd.Index | None, Gaps | None]:
    """The source, the labels of its rows and its gaps, all from one pass."""
    found = run_jobs(data, {}, _inspect).values()
    checksums = [checksum for checksum, _ in found]
    gaps = join_gaps([gaps for _, gaps in found], starts_of(checksums))
    return ChunkedScenarios(data, width, checksums), labels_of(checksums), gaps


class ChunkedScenarios(Scenarios):
    """Only vectors and the rows asked for come back from the scheduler.

    A block holds one that remembers no read. Its :meth:`pinned` copies do.
    """

    lazy = True
    _kept: Sequence[Kept] = ()
    _sample: tuple[Indices, Matrix] | None = None
    _baseline: list[ChunkChecksum] | None = None
    _reader: RepeatableReader | None = None

    def __init__(self, data: Any, width: int, checksums: list[ChunkChecksum]) -> None:
        self._array, self._baseline = data, checksums
        self._starts = starts_of(checksums)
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
        task = methodcaller("products", points)
        return np.concatenate(self._some_reader().scan(lambda rows: task))

    def scan(
        self, x: Vector, offsets: Vector | None, keep: int
    ) -> tuple[Vector, Scenarios]:
        def task_for(rows: slice) -> Task:
            # The largest rows fall into the chunks at random: allow for four sigma.
            share = keep * (rows.stop - rows.start) / self.shape[0]
            quota = int(share + 4 * np.sqrt(share) + 3) if keep else 0
            return partial(_scan, x, None if offsets is None else offsets[rows], quota)

        ready = copy(self)
        ready._reader = self._some_reader()
        values, ready._kept = zip(*ready._reader.scan(task_for), strict=True)
        losses = np.concatenate(values)
        return losses if offsets is None else losses + offsets, ready

    def rows(self, indices: Indices) -> Matrix:
        def task_for(places: Indices, local: Indices) -> Task:
            return methodcaller("rows", local)

        rows = np.empty((len(indices), self.shape[1]))
        for places, values in self._on_rows(indices, task_for):
            rows[places] = dense(values)
        return rows

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        def task_for(places: Indices, local: Indices) -> Task:
            return methodcaller("weighted_sum", local, weights[places])

        sums = (part for _, part in self._on_rows(indices, task_for))
        return sum(sums, np.zeros(self.shape[1]))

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

    def _new_reader(self, pairing: Pairing) -> RepeatableReader:
        if self._baseline is None:  # From a pickle that has none.
            self._baseline = []
        return RepeatableReader(self._array, self._starts, self._baseline, pairing)

    def _some_reader(self) -> RepeatableReader:
        return self._reader or self._new_reader(Pairing.none)

    def _on_rows(
        self, indices: Indices, task_for: Callable[[Indices, Indices], Task]
    ) -> Iterator[tuple[Indices, Any]]:
        """Places in ``indices``, and the result of a task on the rows at those.

        Rows that the scan set aside are not read again.
        """
        reader, fetched = self._some_reader(), None
        while fetched is None:
            tasks, missing = {}, {}
            for chunk, places, local in _by_chunk(indices, reader.starts):
                if self._kept:  # Then the chunks are known, and this loop runs once.
                    kept, values = self._kept[chunk]
                    found = np.isin(local, kept)
                    task = task_for(places[found], np.searchsorted(kept, local[found]))
                    yield places[found], task(in_memory(values))
                    places, local = places[~found], local[~found]
                if len(places):
                    tasks[chunk], missing[chunk] = task_for(places, local), places
            fetched = reader.read(tasks)
        for chunk, places in missing.items():
            yield places, fetched.pop(chunk)


def _by_chunk(
    indices: Indices, starts: Indices
) -> Iterator[tuple[int, Indices, Indices]]:
    """Each chunk that is hit, the places in ``indices``, and the rows in the chunk."""
    order = np.argsort(indices, kind="stable")
    parts = np.split(order, np.searchsorted(indices[order], starts[1:-1]))
    for chunk, places in enumerate(parts):
        if len(places):
            yield chunk, places, indices[places] - starts[chunk]


def _inspect(
    chunk: Matrix, labels: pd.Index | None
) -> tuple[ChunkChecksum, Gaps | None]:
    checksum = checksum_of(chunk, labels)
    is_finite = np.isfinite(checksum.keys).all()
    return checksum, None if is_finite else find_gaps(in_memory(chunk))


def _scan(
    x: Vector, offsets: Vector | None, quota: int, source: Scenarios
) -> tuple[Vector, Kept]:
    """The product, and the rows that are largest once the offsets are added."""
    values = losses = source.product(x)
    if offsets is not None and len(offsets) == len(values):
        losses = values + offsets
    largest = np.sort(np.argsort(-losses)[:quota]) if quota else np.zeros(0, np.intp)
    return values, (largest, dense(source.rows(largest)))


def _sample(chunk: Matrix, labels: pd.Index | None) -> tuple[Indices, Matrix] | None:
    return in_memory(chunk).sample() if chunk.shape[0] else None
