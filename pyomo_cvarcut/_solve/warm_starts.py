"""What one solve leaves on the blocks for the next to start from."""

from pyomo_cvarcut._algorithms.warm_start import LimitStart
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._solve.reading.translation import Translation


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


def remember(
    translation: Translation, scales: Scales, starts: list[LimitStart | None]
) -> None:
    """Leave on each block what the next solve can start from."""
    blocks, problem = translation.arrays.blocks, translation.problem
    units = scales.units[: problem.program.width]
    for entry, limit, start in zip(blocks, problem.limits, starts, strict=True):
        loss_unit = float((limit.column_sizes * units).max())
        entry.state.remember(start, entry.snapshot.key, loss_unit)
