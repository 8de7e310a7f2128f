"""Numbers as a report writes them: 156M, 2,500 and 0.0213."""

import math
from collections.abc import Sequence

import numpy as np

DIGITS = 4
SUFFIXES = {3: "k", 6: "M", 9: "B", 12: "T"}
#: The powers of ten that are written out.
PLAIN = range(-6, 4)


def amount(value: float) -> str:
    """To four digits at most."""
    if not math.isfinite(value):
        return str(value)
    rounded = float(f"{value:.{DIGITS}g}")  # First, so that 999,960 is 1M, not 1,000k.
    return amounts([rounded], abs(rounded))[0]


def amounts(values: Sequence[float], size: float) -> list[str]:
    """In the unit that suits ``size``, with the decimals that tell them apart."""
    unit, suffix = _unit(size)
    scaled = np.divide(values, unit)
    gaps = np.diff(np.unique(scaled))
    slack = 1e-3 * gaps.min() if len(gaps) else 1e-9 * size / unit
    decimals = next(
        (d for d in range(16) if (abs(scaled.round(d) - scaled) <= slack).all()), 16
    )
    # A zero has no sign, and needs no unit.
    zero = "0" if suffix else f"{0:.{decimals}f}"
    return [f"{x:,.{decimals}f}{suffix}" if x else zero for x in scaled.round(decimals)]


def others(count: int) -> str:
    return "1 other" if count == 1 else f"{count:,} others"


def _unit(size: float) -> tuple[float, str]:
    power = math.floor(math.log10(size)) if size else 0
    if power in PLAIN:
        return 1.0, ""
    power -= power % 3
    return 10.0**power, SUFFIXES.get(power, f"e{power}")
