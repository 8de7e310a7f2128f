"""Scenarios in a Dask array. Chunks are reduced where they live."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, dense
from pyomo_cvarcut._scenarios.base import Scenarios
from pyomo_cvarcut._scenarios.dense import DenseScenarios, in_memory
from pyomo_cvarcut._scenarios.meter import current_meter
from pyomo_cvarcut._scenarios.sparse import SparseScenarios

#: Rows that one chunk set aside: their indices within the chunk, sorted, and values.
Kept = tuple[Indices, Matrix]


class ChunkedScenarios(Scenarios):
    """Only vectors and the rows asked for come back from the scheduler."""

    lazy = True

    def __init__(self, array: Any, kept: Sequence[Kept] = ()) -> None:
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        if array.numblocks[1] > 1:
            array = array.rechunk({0: "auto", 1: -1})
        self._array, self._kept = array, kept
        self._starts = np.concatenate([[0], np.cumsum(array.chunks[0])])
        self._sample: tuple[Indices, Matrix] | None = None
        self.shape = array.shape

    def product(self, x: Vector) -> Vector:
        return self.scan(x, None, 0)[0]

    def scan(
        self, x: Vector, offsets: Vector | None, keep: int
    ) -> tuple[Vector, Scenarios]:
        shared_x = dask.delayed(x, traverse=False)
        jobs = {}
        for chunk, size in enumerate(self._array.chunks[0]):
            # The largest rows fall into the chunks at random: allow for four sigma.
            share = keep * size / self.shape[0]
            quota = int(share + 4 * np.sqrt(share) + 3) if keep else 0
            rows = slice(*self._starts[chunk : chunk + 2])
            jobs[chunk] = (shared_x, None if offsets is None else offsets[rows], quota)
        values, kept = zip(*self._map(_scan, jobs), strict=True)
        return np.concatenate(values), ChunkedScenarios(self._array, kept)

    def rows(self, indices: Indices) -> Matrix:
        rows = np.empty((len(indices), self.shape[1]))
        missing = {}
        for chunk, (places, local) in self._by_chunk(indices).items():
            found, values = self._recall(chunk, local)
            rows[places[found]] = values
            if not found.all():
                missing[chunk] = (places[~found], local[~found])
        fetched = self._fetch(_rows, {c: (job[1],) for c, job in missing.items()})
        for places, _ in reversed(missing.values()):
            rows[places] = fetched.pop()
        return rows

    def subset(self, indices: Indices) -> Scenarios:
        return in_memory(self.rows(indices))

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        total, jobs = np.zeros(self.shape[1]), {}
        for chunk, (places, local) in self._by_chunk(indices).items():
            found, values = self._recall(chunk, local)
            total += weights[places[found]] @ values
            if not found.all():
                jobs[chunk] = (local[~found], weights[places[~found]])
        return sum(self._fetch(_weighted_sum, jobs), total)

    def sample(self) -> tuple[Indices, Matrix]:
        if self._sample is None:
            first = int(np.flatnonzero(np.diff(self._starts))[0])
            self._sample = self._map(_sample, {first: ()})[0]
        return self._sample

    def _by_chunk(self, indices: Indices) -> dict[int, tuple[Indices, Indices]]:
        """For each chunk hit: the places in ``indices``, and the rows in the chunk."""
        order = np.argsort(indices, kind="stable")
        parts = np.split(order, np.searchsorted(indices[order], self._starts[1:-1]))
        return {
            chunk: (places, indices[places] - self._starts[chunk])
            for chunk, places in enumerate(parts)
            if len(places)
        }

    def _recall(self, chunk: int, local: Indices) -> tuple[Any, Matrix]:
        """Which of a chunk's rows the scan set aside, and their values."""
        if not self._kept:
            return np.zeros(len(local), bool), np.empty((0, self.shape[1]))
        indices, values = self._kept[chunk]
        found = np.isin(local, indices)
        return found, values[np.searchsorted(indices, local[found])]

    def _fetch(self, task: Callable[..., Any], jobs: dict[int, Any]) -> list[Any]:
        current_meter().begin(len(jobs) / self._array.numblocks[0])
        return self._map(task, jobs) if jobs else []

    def _map(self, task: Callable[..., Any], jobs: dict[int, Any]) -> list[Any]:
        """``task(chunk, *arguments)`` for each of the jobs, in their order."""
        chunks = self._array.to_delayed()[:, 0]
        return _compute([dask.delayed(task)(chunks[c], *jobs[c]) for c in jobs])


def _compute(tasks: list[Any]) -> list[Any]:
    meter = current_meter()
    client = _client() if meter.verbose else None
    if client is not None:
        futures = client.compute(tasks)
        for done, _ in enumerate(sys.modules["distributed"].as_completed(futures), 1):
            meter.report(done, len(futures))
        return list(client.gather(futures))

    def report(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        stages = ("finished", "ready", "waiting", "running")
        meter.report(len(state["finished"]), sum(len(state[s]) for s in stages))

    with Callback(posttask=report):
        return list(dask.compute(*tasks))


def _client() -> Any:
    """The default ``dask.distributed`` client, if there is one."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _source(chunk: Any) -> Scenarios:
    if np.ma.isMaskedArray(chunk):
        chunk = np.ma.filled(chunk.astype(np.float64), np.nan)
    is_dense = isinstance(chunk, np.ndarray)
    return DenseScenarios(chunk) if is_dense else SparseScenarios(chunk)


def _scan(
    chunk: Any, x: Vector, offsets: Vector | None, quota: int
) -> tuple[Vector, Kept]:
    values, source = _source(chunk).scan(x, offsets, 0)
    largest = np.sort(np.argsort(-values)[:quota])
    return values, (largest, dense(source.rows(largest)))


def _rows(chunk: Any, indices: Indices) -> Matrix:
    return dense(_source(chunk).rows(indices))


def _weighted_sum(chunk: Any, indices: Indices, weights: Vector) -> Vector:
    return _source(chunk).weighted_sum(indices, weights)


def _sample(chunk: Any) -> tuple[Indices, Matrix]:
    return _source(chunk).sample()
