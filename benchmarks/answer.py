"""What a contender hands back, and the accuracy that all of them are asked for."""

from dataclasses import dataclass, field

from benchmarks.models.case import Array

TOLERANCE = 1e-6
MIP_GAP = 1e-4


@dataclass(frozen=True)
class ContenderAnswer:
    """Positions, or None for "infeasible"."""

    positions: Array | None
    counts: dict[str, int] = field(default_factory=dict)  # iterations, passes, ...
