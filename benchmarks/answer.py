"""What a contender hands back, and the accuracy that all of them are asked for."""

from dataclasses import dataclass, field

from benchmarks.case import Array

TOLERANCE = 1e-6
MIP_GAP = 1e-4


@dataclass(frozen=True)
class Answer:
    """Positions (a row per point for a frontier), or None for "infeasible"."""

    positions: Array | None
    counts: dict[str, int] = field(default_factory=dict)  # iterations, passes, ...
    limits: Array | None = None  # of a frontier's points
