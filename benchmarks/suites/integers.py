"""Integer models: how soon a first point comes, how good it gets, and proofs."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import pyomo_cvarcut
from benchmarks import integer_books, report
from benchmarks.bench import Bench
from benchmarks.model_timing import (
    best_of_reformulation,
    ours,
    reformulation,
    timed,
    warm_up,
)

OUR_CAP, RIVAL_CAP = 10, 60
#: The model, its sizes, and whether to time its proof.
ROWS = [
    ("take or leave", integer_books.take_or_leave, 100_000, 1000, False),
    ("ten names", integer_books.ten_names, 10_000, 400, False),
    ("ten names, 130/30", integer_books.ten_names_levered, 10_000, 400, False),
    ("fees", integer_books.fees, 500, 40, True),
    ("take or leave", integer_books.take_or_leave, 10_000, 200, True),
]


def run(bench: Bench) -> None:
    warm_up()
    rows = []
    for name, family, height, width, is_proof in ROWS:
        if bench.quick:
            height, width = min(height, 1000), min(width, 30)
        if bench.wants(label := f"{name} {height:,} x {width:,}"):
            builds = [partial(family, height, width, seed) for seed in bench.seeds]
            rows.append((label, builds, is_proof))
    cap, note = bench.cap or RIVAL_CAP, f"Medians over seeds {bench.seeds}."
    table = report.Table(
        "Integer points",
        f"{note} Gaps are to our bound. The rival is the reformulation on HiGHS.",
        *("Case", "Relaxation", "First point", "Gap at 10x relaxation"),
        *(f"Gap at {OUR_CAP} s", f"Rival's at {cap:g} s"),
    )
    for label, builds, is_proof in rows:
        if not is_proof:
            found = zip(*(_points(build, cap) for build in builds), strict=True)
            relaxation, first, *gaps = map(median, found)
            shown = (f"{gap:.2%}" if gap < float("inf") else "no point" for gap in gaps)
            table.row(label, *map(report.seconds, (relaxation, first)), *shown)
    table = report.Table(
        "Integer proofs",
        f"{note} Each solve ends at {cap:g} s.",
        *("Case", "cvarcut", "Reformulation", "Ratio"),
    )
    for label, builds, is_proof in rows:
        if is_proof:
            mine, theirs = (
                [timed(solve, build, cap).seconds for build in builds]
                for solve in (ours, reformulation)
            )
            ratio = median(a / b for a, b in zip(mine, theirs, strict=True))
            times = (report.seconds(median(each)) for each in (mine, theirs))
            table.row(label, *times, f"{ratio:.2f}")


def _points(build: Callable[[], Any], cap: float) -> tuple[float, ...]:
    result = pyomo_cvarcut.solve(
        build(), time_limit=OUR_CAP, raise_exception_on_nonoptimal_result=False
    )
    history, none = result.history, float("inf")
    relaxation = history.loc[history["phase"] == "relaxation", "seconds"].max()
    known = history.dropna(subset="best")
    if known.empty:
        return relaxation, none, none, none, none
    early = min(known.loc[known["seconds"] <= 10 * relaxation, "gap"], default=none)
    rival = best_of_reformulation(build(), cap)
    gap = none if rival is None else abs(rival - result.bound) / abs(rival)
    return relaxation, known["seconds"].min(), early, result.gap, gap
