"""Every accelerator switched off in turn, on every workload."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from math import inf
from statistics import geometric_mean, median
from typing import Any

from benchmarks import report, workloads
from benchmarks.bench import Bench
from benchmarks.strategies import logged_strategies
from benchmarks.workloads import Workload
from pyomo_cvarcut._algorithms.tuning import Tuning

CAP = 8
#: A solve without an accelerator ends at this multiple of the time with it.
LONGEST = 3
#: An accelerator has to buy this factor somewhere, and may not cost it anywhere.
WORTHWHILE = 1.3
#: A first timing within this factor is taken as it is. Any other is repeated.
NOISE, TURNS = 1.15, 3
#: Each changes the one setting that switches an accelerator off.
SWITCHES: dict[str, tuple[str, Any]] = {
    **{
        name: ("strategies", tuple(s for s in Tuning().strategies if s != name))
        for name in Tuning().strategies
    },
    "presolve": ("presolves", False),
    "working set": ("min_working_set_cells", inf),
    "first working set": ("primes_working_set", False),
    "cuts by difference": ("min_incremental_cut_cells", inf),
    "products by difference": ("min_incremental_product_cells", inf),
    "cuts at the average": ("cuts_at_average", False),
    "starting basis": ("suggests_basis", False),
    "samples first": ("max_samples", 0),
    "single precision": ("single_precision_gap", inf),
    "centrality correctors": ("max_correctors", 0),
    "hinges held back": ("min_held_back_gap", inf),
    "narrowing bands": ("min_saved_share", inf),
    "Cholesky's factors": ("min_cholesky_unknowns", 10**6),
    "no round on a dense Hessian": ("min_cut_rounds", 0),
    "sparse elimination": ("min_eliminated_unknowns", inf),
    "screening": ("extra_free_columns", 10**6),
    "position groups": ("max_group_entries", 0),
    "kept cuts": ("keeps_cuts", False),
    "slow cuts skipped": ("skips_slow_cuts", False),
    "steady tail": ("steady_tail_share", 0),
    "points checked in batches": ("min_batched_pass_cost", inf),
    "dive": ("dives", False),
    "fixed positions left out": ("max_narrowed_share", 0),
    "conic relaxation": ("min_conic_terms", inf),
    "dive on subproblems": ("min_narrowed_cost", inf),
    "own tree": ("branches", False),
    "broad bands": ("adds_broad_bands", False),
    "settings for a proof": ("favours_proof", False),
}


def run(bench: Bench) -> None:
    cap = bench.cap or CAP
    note = (
        f"Time without an accelerator over time with it, up to about {LONGEST}. "
        f"Geometric means over seeds {bench.seeds}."
    )
    table = report.MarkdownTable(
        "Accelerators by workload", note, "Workload", "Buys", "Costs"
    )
    by_switch: dict[str, dict[str, float]] = defaultdict(dict)
    for work in workloads.wanted_by(bench):
        by_seed = [_factors(work, seed, cap) for seed in bench.seeds]
        factors = {
            name: round(geometric_mean(each.get(name, 1.0) for each in by_seed), 2)
            for name in SWITCHES
            if any(name in each for each in by_seed)
        }
        for name, factor in factors.items():
            by_switch[name][work.label] = factor
        buys = (f"{name} {f}" for name, f in factors.items() if f > NOISE)
        costs = (f"{name} {f}" for name, f in factors.items() if f < 1 / NOISE)
        table.row(work.label, ", ".join(buys), ", ".join(costs), factors=factors)
    columns = "Accelerator", "Reached on", "At best", "At worst", "Verdict"
    table = report.MarkdownTable("Accelerators", note, *columns)
    for name in filter(by_switch.get, SWITCHES):
        found = by_switch[name]
        best, worst = max(found, key=found.get), min(found, key=found.get)
        is_met = found[best] >= WORTHWHILE and found[worst] > 1 / WORTHWHILE
        cells = (f"{found[label]}x on {label}" for label in (best, worst))
        table.row(name, len(found), *cells, report.verdict(is_met))


def _factors(work: Workload, seed: int, cap: float) -> dict[str, float]:
    """For the accelerators that the solve reaches. The others change nothing."""
    work = work.on_one_model(seed)
    reached, with_all = _reached(work, seed, cap), partial(work.time, seed, cap)
    on, factors = with_all().seconds, {}
    for name in reached:
        tuning, ratios = replace(Tuning(), **dict([SWITCHES[name]])), []
        for _ in range(TURNS):
            off = work.time(seed, LONGEST * on + 0.05, _tuning=tuning).seconds
            if not ratios and 1 / NOISE < off / on < NOISE:
                ratios.append(off / on)
                break
            # The machine's speed drifts, so a timing counts beside its neighbours'.
            before, on = on, with_all().seconds
            ratios.append(off / geometric_mean([before, on]))
            is_steady = 1 / NOISE < on / before < NOISE
            if is_steady and not 1 / 2 < ratios[-1] < 2:
                break
        factors[name] = median(ratios)
    return factors


def _reached(work: Workload, seed: int, cap: float) -> list[str]:
    """The switches whose setting a solve reads, or whose strategy it tries."""
    seen: set[str] = set()

    class Watched(Tuning):
        def __getattribute__(self, name: str) -> Any:
            seen.add(name)
            return super().__getattribute__(name)

    tuning = Watched()
    seen.clear()
    with logged_strategies(only_started=False) as tried:
        work.time(seed, cap, _tuning=tuning)
    seen.update(tried)
    seen.discard("strategies")
    return [name for name, (setting, _) in SWITCHES.items() if seen & {name, setting}]
