"""How well `cross_validate` and `calibrate` do, against the risk on new scenarios."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks import books, report
from benchmarks.bench import Bench
from benchmarks.case import Array, tail_mean
from benchmarks.model_timing import warm_up
from pyomo_cvarcut import (
    CVaRConstraint,
    VaRConstraint,
    calibrate,
    cross_validate,
    solve,
)

#: The truth comes from so many times as many scenarios as the model has.
NEW_PER_OWN = 40
ASSURANCES = 0.5, 0.9
#: A solve that is quicker is timed so often, and the median counts.
QUICK_SECONDS, REPEATS = 1.0, 3


class Book(NamedTuple):
    model: Any
    new_losses: Any
    #: Of a vector of losses.
    measure: Callable[[Array], float]

    def true_risk(self) -> float:
        """Of the variables' values, as a multiple of the limit."""
        x = np.array([each.value for each in self.model.x.values()])
        return self.measure(self.new_losses @ x) / pyo.value(self.model.risk.limit)


def treaties(years: int, count: int, seed: int, is_quantile: bool = False) -> Book:
    """The 1-in-200 risk may be 30% of that of all treaties together."""
    rng = np.random.default_rng(seed)
    perils = rng.integers(0, 40, count)
    losses = books.treaty_losses((1 + NEW_PER_OWN) * years, perils, rng)
    m = books.holdings(losses.mean(axis=0) * rng.uniform(0.1, 1.5, count), 0, 1)
    measure = partial(_quantile if is_quantile else _tail_mean, 1 / 200)
    own, kind = losses[:years], VaRConstraint if is_quantile else CVaRConstraint
    limit = 0.3 * measure(own.sum(axis=1))
    m.risk = kind(positions=m.x, losses=own, return_period=200, limit=limit)
    return Book(m, losses[years:], measure)


def long_short(days: int, count: int, seed: int, means: str = "known") -> Book:
    """The means are `known`, or the `sample`'s as numbers, or as a `block`."""
    returns = books.market((1 + NEW_PER_OWN) * days, count, np.random.default_rng(seed))
    own, measure = returns[:days], partial(_tail_mean, 0.05)
    m = books.holdings((returns if means == "known" else own).mean(axis=0), -0.1, 0.1)
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
    limit = 0.55 * measure(-own.mean(axis=1))
    m.risk = CVaRConstraint(positions=m.x, profits=own, confidence=0.95, limit=limit)
    if means == "block":
        m.mean_loss = CVaRConstraint(positions=m.x, profits=own, confidence=0)
        m.goal.set_value(-m.mean_loss.body)
    return Book(m, -returns[days:], measure)


ROWS = [
    ("treaties, CVaR", treaties, 10_000, 200),
    ("long-short", long_short, 2500, 100),
    ("long-short, sample means", partial(long_short, means="sample"), 2500, 100),
    ("long-short, mean as a block", partial(long_short, means="block"), 2500, 100),
    ("treaties, value-at-risk", partial(treaties, is_quantile=True), 10_000, 200),
]


def run(bench: Bench) -> None:
    table = report.Table(
        "Risk on new scenarios",
        f"Means over {len(bench.seeds)} seeds, as multiples of the limit. The truth is "
        f"from {NEW_PER_OWN} times as many new scenarios. Time is that of "
        "cross_validate, in cold solves.",
        *("Case", "Truth after solve", "new_risk less truth", "Its spread"),
        *("standard_error", "Time", "Truth at 0.5", "Truth at 0.9", "Holds at 0.9"),
    )
    warm_up()
    for name, family, rows, columns in ROWS:
        if bench.quick:
            rows, columns = rows // 2, columns // 2
        if not bench.wants(label := f"{name} {rows:,} x {columns:,}"):
            continue
        make = partial(family, rows, columns)
        estimates = np.array([_estimated(make(seed)) for seed in bench.seeds])
        truths, estimated, errors, seconds, cold = estimates.T
        # Calibrations are not timed, so they can share the cores.
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(mp_context=context) as pool:
            found = pool.map(partial(_calibrated, make), bench.seeds)
            even, sure = np.transpose(list(found))
        table.row(
            label,
            f"{truths.mean():.3f}",
            f"{np.mean(estimated - truths):+.3f}",
            f"{np.std(estimated - truths):.3f}",
            f"{errors.mean():.3f}",
            f"{seconds.sum() / cold.sum():.1f}",
            f"{np.nanmean(even):.3f}",
            f"{np.nanmean(sure):.3f}",
            f"{np.sum(sure <= 1)} of {np.isfinite(sure).sum()}",
        )


def _estimated(book: Book) -> list[float]:
    """The true risk, its estimate and standard error, and the two times."""
    model, cold = book.model, list[float]()
    while len(cold) < REPEATS and sum(cold) < QUICK_SECONDS:
        cold.append(solve(model.clone()).seconds)
    start = time.monotonic()
    row = cross_validate(model, progress=False).loc["risk"]
    seconds = time.monotonic() - start
    solve(model)
    estimate = row[["new_risk", "standard_error"]] / row["limit"]
    return [book.true_risk(), *estimate, seconds, float(np.median(cold))]


def _calibrated(make: Callable[[int], Book], seed: int) -> list[float]:
    """The true risk at each assurance, or NaN where that is out of reach."""
    unsolved, risks = make(seed), []
    for assurance in ASSURANCES:
        book = unsolved._replace(model=unsolved.model.clone())
        result = calibrate(
            book.model,
            assurance=assurance,
            progress=False,
            raise_exception_on_nonoptimal_result=False,
        )
        risks.append(np.nan if result.variables == "unchanged" else book.true_risk())
    return risks


def _tail_mean(tail: float, losses: Array) -> float:
    return tail_mean(losses, tail * len(losses))


def _quantile(tail: float, losses: Array) -> float:
    return float(np.sort(losses)[-1 - round(tail * len(losses))])
