"""The same numbers in each container: making the block, and solving."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.bench import Bench
from benchmarks.comparison import Timer, timer
from benchmarks.models.case import Array
from benchmarks.models.positions import holdings
from benchmarks.models.scenarios import market
from benchmarks.suites.floors.table import Floor, Gap, tabulate
from benchmarks.timing import ours
from pyomo_cvarcut import CVaRConstraint, cvar


def _by_name(returns: Array) -> dict[str, Array]:
    return {f"asset {j}": column.copy() for j, column in enumerate(returns.T)}


def _polars(returns: Array) -> Any:
    import polars

    return polars.DataFrame(_by_name(returns))


def _arrow(returns: Array) -> Any:
    import pyarrow

    return pyarrow.table(_by_name(returns))


def _xarray(returns: Array) -> Any:
    import xarray

    return xarray.DataArray(returns, dims=["scenario", "asset"])


def _dask(returns: Array) -> Any:
    import dask.array

    return dask.array.from_array(returns, (20_000, -1), name=False)


#: Each with the multiple of an array's time that a large one should take.
CONTAINERS: dict[str, tuple[Callable[[Array], Any], float | None]] = {
    "pandas": (pd.DataFrame, 1.3),
    "pandas, column by column": (lambda e: pd.DataFrame(_by_name(e), copy=False), 1.3),
    "polars": (_polars, 1.3),
    "Arrow": (_arrow, 1.3),
    "xarray": (_xarray, None),
    "float32": (lambda returns: returns.astype(np.float32), None),
    "sparse, but full": (sparse.csr_array, None),
    "Dask": (_dask, None),
}
#: Each with its size and the share of its upper bound by which a position may be short.
BOOKS = [
    ("long-only", (2000, 40), 0),
    ("long-only", (200_000, 500), 0),
    ("long-short", (60_000, 150), 1),
]


def run(bench: Bench) -> None:
    gaps = [
        Gap(
            f"{container}, {book}",
            size,
            _in(convert, short),
            Floor("an array", _in(np.asarray, short)),
            target if size[0] > 100_000 else None,
        )
        for book, size, short in BOOKS
        for container, (convert, target) in CONTAINERS.items()
    ]
    tabulate(bench, "Sources", "Making the block is on the clock.", gaps)
    _returns.cache_clear()


@lru_cache(maxsize=3)
def _returns(scenarios: int, assets: int, seed: int) -> Array:
    return market(scenarios, assets, np.random.default_rng(seed))


def _in(convert: Callable[[Array], Any], short: float) -> Timer:
    return timer(partial(_prepared, convert, short), _with_block)


def _prepared(convert: Callable[[Array], Any], short: float, *size: int) -> Any:
    returns, most = _returns(*size), 10 / size[1]
    m = holdings(returns.mean(axis=0), -short * most, most, budget=1)
    return m, convert(returns), 0.8 * cvar(-returns.mean(axis=1), confidence=0.95)


def _with_block(prepared: Any, time_limit: float) -> float | None:
    m, profits, limit = prepared
    m.risk = CVaRConstraint(
        positions=list(m.x.values()), profits=profits, confidence=0.95, limit=limit
    )
    return ours(m, time_limit)
