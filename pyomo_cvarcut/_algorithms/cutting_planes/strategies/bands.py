"""What the strategies that give limits a band have in common.

Cuts are slow when many positions lie strictly between their bounds. But only about that
many scenarios tie at the optimum's value-at-risk, and with hinges for those the master
is exact there. See ``master/band.py``. The strategies differ in how they place a band.
All then widen it by the scenarios that each round's point misplaces.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Strategy
from pyomo_cvarcut._algorithms.cutting_planes.workspace import CheckedPoint, Workspace
from pyomo_cvarcut._algorithms.interior.relaxation import EvaluatedPoint
from pyomo_cvarcut._algorithms.interior.screening import FreeColumns
from pyomo_cvarcut._algorithms.master.band import MAX_LEVELS, Band
from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._backends.cost_model import Size
from pyomo_cvarcut._risk.limit import Limit

#: A band has a flag for each level and scenario, up to so many.
MAX_BAND_FLAGS = 5e7
#: The most entries of a master that is solved from cold, the bytes that the solver
#: holds for each, and how many it may have whatever the working memory.
MAX_MASTER_ENTRIES = 2e7
BYTES_PER_MASTER_ENTRY = 50.0
MIN_MASTER_ENTRIES = 1e5


def can_have_band(limit: Limit) -> bool:
    if not limit.risk.has_hinges:
        return False
    flags = limit.risk.level_count * limit.risk.scenario_count
    return limit.explicit or flags <= MAX_BAND_FLAGS


def cost_with_hinges(workspace: Workspace, hinges: dict[Limit, float]) -> float:
    """Of solving the master from cold, if half of the hinges are positive."""
    matrix = workspace.problem.program.matrix
    (rows, columns), count = matrix.shape, sum(hinges.values())
    entries = sum(n * (e.survey.nonzeros_per_row + 3) for e, n in hinges.items())
    entries += matrix.nnz
    fitting = workspace.settings.working_memory / BYTES_PER_MASTER_ENTRY
    if entries > np.clip(fitting, MIN_MASTER_ENTRIES, MAX_MASTER_ENTRIES):
        return np.inf
    size = Size(rows + count, columns + count, entries, count, count / 2)
    return workspace.master.backend.cost_from_cold(size)


class BandStrategy(Strategy):
    def applies(self, limit: Limit) -> bool:
        return can_have_band(limit)

    def step(self, limits: Sequence[Limit], checked: CheckedPoint) -> None:
        """Where no scenario is misplaced, the solver's tolerance calls for a cut."""
        solution, _, checks, _ = checked
        violated = [limit for limit in limits if not checks[limit].holds]
        widen = self._master.widen_band
        rest = [e for e in violated if not widen(e, solution, checks[e].evaluation)]
        super().step(rest, checked)

    def _has_few_levels(self, limits: Sequence[Limit]) -> bool:
        return all(limit.risk.level_count <= MAX_LEVELS for limit in limits)

    def _free_count(self, columns: Indices, starting: StartingEstimate) -> int:
        """How many of the columns to expect off their bounds: more than so far."""
        moving = starting.is_moving[columns].sum()
        expected = (1 + starting.spare_share) * moving
        expected += self._tuning.extra_free_columns
        return int(min(len(columns), expected))

    def _columns(self, starting: StartingEstimate) -> FreeColumns:
        workspace, tuning = self._workspace, self._tuning
        prices = starting.duals.prices(workspace.problem) if starting.duals else None
        program = self._master.program
        points = (starting.iterates.latest, starting.centre)
        columns = FreeColumns.around(program, workspace.groups, *points, tuning)
        if prices is None:
            return columns.grown(program.width)
        spare = int(starting.spare_share * columns.count)
        return columns.grown(spare, abs(columns.gains(prices)))

    def _place(
        self,
        limits: Sequence[Limit],
        centre: EvaluatedPoint,
        widths: Sequence[Indices | int],
    ) -> None:
        """Give hinges to so many ranks on each side of each level's value-at-risk."""
        bands = {}
        for limit, found, width in zip(limits, centre.evaluations, widths, strict=True):
            margin = self._tuning.band_margin // limit.risk.level_count
            if limit.explicit:
                bands[limit] = Band.of_all_scenarios(limit.risk)
            else:
                bands[limit] = Band.around(limit.risk, found, width + margin)
        self._master.set_bands(bands, centre.point)

    def _suggest(self, limits: Sequence[Limit], start: EvaluatedPoint) -> None:
        """Start the simplex method there. From far off, it does better from cold."""
        if self._tuning.suggests_basis:
            each = zip(limits, start.evaluations, start.thresholds, strict=True)
            self._master.suggest(start.point, list(each))
