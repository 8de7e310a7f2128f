"""Every workload beside the last release, to show that none has become slower."""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from time import perf_counter

from benchmarks import report, workloads
from benchmarks.bench import Bench
from benchmarks.releases import released
from benchmarks.timing import Timing

VERSION, CAP = "0.3.0", 8
#: The most for one workload, and for the geometric mean of all.
SLOWEST, SLOWEST_MEAN = 1.3, 1.1


def run(bench: Bench) -> None:
    cap = bench.cap or CAP
    table = report.MarkdownTable(
        f"Beside {VERSION}",
        f"Geometric means over seeds {bench.seeds} of the median of up to 15 turns. "
        f"A solve ends at {cap:g} s. Building the model is off the clock.",
        *("Workload", "Now", VERSION, "Ratio", "Verdict"),
    )
    ratios = []
    with released(VERSION) as call:
        for work in (e for e in workloads.wanted_by(bench) if call and e.is_released):
            pairs = [
                _in_turns(
                    partial(work.time, seed, cap),
                    partial(call, work.time, seed, cap),
                    turns=15,
                    seconds=2,
                )
                for seed in bench.seeds
            ]
            now, then = (geometric_mean(p[i].seconds for p in pairs) for i in (0, 1))
            ratios.append(now / then)
            verdict = report.verdict(now / then <= SLOWEST)
            if work.is_exact and not all(
                old.objective is None or new.agrees_with(old) for new, old in pairs
            ):
                verdict = "missed (objective)"
            times = map(report.seconds, (now, then))
            table.row(work.label, *times, f"{now / then:.2f}", verdict)
    if ratios:
        mean = geometric_mean(ratios)
        verdict = report.verdict(mean <= SLOWEST_MEAN)
        table.row("geometric mean", "", "", f"{mean:.2f}", verdict)


def _in_turns(
    first: Callable[[], Timing],
    second: Callable[[], Timing],
    turns: int,
    seconds: float,
) -> tuple[Timing, Timing]:
    """The pair with the median ratio, of three turns or of more within the seconds.

    A shared machine's speed drifts, but little from one run to the next.
    """
    pairs: list[tuple[Timing, Timing]] = []
    start = perf_counter()
    while len(pairs) < 3 or (len(pairs) < turns and perf_counter() - start < seconds):
        pairs.append((first(), second()))
    pairs.sort(key=lambda pair: pair[0].seconds / pair[1].seconds)
    return pairs[len(pairs) // 2]
