"""What the strategies that give limits a band have in common.

Cuts are slow when many positions lie strictly between their bounds. But only about that
many scenarios tie at the optimum's value-at-risk, and with hinges for those the master
is exact there. See ``master/band.py``. The strategies differ in how they place a band.
All then widen it by the scenarios that each round's point misplaces.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import Outset
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Refinement
from pyomo_cvarcut._algorithms.cutting_planes.workspace import CheckedPoint, Workspace
from pyomo_cvarcut._algorithms.interior.relaxation import Estimate
from pyomo_cvarcut._algorithms.interior.screening import FreeColumns
from pyomo_cvarcut._algorithms.master.band import Band
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._backends.cost_model import Size
from pyomo_cvarcut._problem.problem import position_columns
from pyomo_cvarcut._risk.limit import Limit


def can_have_band(limit: Limit, tuning: Tuning) -> bool:
    if not limit.risk.has_hinges:
        return False
    flags = limit.risk.level_count * limit.risk.scenario_count
    return limit.explicit or flags <= tuning.max_band_flags


def cost_with_hinges(
    workspace: Workspace, hinges: dict[Limit, float], positive: float | None = None
) -> float:
    """Of solving the master from cold. By default, half of the hinges are positive."""
    matrix, tuning = workspace.problem.program.matrix, workspace.tuning
    (rows, columns), count = matrix.shape, sum(hinges.values())
    entries = sum(n * (e.survey.nonzeros_per_row + 3) for e, n in hinges.items())
    entries += matrix.nnz
    fitting = workspace.settings.working_memory / tuning.bytes_per_master_entry
    if entries > np.clip(fitting, tuning.min_master_entries, tuning.max_master_entries):
        return np.inf
    positive = count / 2 if positive is None else positive
    size = Size(rows + count, columns + count, entries, count, positive)
    return workspace.master.backend.cost_from_cold(size)


class BandRefinement(Refinement):
    def applies(self, limit: Limit) -> bool:
        return can_have_band(limit, self._tuning)

    def step(self, limits: Sequence[Limit], checked: CheckedPoint) -> None:
        """Where no scenario is misplaced, the solver's tolerance calls for a cut."""
        solution, _, checks, _ = checked
        violated = [limit for limit in limits if not checks[limit].holds]
        widen = self._master.widen_band
        rest = [e for e in violated if not widen(e, solution, checks[e].evaluation)]
        super().step(rest, checked)

    def _has_few_levels(self, limits: Sequence[Limit]) -> bool:
        return all(
            limit.risk.level_count <= self._tuning.max_levels for limit in limits
        )

    def _pivot_factor(self, limits: Sequence[Limit], outset: Outset) -> float:
        """The simplex method needs far more pivots if no position rests at a bound."""
        is_moving = outset.is_moving[position_columns(limits)]
        share = float(is_moving.sum() / max(1, len(is_moving)))
        return 1 + self._tuning.extra_pivots_if_all_move * share**8

    def _free_count(self, columns: Indices, outset: Outset) -> int:
        """How many of the columns to expect off their bounds: more than so far."""
        moving = outset.is_moving[columns].sum()
        expected = (1 + outset.spare_share(self._tuning)) * moving
        expected += self._tuning.extra_free_columns
        return int(min(len(columns), expected))

    def _columns(self, outset: Outset) -> FreeColumns:
        workspace, tuning = self._workspace, self._tuning
        prices = outset.duals.prices(workspace.problem) if outset.duals else None
        program, points = self._master.program, (outset.iterates.latest, outset.centre)
        columns = FreeColumns.around(program, workspace.groups, *points, tuning)
        if prices is None:
            return columns.grown(program.width)
        spare = int(outset.spare_share(tuning) * columns.count)
        return columns.grown(spare, abs(columns.gains(prices)))

    def _centre(self, limits: Sequence[Limit], outset: Outset) -> Estimate:
        evaluations = [outset.evaluations[limit] for limit in limits]
        return Estimate.at(limits, outset.centre, evaluations)

    def _place(
        self, limits: Sequence[Limit], centre: Estimate, widths: Sequence[Indices | int]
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

    def _suggest(self, limits: Sequence[Limit], start: Estimate) -> None:
        """Start the simplex method there. From far off, it does better from cold."""
        if self._tuning.suggests_basis:
            each = zip(limits, start.evaluations, start.thresholds, strict=True)
            self._master.suggest(start.point, list(each))
