"""Where to branch when a point is all but whole, yet no good once rounded."""

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine import gate
from pyomo_cvarcut._engine.problem import Program


def split_for_rounding(
    program: Program, z: Vector, lower: Vector, upper: Vector
) -> tuple[int, float] | None:
    """The integer that is most to blame, and the top of the lower part of its range.

    None if no integer that the bounds leave open can be blamed.
    """
    whole, is_open = gate.rounded(program, z), program.integer & (lower < upper)
    found = gate.breaches(program, whole)
    broken = np.where(found.rows > gate.FEASIBILITY, found.rows, 0.0)
    # Some solvers round the integers themselves, so exact ones are suspects too.
    blame = is_open * (broken @ abs(program.matrix)) * (abs(z - whole) + 1e-12)
    if not blame.any() and gate.breaches(program, z).are_tolerable:
        blame = is_open * abs(z - whole)
    if not blame.any():
        return None
    column = int(np.argmax(blame))
    return column, float(np.clip(np.floor(z[column]), lower[column], upper[column] - 1))
