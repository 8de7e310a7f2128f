"""What does the analysis of a model cost, and how good are its estimates?"""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

import pyomo_cvarcut as cvarcut
from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.models import hand_written, integers, portfolios, treaties
from benchmarks.models.held_out import (
    NEW_PER_OWN,
    HeldOut,
    long_short_book,
    treaty_book,
)
from benchmarks.models.infeasible import return_floor, sector_floors, small_weights
from benchmarks.timing import attempt, ours, timed
from pyomo_cvarcut._algorithms.tuning import Tuning

ASSURANCES = 0.5, 0.9
HELD_OUT = [
    ("treaties, CVaR", treaty_book, 10_000, 200),
    ("long-short", long_short_book, 2500, 100),
    ("long-short, sample means", partial(long_short_book, means="sample"), 2500, 100),
    ("long-short, mean as a block", partial(long_short_book, means="block"), 2500, 100),
    ("treaties, value-at-risk", partial(treaty_book, is_quantile=True), 10_000, 200),
]
RENEWALS: dict[str, dict[str, Any]] = {
    "TVaR": {},
    "TVaR, minimum lines": {"least_line": 0.25},
    "TVaR and PML": {"pml": cvarcut.VaRConstraint},
    "TVaR and PML, total losses": {"pml": cvarcut.VaRConstraint, "exhausted": True},
    "TVaR by zone, total losses": {"pml": cvarcut.CVaRConstraint, "exhausted": True},
}
LONG_ONLY = partial(portfolios.plain, short=False, share=0.9)
#: Each with the edit that makes it infeasible.
INFEASIBLE = [
    ("sector floors", LONG_ONLY, sector_floors, 2000, 10_000),
    ("sector floors, tracking cap", partial(portfolios.market_impact, where="tracking"),
     sector_floors, 5000, 500),
    ("ten names of 9%", integers.ten_names, small_weights, 2000, 50),
    ("return floor", LONG_ONLY, return_floor, 2000, 50),
    ("return floor, turnover cap", portfolios.trading_costs, return_floor, 20_000, 500),
    ("return floor, 41 limits", partial(treaties.by_peril, zones=40), return_floor,
     100_000, 1000),
    ("return floor, by hand", hand_written.capped, return_floor, 5000, 50),
]  # fmt: skip
NO_CONFLICT_SEARCH = Tuning(
    conflict_time_in_solves=0, min_conflict_seconds=0, max_conflict_seconds=0
)


def validation(bench: Bench) -> None:
    """`cross_validate` and `calibrate`, against the risk on new scenarios."""
    table = report.MarkdownTable(
        "Risk on new scenarios",
        f"Means over {len(bench.seeds)} seeds, as multiples of the limit. The truth is "
        f"from {NEW_PER_OWN} times as many new scenarios. Time is that of "
        "cross_validate, in cold solves.",
        *("Case", "Truth after solve", "new_risk less truth", "Its spread"),
        *("standard_error", "Time", "Truth at 0.5", "Truth at 0.9", "Holds at 0.9"),
    )
    for name, family, rows, columns in HELD_OUT:
        if bench.quick:  # Any smaller, and a fold would have no tail.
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


def prices(bench: Bench) -> None:
    """Pricing every treaty of a book, as a multiple of its solve."""
    table = report.MarkdownTable(
        "Prices",
        f"Medians over seeds {bench.seeds}, as multiples of the solve.",
        *("Case", "Solve", "hurdle_prices", "break_even"),
    )
    for name, keywords in RENEWALS.items():
        for label, sizes in bench.cases(name, 100_000, 2000):
            models = (treaties.renewal(*each, **keywords) for each in sizes)
            times = [_pricing_times(m, bench.capped(20)) for m in models]
            solves, *others = np.transpose(times)
            ratios = (f"{median(each / solves):.1f}x" for each in others)
            table.row(label, report.seconds(median(solves)), *ratios)


def conflicts(bench: Bench) -> None:
    """Naming the constraints, bounds and limits that clash."""
    table = report.MarkdownTable(
        "Conflicts",
        f"Medians over seeds {bench.seeds}. The verdict is the same solve without the "
        "search for a conflict.",
        *("Case", "Verdict", "With the conflict", "Ratio", "Members", "Irreducible"),
    )
    solve = partial(attempt, time_limit=bench.cap or 60)
    for name, build, spoil, rows, columns in INFEASIBLE:
        for label, sizes in bench.cases(name, rows, columns):
            verdicts, results = [], []
            for size in sizes:
                spoil(model := build(*size))
                verdicts.append(
                    solve(model.clone(), _tuning=NO_CONFLICT_SEARCH).seconds
                )
                results.append(solve(model))
            assert all(result.status == "infeasible" for result in results), results
            seconds = [result.seconds for result in results]
            proved = sum("smallest" not in result.message for result in results)
            table.row(
                label,
                report.seconds(median(verdicts)),
                report.seconds(median(seconds)),
                f"{median(np.divide(seconds, verdicts)):.1f}x",
                f"{median(len(result.conflict) for result in results):,.0f}",
                f"{proved} of {len(results)}",
            )


def _estimated(book: HeldOut) -> list[float]:
    """The true risk, its estimate and standard error, and the two times."""
    cold = timed(ours, book.model.clone, cap=600).seconds
    start = perf_counter()
    row = cvarcut.cross_validate(book.model, progress=False).loc["risk"]
    seconds = perf_counter() - start
    cvarcut.solve(book.model)
    estimate = row[["new_risk", "standard_error"]] / row["limit"]
    return [book.true_risk(), *estimate, seconds, cold]


def _calibrated(make: Callable[[int], HeldOut], seed: int) -> list[float]:
    """The true risk at each assurance, or NaN where that is out of reach."""
    unsolved, risks = make(seed), []
    for assurance in ASSURANCES:
        book = unsolved._replace(model=unsolved.model.clone())
        result = cvarcut.calibrate(
            book.model,
            assurance=assurance,
            progress=False,
            raise_exception_on_nonoptimal_result=False,
        )
        risks.append(np.nan if result.variables == "unchanged" else book.true_risk())
    return risks


def _pricing_times(m: Any, cap: float) -> list[float]:
    marks = [perf_counter()]
    for step in (
        partial(attempt, m, time_limit=cap),
        partial(cvarcut.hurdle_prices, m, m.x),
        partial(cvarcut.break_even, m, m.x, m.price),
    ):
        step()
        marks.append(perf_counter())
    return np.diff(marks).tolist()


PARTS = {"validation": validation, "prices": prices, "conflicts": conflicts}
