"""What it costs to price every treaty of a book, as a multiple of its solve."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from benchmarks import books, report
from benchmarks.bench import Bench
from benchmarks.contenders.pyomo_models import dot
from benchmarks.model_timing import warm_up
from pyomo_cvarcut import (
    CVaRConstraint,
    VaRConstraint,
    break_even,
    cvar,
    hurdle_prices,
    solve,
)

CAP, ZONES = 20, 8


def renewal(
    years: int,
    count: int,
    seed: int,
    *,
    pml: Any = None,
    least_line: float = 0.0,
    exhausted: bool = False,
) -> Any:
    """Every tenth treaty is on offer. If ``exhausted``, any loss is a total one."""
    rng = np.random.default_rng(seed)
    zones = rng.integers(0, ZONES, count)
    losses = books.treaty_losses(years, zones, rng)
    if exhausted:
        losses = sparse.csr_array(1e7 * (losses > 0))
    expected = losses.mean(axis=0)
    premiums = dict(enumerate((expected * rng.uniform(1.1, 2, count)).tolist()))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(0, 1))
    m.premium = pyo.Param(range(count), initialize=premiums, mutable=True)
    income = sum(m.premium[i] * m.x[i] for i in m.x)
    m.goal = pyo.Objective(
        expr=income - dot(expected, m.x.values()), sense=pyo.maximize
    )
    limit = 0.2 * cvar(losses.sum(axis=1), return_period=200)
    m.tail = CVaRConstraint(
        positions=m.x, losses=losses, offset=-income, return_period=200, limit=limit
    )
    if pml is not None:
        own = [np.flatnonzero(zones == zone) for zone in range(ZONES)]
        m.pml = pml(
            range(ZONES),
            positions=lambda m, zone: [m.x[i] for i in own[zone].tolist()],
            losses=lambda m, zone: losses[:, own[zone]],
            return_period=250,
            limit=0.7 * limit,
        )
    if least_line:
        m.on = pyo.Var(range(count), domain=pyo.Binary)
        m.most = pyo.Constraint(range(count), rule=lambda m, i: m.x[i] <= m.on[i])
        m.least = pyo.Constraint(
            range(count), rule=lambda m, i: m.x[i] >= least_line * m.on[i]
        )
    for i in range(0, count, 10):
        m.x[i].fix(0)
    return m


ROWS: dict[str, dict[str, Any]] = {
    "TVaR": {},
    "TVaR, minimum lines": {"least_line": 0.25},
    "TVaR and PML": {"pml": VaRConstraint},
    "TVaR and PML, total losses": {"pml": VaRConstraint, "exhausted": True},
    "TVaR by zone, total losses": {"pml": CVaRConstraint, "exhausted": True},
}


def run(bench: Bench) -> None:
    table = report.Table(
        "Prices",
        f"Medians over seeds {bench.seeds}, as multiples of the solve.",
        *("Case", "Solve", "hurdle_prices", "break_even"),
    )
    warm_up()
    years, count = (500, 40) if bench.quick else (100_000, 2000)
    for name, keywords in ROWS.items():
        if not bench.wants(label := f"{name} {years:,} x {count:,}"):
            continue
        models = (renewal(years, count, seed, **keywords) for seed in bench.seeds)
        solves, *others = np.array([_times(m, bench.cap or CAP) for m in models]).T
        ratios = (f"{median(each / solves):.1f}x" for each in others)
        table.row(label, report.seconds(median(solves)), *ratios)


def _times(m: Any, cap: float) -> list[float]:
    return [
        _seconds(solve, m, time_limit=cap, raise_exception_on_nonoptimal_result=False),
        _seconds(hurdle_prices, m, m.x),
        _seconds(break_even, m, m.x, m.premium),
    ]


def _seconds(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    start = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - start
