"""One run of the benchmarks: its options, and the measurements made so far."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from benchmarks.contenders import Contender
from benchmarks.measure import Measurement, measure
from benchmarks.problem import Family, SeededCase

QUICK_CAP = 3.0


@dataclass
class Bench:
    seeds: list[int]
    cap: float | None = None  # replaces the caps that the suites choose
    only: str = ""
    quick: bool = False
    workloads: str | None = None  # the name of a module like `workloads`
    _finished: dict[tuple[Contender, SeededCase], Measurement] = field(
        default_factory=dict
    )

    def size(self, rows: int, columns: int) -> tuple[int, int]:
        """Shrunk in a quick run."""
        if not self.quick:
            return rows, columns
        return max(rows // 50, min(rows, 200)), max(columns // 5, min(columns, 100))

    def capped(self, seconds: float) -> float:
        return self.cap or (QUICK_CAP if self.quick else seconds)

    def problem(self, family: Family, scenarios: int, instruments: int) -> SeededCase:
        """On the first seed."""
        return SeededCase(family, *self.size(scenarios, instruments), self.seeds[0])

    def cases(
        self, name: str, rows: int, columns: int
    ) -> Iterator[tuple[str, list[tuple[int, int, int]]]]:
        """If the row is wanted: its label, and a builder's arguments for each seed."""
        rows, columns = self.size(rows, columns)
        if self.wants(label := f"{name} {rows:,} x {columns:,}"):
            yield label, [(rows, columns, seed) for seed in self.seeds]

    def wants(self, row: object) -> bool:
        """Whether the filter matches, with or without the thousands separators."""
        labels = str(row), str(row).replace(",", "")
        return any(re.search(self.only, label, re.IGNORECASE) for label in labels)

    def measure(
        self,
        contender: Contender,
        problem: SeededCase,
        cap: float,
        certify: bool = False,
    ) -> Measurement:
        """Measure, unless another table of this run already has."""
        known = self._finished.get((contender, problem))
        if known and (known.bound is not None or not certify):
            return known
        measurement = measure(contender, problem, self.capped(cap), certify)
        if measurement.finished:
            self._finished[contender, problem] = measurement
        return measurement
