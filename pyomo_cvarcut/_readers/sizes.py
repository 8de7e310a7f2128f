"""Checks the numbers of years and samples before anything is allocated for them."""

from numbers import Real
from typing import Any

from pyomo_cvarcut._arrays import physical_memory
from pyomo_cvarcut._errors import InputError, show

#: Row pointers, labels and a solve's vectors take about this, even with no loss.
_BYTES_PER_SCENARIO = 100


def as_count(value: Any, name: str) -> int | None:
    """An optional count as an int. ``1e5`` will do."""
    if value is None:
        return None
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 1 <= value < float("inf") and value == int(value)):
        raise InputError(f"{name} must be a whole number above 0, not {show(value)}.")
    return int(value)


def check_scenarios_fit(years: int, samples: int = 1) -> None:
    """Refuse more scenarios than this machine has memory for."""
    memory = physical_memory()
    most = memory // _BYTES_PER_SCENARIO
    if years * samples > most:
        sampled = f" times {samples:,} samples" if samples > 1 else ""
        raise InputError(
            f"{years:,} years{sampled} cannot fit: the limit with this machine's "
            f"{memory / 2**30:.0f} GiB of memory is {most:,} scenarios."
        )
