"""What a Dask frame's plan says of the order of its rows."""

from numbers import Integral
from typing import Any

from pyomo_cvarcut._data.optional_types import is_a
from pyomo_cvarcut._errors import InputError

#: Steps in Dask's plans that deliver rows as they happen to arrive,
UNORDERED_STEPS = {"DiskShuffle", "P2PShuffle", "HashJoinP2P"}
#: and steps that sort them, or run a function of the user's that may.
ORDERING_STEPS = {"SortValuesBlockwise", "SortIndexBlockwise", "MapPartitions"}


def is_shuffled(data: Any) -> bool:
    """Whether a Dask frame's plan leaves the order of its rows to chance.

    Such an order may hold from read to read, and yet differ between two selections
    of columns from the same frame, which no checksum of either would show.
    """
    if not is_a(data, "dask.dataframe", "DataFrame", "Series"):
        return False
    steps = [data.optimize(fuse=False).expr]
    seen = set()
    while steps:
        step = steps.pop()
        kind = type(step).__name__
        if kind in UNORDERED_STEPS:
            return True
        if kind not in ORDERING_STEPS and step._name not in seen:
            seen.add(step._name)
            steps += step.dependencies()
    return False


def has_sorted_itself(data: Any) -> bool:
    """Whether Dask may have put a frame's rows in an order that nobody asked for."""
    if not is_a(data, "dask.dataframe", "DataFrame", "Series"):
        return False
    return any(map(_may_sort, data.expr.walk()))


def sorted_rows_error(rows: str, partner: str) -> InputError:
    return InputError(
        f"Dask may have sorted {rows} by the index, as from_pandas() and set_index() "
        f"do, so {partner} cannot be paired with those rows by place. Label both with "
        "that index, as with a pandas Series, or take both from one Dask frame."
    )


def refuse_sorted_pair(
    rows: str, are_sorted: bool, are_lazy: bool, vector: Any, name: str
) -> None:
    """For a vector that is paired with rows by place, of which Dask sorted only one."""
    is_sorted = has_sorted_itself(vector)
    if are_sorted and not is_sorted:
        raise sorted_rows_error(rows, name)
    if is_sorted and not are_lazy:  # Lazy rows may be of the same frame.
        raise sorted_rows_error(name, rows)


def _may_sort(step: Any) -> bool:
    kind = type(step).__name__
    if kind == "FromPandas":
        return step.sort and not step.operand("frame").index.is_monotonic_increasing
    # persist() forgets what sorted it. Row numbers seldom had another order.
    if kind == "FromGraph" and step.known_divisions:
        return not (isinstance(step.divisions[0], Integral) and step.divisions[0] == 0)
    return kind == "SetIndex"
