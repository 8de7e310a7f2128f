"""Reads a lazy matrix again and again, and sees to it that its rows stay put.

The first read takes a checksum of every chunk. Later reads check each chunk against it
in the task that uses the chunk, and put rows that moved within a chunk back.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Matrix, Vector
from pyomo_cvarcut._data.alignment import Pairing, are_places, joined_labels
from pyomo_cvarcut._data.lazy.checksums import (
    ChunkChecksum,
    ColumnChecksum,
    are_reordered,
    are_same,
    checksum_of,
    realigned,
)
from pyomo_cvarcut._data.lazy.chunk_jobs import run_jobs
from pyomo_cvarcut._data.lazy.row_order import is_shuffled
from pyomo_cvarcut._data.optional_types import is_a
from pyomo_cvarcut._data.storage.base import Scenarios
from pyomo_cvarcut._data.storage.dense import in_memory
from pyomo_cvarcut._data.storage.meter import current_meter
from pyomo_cvarcut._errors import InputError

#: What to compute from a chunk. It never gives None.
Task = Callable[[Scenarios], Any]


def starts_of(checksums: Sequence[ChunkChecksum]) -> Indices:
    """The first row of each chunk, and then the number of rows."""
    return np.cumsum([0, *(checksum.columns.size for checksum in checksums)])


def labels_of(checksums: Sequence[ChunkChecksum]) -> pd.Index | None:
    return joined_labels([checksum.labels for checksum in checksums])


class RepeatableReader:
    """Serves one solve, frontier, reformulation or reading.

    ``baseline`` holds the checksums from when the matrix was opened. All its readers
    share that list, and renew it when the data turns out to have been replaced.
    """

    def __init__(
        self,
        data: Any,
        starts: Indices,
        baseline: list[ChunkChecksum],
        pairing: Pairing,
    ) -> None:
        self._data, self._baseline, self._pairing = data, baseline, pairing
        #: Where the chunks begin. The first read may correct this.
        self.starts = starts
        self.checksums: list[ChunkChecksum] = []
        self._is_realigning = self._is_reordered = False

    def read(self, tasks: Mapping[int, Task]) -> dict[int, Any] | None:
        """The results by chunk, or None if :attr:`starts` had to be corrected."""
        if not tasks:
            return {}
        current_meter().begin(self._share(tasks) if self.checksums else 1.0)
        return self._reread(tasks) if self.checksums else self._first(tasks)

    def scan(self, task_for: Callable[[slice], Task]) -> list[Any]:
        """A result for each chunk, whatever its size. The caller counts the pass."""
        found = None
        while found is None:
            tasks = dict(
                enumerate(map(task_for, starmap(slice, pairwise(self.starts))))
            )
            if self.checksums:
                found = self._reread(tasks)
            else:
                found = self._first(tasks, is_scan=True)
        return [found[chunk] for chunk in tasks]

    def row_labels(self, known: pd.Index | None) -> pd.Index | None:
        """The labels that came with the first read, or else those known before."""
        if not self.checksums:
            return known
        is_frame = self.checksums[0].labels is not None
        labels = labels_of(self.checksums) if is_frame else known
        if labels is None or not self._is_reordered or not labels.equals(known):
            return labels
        if not (is_frame and are_places(labels, len(labels))):  # Mere row numbers.
            raise InputError(
                "The scenarios came out in another order, but their labels did not. "
                "Build the block again on rows that are sorted by a unique key, or "
                "label them after persist()."
            )
        return labels

    def _first(
        self, tasks: Mapping[int, Task], is_scan: bool = False
    ) -> dict[int, Any] | None:
        # All chunks, wanted or not: rows may move from one to another between reads.
        sizes = np.diff(self.starts)
        jobs = {
            chunk: partial(_checksum_and_run, task, None if is_scan else sizes[chunk])
            for chunk, task in tasks.items()
        }
        found = run_jobs(self._data, jobs, partial(_checksum_and_run, None, None))
        checksums = [checksum for checksum, _ in found.values()]
        self._review(checksums)
        self.checksums, self.starts = checksums, starts_of(checksums)
        if len(sizes) != len(checksums):
            return None
        if not is_scan and (sizes != np.diff(self.starts)).any():
            return None
        return {chunk: found[chunk][1] for chunk in tasks}

    def _reread(self, tasks: Mapping[int, Task]) -> dict[int, Any]:
        jobs = {}
        for chunk, task in tasks.items():
            checksum, keys, _ = self.checksums[chunk]
            # The keys are as long as the chunk, so they travel only when needed.
            sent = keys if self._is_realigning else None
            jobs[chunk] = partial(_check_and_run, task, checksum, sent)
        results = run_jobs(self._data, jobs)
        failed = {c: task for c, task in tasks.items() if results.get(c) is None}
        if not failed:
            return results
        if self._is_realigning or self._pairing is not Pairing.none:
            raise self._not_repeatable()
        self._is_realigning = True
        current_meter().begin(self._share(failed))
        return results | self._reread(failed)

    def _review(self, checksums: list[ChunkChecksum]) -> None:
        """Tell data that was replaced, which is fine, from data that never settles."""
        baseline, is_paired = list(self._baseline), self._pairing is not Pairing.none
        if (count := starts_of(checksums)[-1]) != self.starts[-1]:
            raise InputError(
                f"The scenarios now have {count:,} rows, but had {self.starts[-1]:,} "
                "when the block was built. Build it again. If they differ each time "
                f"they are computed, give it the result of {self._remedy}."
            )
        if is_paired and is_shuffled(self._data):
            labels = labels_of(checksums) if self._pairing is Pairing.by_label else None
            if labels is None or not labels.is_unique:
                raise self._not_repeatable()
        is_same = are_same(baseline, checksums)
        # After a merge, even sorted rows carry an index that varies from read to read.
        if self._pairing is Pairing.by_label or (is_paired and not is_same):
            self._check_labels(labels_of(baseline), labels_of(checksums))
        if is_same:
            return
        if baseline and are_reordered(baseline, checksums):
            if is_paired:
                raise self._not_repeatable()
            self._is_reordered = True
            return
        current_meter().begin()
        again = list(run_jobs(self._data, {}, checksum_of).values())
        if not are_same(checksums, again) and (
            is_paired or not are_reordered(checksums, again)
        ):
            raise self._not_repeatable()
        self._baseline[:] = checksums

    def _check_labels(self, old: pd.Index | None, new: pd.Index | None) -> None:
        if old is None or (new is not None and old.equals(new)):
            return
        if new is not None and old.isin(new).all():
            raise self._not_repeatable()
        if self._pairing is Pairing.by_label:
            raise InputError(
                "The scenarios have other labels than those that their probabilities "
                "or offsets were matched to. Build the block again."
            )

    def _not_repeatable(self) -> InputError:
        if self._pairing is Pairing.none:
            return InputError(
                "The scenarios do not come out as the same rows in the same order each "
                "time they are computed, as after a merge or shuffle, or with random "
                "numbers that have no seed. Build the block on the result of "
                f"{self._remedy}, or sort the rows by a unique key."
            )
        return InputError(
            "The scenarios do not keep the same rows in the same order, as after a "
            "merge or shuffle, so they cannot stay paired with their probabilities, "
            "offsets or factors. Build the block again on rows that are sorted by a "
            f"unique key, as by Dask's set_index(), or on the result of {self._remedy}."
            " What is paired by place must follow that order."
        )

    @property
    def _remedy(self) -> str:
        return "collect()" if is_a(self._data, "polars", "LazyFrame") else "persist()"

    def _share(self, tasks: Mapping[int, Task]) -> float:
        return len(tasks) / (len(self.starts) - 1)


def _checksum_and_run(
    task: Task | None, size: int | None, chunk: Matrix, labels: pd.Index | None
) -> tuple[ChunkChecksum, Any]:
    can_run = size is None or size == chunk.shape[0]
    return checksum_of(chunk, labels), task(
        in_memory(chunk)
    ) if task and can_run else None


def _check_and_run(
    task: Task,
    checksum: ColumnChecksum,
    keys: Vector | None,
    chunk: Matrix,
    labels: pd.Index | None,
) -> Any:
    """The task's result, or None if the chunk does not hold the rows it held."""
    if checksum.fits(chunk):
        return task(in_memory(chunk))
    if keys is None or len(keys) != chunk.shape[0]:
        return None
    chunk = realigned(chunk, keys)
    return task(in_memory(chunk)) if checksum.fits(chunk) else None
