"""One run of the benchmarks: its options, and the measurements made so far."""

import re
from dataclasses import dataclass, field

from benchmarks.contenders import Contender
from benchmarks.measure import Measurement, measure
from benchmarks.problem import Family, Problem

QUICK_CAP = 3.0


@dataclass
class Bench:
    seeds: list[int]
    cap: float | None = None  # replaces the caps that the suites choose
    only: str = ""
    quick: bool = False
    workloads: str | None = None  # the name of a module like `workloads`
    _finished: dict[tuple[Contender, Problem], Measurement] = field(
        default_factory=dict
    )

    def problem(self, family: Family, scenarios: int, instruments: int) -> Problem:
        """The problem on the first seed, shrunk in a quick run."""
        if self.quick:
            scenarios = max(scenarios // 50, min(scenarios, 200))
            instruments = max(instruments // 5, min(instruments, 100))
        return Problem(family, scenarios, instruments, self.seeds[0])

    def wants(self, row: object) -> bool:
        """Whether the filter matches, with or without the thousands separators."""
        labels = str(row), str(row).replace(",", "")
        return any(re.search(self.only, label, re.IGNORECASE) for label in labels)

    def measure(
        self, contender: Contender, problem: Problem, cap: float, certify: bool = False
    ) -> Measurement:
        """Measure, unless another table of this run already has."""
        known = self._finished.get((contender, problem))
        if known and (known.bound is not None or not certify):
            return known
        cap = self.cap or (QUICK_CAP if self.quick else cap)
        measurement = measure(contender, problem, cap, certify)
        if measurement.finished:
            self._finished[contender, problem] = measurement
        return measurement
