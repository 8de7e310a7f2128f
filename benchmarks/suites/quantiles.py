"""Limits on value-at-risk, beside the exact big-M form on HiGHS and beside CVaR."""

from statistics import median
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_cvarcut as cvarcut
from benchmarks import books, report
from benchmarks.bench import Bench
from benchmarks.contenders.pyomo_models import dot
from benchmarks.model_timing import best_of_reformulation, reformulation, warm_up

RIVAL_CAP, SMALL_CAP, PERIOD = 60, 10, 200


def run(bench: Bench) -> None:
    note = f"Medians over seeds {bench.seeds}. Building the model is off the clock."
    table = report.Table(
        "Value-at-risk", note, "Case", "cvarcut", "Result", "Target", "Verdict"
    )
    warm_up()
    shrink = 10 if bench.quick else 1
    if bench.wants(label := "small models that big-M proves"):
        table.row(label, *_small(100 // shrink**2 + 1))
    for years, count, compare in (
        (10_000, 200, _beside_big_m),
        (100_000, 1000, _beside_cvar),
    ):
        size = years // shrink, count // shrink
        if bench.wants(label := "treaties {:,} x {:,}".format(*size)):
            table.row(label, *compare(size, bench))
    if bench.wants(label := "out of sample"):
        _out_of_sample(10_000 // shrink, 200 // shrink, bench.seeds)


def treaties(
    years: int, count: int, seed: int, kind: Any = cvarcut.VaRConstraint
) -> Any:
    """Shares from 0 to 2, within the value-at-risk of shares of 1."""
    rng = np.random.default_rng(seed)
    perils = rng.integers(0, 40, count)
    drawn = books.treaty_losses(11 * years if years <= 10_000 else years, perils, rng)
    losses, period = drawn[:years], min(PERIOD, years // 10)
    m = _book(losses.mean(axis=0) * rng.uniform(0.1, 1.5, count), (0, 2))
    today = float(np.sort(losses.sum(axis=1))[-1 - years // period])
    m.risk = kind(
        positions=m.x, losses=losses, return_period=period, limit=today or 1e6
    )
    m.fresh = drawn[years:]
    return m


def small(number: int) -> Any:
    """Long-only, least value-at-risk, long-short or treaties, in turn."""
    rng = np.random.default_rng(number)
    scenarios, count = rng.integers(100, 200), rng.integers(5, 16)
    if number % 4 == 3:
        return treaties(3 * scenarios, 2 * count, number)
    returns = books.market(scenarios, count, rng) + 0.001
    m = _book(returns.mean(axis=0), (-0.3, 0.5) if number % 4 == 2 else (0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    limit = np.quantile(-returns.mean(axis=1), 0.95) * rng.uniform(0.8, 1.1)
    if number % 4 == 1:
        limit = m.level = pyo.Var()
        m.goal.set_value(-m.level)
    m.risk = cvarcut.VaRConstraint(
        positions=m.x, profits=returns, confidence=0.95, limit=limit
    )
    return m


def _book(gain: Any, bounds: tuple[float, float]) -> Any:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(gain)), bounds=bounds)
    m.goal = pyo.Objective(expr=dot(gain, m.x.values()), sense=pyo.maximize)
    return m


def _small(count: int) -> tuple[str, ...]:
    times, near = [], []
    for number in range(count):
        if (best := reformulation(small(number), SMALL_CAP)) is not None:
            result = cvarcut.solve(
                small(number), raise_exception_on_nonoptimal_result=False
            )
            times.append(result.seconds)
            near.append(
                result.objective is not None
                and result.objective >= best - 0.01 * abs(best)
            )
    found = f"{sum(near)} of {len(near)} within 1%"
    return report.seconds(median(times)), found, "95%", _verdict(np.mean(near) >= 0.95)


def _beside_big_m(size: tuple[int, int], bench: Bench) -> tuple[str, ...]:
    cap = bench.cap or (1 if bench.quick else RIVAL_CAP)
    results = [cvarcut.solve(treaties(*size, seed)) for seed in bench.seeds]
    theirs = [best_of_reformulation(treaties(*size, seed), cap) for seed in bench.seeds]
    pairs = zip(results, theirs, strict=True)
    shares = [own.objective / other - 1 if other else np.inf for own, other in pairs]
    seconds = [own.seconds for own in results]
    found = f"{min(shares):+.1%} to {max(shares):+.1%} beside big-M after {cap:g} s"
    is_met = max(seconds) <= 6 and min(shares) >= -0.01
    return report.seconds(median(seconds)), found, "-1%, in 6 s", _verdict(is_met)


def _beside_cvar(size: tuple[int, int], bench: Bench) -> tuple[str, ...]:
    mine, theirs = (
        np.array(
            [cvarcut.solve(treaties(*size, seed, kind)).seconds for seed in bench.seeds]
        )
        for kind in (cvarcut.VaRConstraint, cvarcut.CVaRConstraint)
    )
    ratio = median(mine / theirs)
    return (
        report.seconds(median(mine)),
        f"{ratio:.1f}x CVaR's time",
        "20x",
        _verdict(ratio <= 20),
    )


def _out_of_sample(years: int, count: int, seeds: list[int]) -> None:
    note = "The optimum's risk on ten times as many new years, over that in sample."
    table = report.Table("Overfitting", note, "Limit", *(f"Seed {s}" for s in seeds))
    for kind in cvarcut.VaRConstraint, cvarcut.CVaRConstraint:
        models = [treaties(years, count, seed, kind) for seed in seeds]
        for m in models:
            cvarcut.solve(m)
        rises = (m.risk.risk(losses=m.fresh) / m.risk.risk() - 1 for m in models)
        table.row(kind.__name__, *(f"{rise:+.1%}" for rise in rises))


def _verdict(is_met: Any) -> str:
    return "met" if is_met else "missed"
