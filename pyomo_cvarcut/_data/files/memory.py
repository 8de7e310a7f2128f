"""Checks that a table fits in memory, where possible before anything is allocated."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_cvarcut._arrays import physical_memory
from pyomo_cvarcut._errors import InputError

#: Row pointers, labels and a solve's vectors take about this, even with no loss.
_BYTES_PER_SCENARIO = 100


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


@contextmanager
def within_memory(name: str) -> Iterator[None]:
    """For a process that may use less memory than the machine has, or a long table."""
    try:
        yield
    except MemoryError as error:
        raise InputError(
            f"{name} does not fit in the memory that this process may use. Its size "
            "grows with its rows and with the number of scenarios, which for a loss "
            "table is years= times samples=."
        ) from error
