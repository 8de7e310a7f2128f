"""Models with costs, leverage, many limits and market impact beside the block."""

from functools import partial
from statistics import median

from benchmarks import books, report
from benchmarks.bench import Bench
from benchmarks.contenders import clarabel_loop
from benchmarks.model_timing import (
    ours,
    reformulation,
    timed,
    timed_in_release,
    warm_up,
)

CAP = 40
RIVALS = {
    "0.1.0": timed_in_release,
    "reformulation": partial(timed, reformulation),
    "plain cuts, Clarabel": partial(timed, clarabel_loop.solve),
}
#: The model, its sizes, the rival, and how many times as fast as that it has to be.
ROWS = [
    ("130/30 fund", books.gross_exposure, 10_000, 400, "0.1.0", 3),
    ("turnover cap", books.trading_costs, 20_000, 500, "0.1.0", 3),
    ("41 limits", partial(books.treaties, zones=40), 100_000, 1000, "0.1.0", 10),
    ("liability tree", books.liabilities, 20, 8, "reformulation", 1 / 1.5),
    ("wide", books.plain, 60, 3000, "reformulation", 1 / 1.5),
    *(
        (
            f"quadratic {where}",
            partial(books.market_impact, where=where),
            5000,
            500,
            "plain cuts, Clarabel",
            1,
        )
        for where in ("objective", "budget", "tracking")
    ),
]


def run(bench: Bench) -> None:
    table = report.Table(
        "Rules beside the block",
        f"Medians over seeds {bench.seeds}. Building the model is off the clock.",
        *("Case", "cvarcut", "Rival", "Its time", "Speed-up", "Target", "Verdict"),
    )
    warm_up()
    for name, family, rows, columns, rival, target in ROWS:
        if bench.quick:
            rows, columns = min(rows, 2000), min(columns, 100)
        if not bench.wants(label := f"{name} {rows:,} x {columns:,}"):
            continue
        builds = [partial(family, rows, columns, seed) for seed in bench.seeds]
        mine = [timed(ours, build, bench.cap or CAP) for build in builds]
        theirs = [
            found
            for build in builds
            if (found := RIVALS[rival](build, bench.cap or CAP))
        ]
        cells = ["-", "-", f"{target:.2g}x", "undecided"]
        if len(theirs) == len(mine):
            pairs = list(zip(mine, theirs, strict=True))
            speed_up = median(other.seconds / own.seconds for own, other in pairs)
            is_right = all(
                own.objective is not None
                and (other.objective is None or own.agrees_with(other))
                for own, other in pairs
            )
            cells[:2] = (
                report.seconds(median(t.seconds for t in theirs)),
                f"{speed_up:.1f}x",
            )
            cells[3] = (
                ("met" if speed_up >= target else "missed")
                if is_right
                else "missed (objective)"
            )
        table.row(label, report.seconds(median(t.seconds for t in mine)), rival, *cells)
