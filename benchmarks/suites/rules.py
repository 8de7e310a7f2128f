"""Models with costs, leverage, liabilities and market impact beside the block."""

from functools import partial
from statistics import median

from benchmarks import books, report
from benchmarks.bench import Bench
from benchmarks.contenders import clarabel_loop
from benchmarks.model_timing import ours, reformulation, timed, warm_up

CAP = 40
RIVALS = {"reformulation": reformulation, "plain cuts, Clarabel": clarabel_loop.solve}
#: The model, its sizes, the rival, and how many times as fast as that it has to be.
ROWS = [
    ("130/30 fund", books.gross_exposure, 10_000, 400, "reformulation", 10),
    ("turnover cap", books.trading_costs, 20_000, 500, "reformulation", 10),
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
        theirs = [timed(RIVALS[rival], build, bench.cap or CAP) for build in builds]
        pairs = list(zip(mine, theirs, strict=True))
        speed_up = median(other.seconds / own.seconds for own, other in pairs)
        verdict = "met" if speed_up >= target else "missed"
        if not all(
            own.objective is not None
            and (other.objective is None or own.agrees_with(other))
            for own, other in pairs
        ):
            verdict = "missed (objective)"
        over = "> " * any(other.objective is None for other in theirs)
        table.row(
            label,
            report.seconds(median(t.seconds for t in mine)),
            rival,
            over + report.seconds(median(t.seconds for t in theirs)),
            f"{over}{speed_up:.1f}x",
            f"{target:.2g}x",
            verdict,
        )
