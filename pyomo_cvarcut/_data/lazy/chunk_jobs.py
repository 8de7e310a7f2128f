"""Runs jobs on the chunks of a Dask array, a Dask frame or a polars LazyFrame."""

import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Matrix
from pyomo_cvarcut._data.optional_types import is_a
from pyomo_cvarcut._data.storage.meter import current_meter
from pyomo_cvarcut._errors import InputError

#: The size of the chunks in which a LazyFrame is read.
STREAMED_CELLS = 2**22

#: Takes a chunk as a NumPy or CSR array, and the labels of its rows or None.
Job = Callable[[Matrix, pd.Index | None], Any]


def _forget_threads() -> None:
    """Dask would wait for ever on a pool whose threads stayed in the parent."""
    if threaded := sys.modules.get("dask.threaded"):
        vars(threaded)["default_pool"] = None
        threaded.pools.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def run_jobs(
    data: Any, jobs: Mapping[int, Job], for_the_rest: Job | None = None
) -> dict[int, Any]:
    """The results by chunk, in order, all from one computation of ``data``."""
    if is_a(data, "polars", "LazyFrame"):
        results = {}
        for number, chunk in enumerate(_stream(data)):
            if job := jobs.get(number, for_the_rest):
                results[number] = job(chunk, None)
            if for_the_rest is None and len(results) == len(jobs):
                break
        return results
    import dask

    chunks = data.to_delayed()
    columns = data.columns if isinstance(chunks, list) else pd.RangeIndex(data.shape[1])
    tasks = {
        number: dask.delayed(partial(_run, job, columns))(chunk)
        for number, chunk in enumerate(
            chunks if isinstance(chunks, list) else chunks.flat
        )
        if (job := jobs.get(number, for_the_rest))
    }
    return dict(zip(tasks, _compute(list(tasks.values())), strict=True))


def _stream(frame: Any) -> Iterator[Matrix]:
    size = max(1, STREAMED_CELLS // len(frame.collect_schema()))
    return (batch.to_numpy() for batch in frame.collect_batches(chunk_size=size))


def _run(job: Job, columns: pd.Index, chunk: Any) -> Any:
    is_frame = isinstance(chunk, pd.DataFrame)
    if chunk.shape[1] != len(columns) or (is_frame and set(chunk) != set(columns)):
        raise InputError(
            "A chunk of the scenarios has other columns than Dask declares for them. "
            "Make the collection and the block again."
        )
    if is_frame:
        chunk = chunk if chunk.columns.equals(columns) else chunk[columns]
        is_narrow = set(chunk.dtypes) == {np.dtype(np.float32)}
        return job(chunk.to_numpy(np.float32 if is_narrow else np.float64), chunk.index)
    if np.ma.isMaskedArray(chunk):
        chunk = np.ma.filled(chunk.astype(np.float64), np.nan)
    if isinstance(chunk, np.ndarray):
        return job(np.asarray(chunk), None)
    return job(sparse.csr_array(chunk, dtype=np.float64), None)


def _compute(tasks: list[Any]) -> list[Any]:
    import dask
    from dask.callbacks import Callback

    meter, client = current_meter(), _client()
    # Once the main thread has ended, Dask's pool of threads takes no work.
    has_pool = client is not None or threading.main_thread().is_alive()
    compute = partial(dask.compute, scheduler=None if has_pool else "synchronous")
    if meter.watcher is None:
        return list(compute(*tasks))
    if client is not None:
        futures = client.compute(tasks)
        try:
            for done, _ in enumerate(
                sys.modules["distributed"].as_completed(futures), 1
            ):
                meter.report(done, len(futures))
        except BaseException:
            client.cancel(futures)
            raise
        return list(client.gather(futures))

    def report(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        stages = ("finished", "ready", "waiting", "running")
        meter.report(len(state["finished"]), sum(len(state[s]) for s in stages))

    # As a context, a Callback would be told of other threads' tasks too.
    callbacks = [*Callback.active, Callback(posttask=report)._callback]
    return list(compute(*tasks, callbacks=callbacks))


def _client() -> Any:
    """The default ``dask.distributed`` client, if there is one."""
    if "distributed" not in sys.modules:
        return None
    try:  # Importing waits for any other thread that is doing so.
        return importlib.import_module("distributed").default_client()
    except (ImportError, ValueError):
        return None
