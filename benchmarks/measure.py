"""Time one contender on one problem, in a process of its own, under a time cap."""

import ctypes
import gc
import multiprocessing
import os
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection
from statistics import median
from time import perf_counter
from typing import Any, Literal

import numpy as np
import psutil
from scipy import sparse

from benchmarks import checks
from benchmarks.contenders import Contender
from benchmarks.models.case import FactoredMatrix
from benchmarks.problem import SeededCase

REPEATS = 5
REPEAT_SECONDS = 1.0  # no further repeat starts once this much has been spent
SAMPLE_SECONDS = 0.005
MEMORY_RESERVE = 2**29  # bytes; a contender is stopped before it takes these too

Status = Literal["finished", "time cap", "out of memory", "not installed", "failed"]


@dataclass(frozen=True)
class Measurement:
    status: Status
    seconds: float = np.nan  # at the time cap, a lower bound
    extra_bytes: int = 0  # peak resident memory, less that at the start of the clock
    peak_bytes: int = 0  # of the whole process, data included
    data_bytes: int = 0
    score: checks.Score | None = None  # None if unfinished, or found infeasible
    bound: float | None = None  # on the objective, if asked to certify
    counts: dict[str, int] = field(default_factory=dict)

    @property
    def finished(self) -> bool:
        return self.status == "finished"


def measure(
    contender: Contender, problem: SeededCase, cap: float, certify: bool = False
) -> Measurement:
    """Model building is on the clock; imports, data, its units and checks are not."""
    context = _context()
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(sender, contender, problem, certify))
    child.start()
    sender.close()
    try:
        return _watch(receiver, psutil.Process(child.pid), cap)
    except (EOFError, psutil.NoSuchProcess):
        print(f"{contender.name} died on {problem}", file=sys.stderr)
        return Measurement("failed")
    finally:
        child.kill()
        child.join()
        receiver.close()


def _context() -> Any:
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    # Saves a second of imports on each of some hundreds of processes.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "pandas", "pyomo.environ"])
    return context


def _watch(receiver: Connection, child: psutil.Process, cap: float) -> Measurement:
    """Sample memory from outside, which works while a solver holds the interpreter."""
    message = receiver.recv()
    if isinstance(message, Measurement):
        return message
    baseline, data_bytes = message
    peak, start, stopped = baseline, perf_counter(), None
    while not stopped and not receiver.poll(SAMPLE_SECONDS):
        peak = max(peak, child.memory_info().rss)
        if perf_counter() - start > cap:
            stopped = Measurement("time cap", cap)
        elif peak > 2**30 and psutil.virtual_memory().available < MEMORY_RESERVE:
            stopped = Measurement("out of memory")
    outcome = stopped or receiver.recv()
    if not isinstance(outcome, Measurement):
        peak, outcome = max(peak, outcome), receiver.recv()
    return replace(
        outcome, extra_bytes=peak - baseline, peak_bytes=peak, data_bytes=data_bytes
    )


def _child(
    sender: Connection, contender: Contender, problem: SeededCase, certify: bool
) -> None:
    os.dup2(2, 1)  # keeps what solvers print out of the tables
    warnings.simplefilter("ignore")
    try:
        sender.send(_run(sender, contender, problem, certify))
    except Exception as error:
        print(f"{contender.name} on {problem}: {error!r:.300}", file=sys.stderr)
        missing = isinstance(error, ModuleNotFoundError)
        sender.send(Measurement("not installed" if missing else "failed"))


def _run(
    sender: Connection, contender: Contender, problem: SeededCase, certify: bool
) -> Measurement:
    """Tell `_watch` the resident memory as the first run starts, and as it ends."""
    solve = contender.load()
    (contender.stand_in or contender).load()(
        contender.prepare(problem.warm_up().build())
    )
    case = problem.build()
    given = contender.prepare(case)
    _release_free_memory()
    process = psutil.Process()
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        gc.collect()
        if not times:
            sender.send((process.memory_info().rss, _bytes(getattr(case, "losses", 0))))
        start = perf_counter()
        answer = solve(given)
        times.append(perf_counter() - start)
        if len(times) == 1:
            sender.send(process.memory_info().rss)
    score = checks.score(case, answer)
    certify = certify and score is not None
    bound = checks.objective_bound(case, answer.positions) if certify else None
    return Measurement(
        "finished", median(times), score=score, bound=bound, counts=answer.counts
    )


def _release_free_memory() -> None:
    """What generating the data left on the heap would hide a contender's own use."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):  # only glibc has this
        ctypes.CDLL(None).malloc_trim(0)


def _bytes(matrix: Any) -> int:
    """What the matrix holds in memory, which for a lazy one is nothing."""
    if isinstance(matrix, FactoredMatrix):
        return matrix.factors.nbytes + matrix.loadings.nbytes
    if sparse.issparse(matrix):
        return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    return matrix.nbytes if isinstance(matrix, np.ndarray) else 0
