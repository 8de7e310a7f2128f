"""Each size of a model at ten times the usual, beside the usual."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.bench import Bench
from benchmarks.comparison import Builder, Timer, timer
from benchmarks.models import convex, portfolios, spellings
from benchmarks.models.expressions import fast_dot
from benchmarks.suites.floors.table import Floor, Gap, tabulate

LONG_ONLY = partial(portfolios.plain, short=False, share=0.9)


def _with_rules(scenarios: int, count: int, seed: int) -> Any:
    """So many caps, each on ten of 300 assets."""
    m, rng = LONG_ONLY(scenarios, 300, seed), np.random.default_rng(seed)
    m.rules = pyo.ConstraintList()
    for _ in range(count):
        some = [m.x[i] for i in rng.choice(300, 10, replace=False).tolist()]
        m.rules.add(fast_dot(rng.uniform(0.5, 1.5, 10), some) <= 0.25)
    return m


def _on_market(build: Callable[[Any], Any], *size: int) -> Any:
    return build(convex.FactorMarket.drawn(*size))


#: Each with its usual size. The second number is the one that grows.
MODELS: list[tuple[str, Builder, tuple[int, int]]] = [
    ("instruments, long-only", LONG_ONLY, (10_000, 1000)),
    ("instruments, long-short", partial(portfolios.plain, share=0.5), (3000, 300)),
    ("instruments, with trades", portfolios.trading_costs, (3000, 300)),
    ("constraints", _with_rules, (10_000, 3000)),
    ("limits", partial(spellings.many_risks, as_terms=False), (100, 300)),
    ("risks as terms", partial(spellings.many_risks, as_terms=True), (100, 300)),
    ("factor variance", partial(spellings.tracking, typed="on paper"), (1000, 1000)),
    ("powers", partial(_on_market, convex.power_law_impact), (2000, 400)),
    ("logarithms", partial(_on_market, convex.risk_parity), (5000, 100)),
    ("a ratio", partial(_on_market, convex.net_ratio), (2000, 200)),
    ("costs in the offset", spellings.rebalancing, (1000, 500)),
]


def run(bench: Bench) -> None:
    gaps = [
        Gap(name, size, _tenfold(timer(build)), Floor("as it is", timer(build)))
        for name, build, size in MODELS
    ]
    tabulate(bench, "Tenfold", "The time is at ten times the second number.", gaps)


def _tenfold(time: Timer) -> Timer:
    return lambda size, cap: time((size[0], 10 * size[1], size[2]), cap)
