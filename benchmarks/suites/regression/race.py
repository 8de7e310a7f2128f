"""Looks for cliffs: mid-sized models of every kind, each against two rivals."""

import sys
from collections import defaultdict
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.contenders.plain_highs import reformulation
from benchmarks.contenders.plain_interior import plain_interior
from benchmarks.models.draws import SHAPES, Draw, draw
from benchmarks.models.mixed import edits
from benchmarks.timing import Solve, Timing, ours, timed
from pyomo_cvarcut._solve.reading.translation import Translation

MODELS, DATA_SEEDS, CAP = 100, 3, 10
#: A cliff takes over this multiple of the better rival's time, plus so many seconds.
FACTOR, SECONDS = 1.5, 0.05
#: A model is uneven if one seed takes over this multiple of its median, plus the same.
UNEVEN = 3.0
#: A rival that takes this multiple of our time is stopped, and counts as done.
PATIENCE = 4
#: Pyomo takes longer than this for each cell, to write the reformulation and load it.
SECONDS_PER_CELL = 5e-6


class Heat(NamedTuple):
    """One model on one seed."""

    own: Timing
    rival: Timing
    #: Of the same edited models, each solved by us from cold.
    cold: Timing | None

    @property
    def is_cliff(self) -> bool:
        return self.own.seconds > FACTOR * self.rival.seconds + SECONDS

    @property
    def is_wrong(self) -> bool:
        return self.rival.objective is not None and not self.own.agrees_with(self.rival)

    @property
    def is_slower_than_cold(self) -> bool:
        """By more than a timing's noise."""
        return self.cold is not None and self.own.seconds > 1.2 * self.cold.seconds


def run(bench: Bench) -> None:
    first, cap = MODELS * bench.seeds[0], bench.cap or CAP
    by_shape: dict[str, dict[int, list[Heat]]] = defaultdict(dict)
    for number in range(first, first + (len(SHAPES) if bench.quick else MODELS)):
        drawn = draw(number, shrink=20 if bench.quick else 1)
        if bench.wants(f"{drawn.shape} {number}"):
            seeds = range(number, number + (1 if bench.quick else DATA_SEEDS))
            heats = [_judged(drawn, seed, cap) for seed in seeds]
            by_shape[drawn.shape][number] = heats
            times = (f"{h.own.seconds:.3f}/{h.rival.seconds:.3f}" for h in heats)
            print(drawn.shape, number, *times, file=sys.stderr)
    table = report.MarkdownTable(
        "Race against a plain interior-point method and the reformulation",
        f"Our time over the better rival's. A cliff takes over {FACTOR}x that plus "
        f"{report.seconds(SECONDS)}. An uneven model takes over {UNEVEN:g}x its median "
        "on one seed. Models are listed by number.",
        *("Kind", "Solves", "Median", "Worst", "Cliffs", "Uneven", "Slower than cold"),
        "Other objective",
    )
    for shape, models in by_shape.items():
        ratios = [h.own.seconds / h.rival.seconds for hs in models.values() for h in hs]
        found = (
            [number for number, heats in models.items() if fails(heats)] or "none"
            for fails in (
                lambda heats: any(heat.is_cliff for heat in heats),
                _is_uneven,
                lambda heats: any(heat.is_slower_than_cold for heat in heats),
                lambda heats: any(heat.is_wrong for heat in heats),
            )
        )
        table.row(
            shape, len(ratios), f"{median(ratios):.2f}", f"{max(ratios):.2f}", *found
        )


def _is_uneven(heats: list[Heat]) -> bool:
    times = [heat.own.seconds for heat in heats]
    return max(times) > UNEVEN * median(times) + SECONDS


def _judged(drawn: Draw, seed: int, cap: float) -> Heat:
    """One timing is noisy, so a heat that is lost is run twice more."""
    heat = _heat(drawn, seed, cap)
    if not (heat.is_cliff or heat.is_slower_than_cold):
        return heat
    heats = [heat, _heat(drawn, seed, cap), _heat(drawn, seed, cap)]
    return sorted(heats, key=lambda h: h.own.seconds / (h.cold or h.rival).seconds)[1]


def _heat(drawn: Draw, seed: int, cap: float) -> Heat:
    build = partial(drawn.build, seed)
    if drawn.edits:
        time = partial(_edited, build, drawn.edits, seed)
        own, cold = time(cap, ours), time(cap, ours, from_cold=True)
        return Heat(own, time(PATIENCE * own.seconds + SECONDS, plain_interior), cold)
    own = timed(ours, build, cap, 1)
    cap = min(cap, PATIENCE * own.seconds + SECONDS)
    if (rival := timed(plain_interior, build, cap, 1)).objective is None:
        rival = Timing(cap, None)
    if _could_beat(model := build(), rival.seconds):
        other = timed(reformulation, lambda: model, rival.seconds, 1)
        if other.objective is not None and other.seconds < rival.seconds:
            rival = other
    return Heat(own, rival, None)


def _could_beat(model: Any, seconds: float) -> bool:
    """Whether the reformulation on HiGHS, which takes no quadratics, has a chance."""
    problem = Translation(model, 1e-6).problem
    cells = sum(limit.risk.source.cells for limit in problem.limits)
    return problem.program.is_linear and SECONDS_PER_CELL * cells < seconds


def _edited(
    build: Any, kind: str, seed: int, cap: float, solve: Solve, from_cold: bool = False
) -> Timing:
    """The mean over the solves that follow the first, with their objectives' sum."""
    model, timings = build(), []
    if solve is ours and not from_cold:
        solve(model, cap)
    for _ in edits(model, kind, seed):
        solved = build() if from_cold else model
        solved.mean.store_values(model.mean.extract_values())
        solved.room = model.room.value
        start = perf_counter()
        objective = solve(solved, cap)
        timings.append(
            Timing(perf_counter() - start if objective is not None else cap, objective)
        )
    seconds, objectives = zip(*timings, strict=True)
    return Timing(
        sum(seconds) / len(seconds), None if None in objectives else sum(objectives)
    )
