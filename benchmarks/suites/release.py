"""Every workload beside the last release, to show that none has become slower."""

from functools import partial
from statistics import geometric_mean

from benchmarks import report, workloads
from benchmarks.bench import Bench
from benchmarks.model_timing import in_turns, released, warm_up

VERSION, CAP = "0.3.0", 8
#: The most for one workload, and for the geometric mean of all.
SLOWEST, SLOWEST_MEAN = 1.3, 1.1


def run(bench: Bench) -> None:
    cap = bench.cap or CAP
    table = report.Table(
        f"Beside {VERSION}",
        f"Geometric means over seeds {bench.seeds} of the median of up to 15 turns. "
        f"A solve ends at {cap:g} s. Building the model is off the clock.",
        *("Workload", "Now", VERSION, "Ratio", "Verdict"),
    )
    warm_up()
    ratios = []
    with released(VERSION) as call:
        for work in workloads.wanted_by(bench) if call else ():
            pairs = [
                in_turns(
                    partial(work.time, seed, cap),
                    partial(call, work.time, seed, cap),
                    turns=15,
                    seconds=2,
                )
                for seed in bench.seeds
            ]
            now, then = (geometric_mean(p[i].seconds for p in pairs) for i in (0, 1))
            ratios.append(now / then)
            verdict = "met" if now / then <= SLOWEST else "missed"
            if work.is_exact and not all(
                old.objective is None or new.agrees_with(old) for new, old in pairs
            ):
                verdict = "missed (objective)"
            times = map(report.seconds, (now, then))
            table.row(work.label, *times, f"{now / then:.2f}", verdict)
    if ratios:
        mean = geometric_mean(ratios)
        verdict = "met" if mean <= SLOWEST_MEAN else "missed"
        table.row("geometric mean", "", "", f"{mean:.2f}", verdict)
