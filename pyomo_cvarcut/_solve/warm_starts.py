"""What one solve leaves on the blocks for the next to start from."""

import numpy as np

from pyomo_cvarcut._algorithms.warm_start import LimitStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._solve.reading.translation import Translation

#: Numbers within this factor of each other suit the same units.
ALIKE = 4.0


def recall(translation: Translation) -> list[LimitStart | None]:
    """What earlier solves left on each block, where it still holds."""
    starts = []
    each = zip(translation.arrays.blocks, translation.problem.limits, strict=True)
    for entry, limit in each:
        start = entry.state.warm_start
        is_same = entry.state.start_key == entry.snapshot.key
        if start and not (is_same and start.agrees_with(limit)):
            start = start.for_new_scenarios()
        starts.append(start)
    return starts


def first_scales(translation: Translation) -> Scales:
    """Those of the last solve if the model's numbers are about the same, or a guess."""
    known = translation.states[0].known_units if translation.states else None
    if known is not None and (sizes := _sizes(translation)) is not None:
        before, units = known
        is_alike = (
            sizes.shape == before.shape and len(units) == translation.program.width
        )
        if is_alike and ((sizes <= ALIKE * before) & (before <= ALIKE * sizes)).all():
            return Scales(units)
    return translation.guess


def _sizes(translation: Translation) -> Vector | None:
    """What the guess rests on. None unless making it is much of a solve's work."""
    program, limits = translation.program, translation.problem.limits
    if not program.is_linear or translation.problem.is_combinatorial:
        return None
    parts = [program.lower, program.upper, program.row_lower, program.row_upper]
    parts += [program.matrix.data, abs(program.cost).max(keepdims=True)]
    for limit in limits:
        constants = (
            limit.cap.constant,
            limit.shift.constant,
            limit.survey.gross(limit.base),
        )
        parts += [np.array(constants), limit.column_sizes[limit.column_sizes > 0]]
    return abs(np.concatenate(parts))


def remember(
    translation: Translation, scales: Scales, starts: list[LimitStart | None]
) -> None:
    """Leave on each block what the next solve can start from."""
    blocks, problem = translation.arrays.blocks, translation.problem
    units = scales.units[: problem.program.width]
    for entry, limit, start in zip(blocks, problem.limits, starts, strict=True):
        loss_unit = float((limit.column_sizes * units).max())
        entry.state.remember(start, entry.snapshot.key, loss_unit)
    if blocks:
        sizes = _sizes(translation) if scales.point is None else None
        blocks[0].state.known_units = None if sizes is None else (sizes, units)
