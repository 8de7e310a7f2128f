"""What a user would write around `solve`: relax, round, and solve again."""

from typing import Any

import pyomo.environ as pyo

from benchmarks.timing import attempt

#: The shares of its limit that the relaxation may use, until a rounding is feasible.
ROOMS = (1.0, 0.98, 0.95, 0.9, 0.8, 0.6, 0.3)


def relax_and_round(m: Any, time_limit: float) -> float | None:
    """For the models of `tradable.py`. The time limit is that of each solve."""
    integers = [v for v in m.component_data_objects(pyo.Var) if v.is_integer()]
    for variable in integers:
        variable.bounds, variable.domain = variable.bounds, pyo.Reals
    room = m.find_component("room")
    for share in ROOMS[: 1 if room is None else None]:
        for variable in integers:
            variable.unfix()
        _set(room, share)
        if attempt(m, time_limit=time_limit).objective is None:
            break
        m.round_by_hand()
        _set(room, 1.0)
        if (objective := attempt(m, time_limit=time_limit).objective) is not None:
            return objective
    return None


def _set(room: Any, share: float) -> None:
    if room is not None:
        room.set_value(share)
