"""Chooses the strategy for each limit, and holds it to its estimate.

Limits start on cuts. Each round is charged to the strategy of the most violated limit.
Once that has cost a few times its promise, it is compared with the others' estimates.
It is dropped when it has spent as much as one of them would, or when its progress says
that it will. This is the rent-or-buy rule, so a wrong choice costs a bounded factor. A
strategy that was dropped counts as several times dearer from then on. So none is ruled
out, and the spells of each grow geometrically until one is long enough.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.active_strategy import (
    PACE_WINDOW,
    ActiveStrategy,
)
from pyomo_cvarcut._algorithms.cutting_planes.ranking import Ranking, logger
from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Cuts
from pyomo_cvarcut._algorithms.cutting_planes.strategies.wide_band import WideBand
from pyomo_cvarcut._algorithms.cutting_planes.workspace import CheckedPoint, Workspace
from pyomo_cvarcut._algorithms.master.band import Band
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.base import MasterSolution
from pyomo_cvarcut._backends.cost_model import Size
from pyomo_cvarcut._problem.problem import position_columns
from pyomo_cvarcut._risk.limit import Limit

#: With so few, skipping cuts needs no first round to show which columns move.
FEW_COLUMNS = 60
#: On a curved risk, cuts take at least so many times their fewest rounds.
CURVED_CUT_ROUNDS = 50


class Controller:
    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._master = workspace, workspace.master
        self._limits, self._tuning = workspace.problem.limits, workspace.tuning
        self._cuts, self._wide_band = Cuts(workspace), WideBand(workspace)
        self._ranking = Ranking(workspace, self._cuts)
        #: That of each limit, the last to take over, and the one whose point is tried.
        self._active: dict[Limit, ActiveStrategy] = {}
        self._latest: ActiveStrategy | None = None
        self._trying: ActiveStrategy | None = None
        self._near = [limit for limit in self._limits if not limit.is_large]
        self._has_begun = self._skips_cuts = self._has_stalled = False

    @property
    def phase(self) -> str:
        if self._trying:
            return "newton"
        return "finish" if self._workspace.finished else "cuts"

    @property
    def allowance(self) -> float:
        """The most work for the master's next solve."""
        active = self._latest
        if active is None or active.strategy is self._cuts:
            return np.inf
        return active.allowance

    @property
    def can_take_over(self) -> bool:
        """Whether a strategy has yet to try going on from where the master stalls."""
        is_first = self._latest is None and not self._has_stalled
        return is_first and self._workspace.settings.accelerate and bool(self._near)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Around rounds that go on to the optimum, and so may check trial points."""
        self._workspace.allows_trials = True
        try:
            yield
        finally:
            self._workspace.allows_trials, self._trying = False, None

    def begin(self) -> None:
        """Before the first solve, fill the master with what is known."""
        if self._has_begun:
            return
        self._has_begun, workspace, tuning = True, self._workspace, self._tuning
        if not workspace.settings.accelerate:
            self.restart()
            return
        explicit = (limit for limit in self._limits if limit.explicit)
        self._master.set_bands(
            {e: Band.of_all_scenarios(e.risk) for e in explicit}, None
        )
        self.restart()
        slow = [limit for limit in self._limits if workspace.known[limit].needed_band]
        earlier, width = workspace.earlier, workspace.problem.program.width
        self._skips_cuts = bool(slow) and earlier is not None and tuning.skips_slow_cuts
        if earlier is not None and self._skips_cuts and width <= FEW_COLUMNS:
            workspace.note_iterate(earlier)
            in_play = [e for e in self._limits if e.explicit or e in slow]
            self._hand_over(slow[0], self._starting_estimate(slow[0], in_play))
        else:
            self._start_without_round()
        workspace.add_known_cuts()

    def restart(self) -> None:
        """Judge afresh, as under other bounds. Bands stay, since they serve all."""
        banded = [limit for limit in self._limits if limit in self._master.banded]
        rest = [limit for limit in self._limits if limit not in banded]
        if rest:
            self._assign(ActiveStrategy(self._cuts, rest, 0.0, self._tuning))
        if banded:
            self._assign(ActiveStrategy(self._wide_band, banded, np.inf, self._tuning))
        self._ranking.floors, self._latest, self._skips_cuts = {}, None, False

    def trial(self, solution: MasterSolution) -> Vector | None:
        """A point to check in place of the master's, if a strategy has one."""
        self._trying = None
        for active in dict.fromkeys(self._active.values()):
            if (z := active.strategy.trial(solution)) is not None:
                self._trying = active
                return z
        return None

    def refine(self, checked: CheckedPoint) -> None:
        """After a round that did not end the solve: a step, or another strategy."""
        workspace, in_charge = self._workspace, self._active
        if not checked.is_trial:
            workspace.stalls.note_violation(checked.point, [*checked.checks.values()])
        may_change = workspace.settings.accelerate and not self._master.is_integer
        if may_change and self._changes_strategy(checked):
            return
        stepping = [self._trying] if self._trying else in_charge.values()
        for active in dict.fromkeys(stepping):
            active.strategy.step(
                [e for e in self._limits if in_charge[e] is active], checked
            )

    def note_answer(self, checked: CheckedPoint) -> None:
        if (active := self._latest) is not None:
            active.charge(0.0, self._workspace.round_cost(checked))
            logger.debug("the rounds end with %s", str(active))

    def note_overrun(self) -> None:
        """The master has used up its :attr:`allowance`."""
        active = self._latest
        assert active is not None and active.starting is not None
        used = max(0.0, active.allowance)
        self._workspace.work += used
        active.spent += used
        # The offer that set the allowance may have lapsed: a band rules out a wide one.
        active.offers = self._ranking.offers(
            active.limits[0], active.starting, [active.strategy]
        )
        if active.allowance <= used:
            active.offers = []
            self._hand_over(active.limits[0], active.starting)

    def note_stall(self, z: Vector) -> None:
        """The master has stalled at this point."""
        self._has_stalled = True
        self._workspace.note_iterate(z)
        starting = StartingEstimate.of(self._workspace, self._near, 0.0, is_warm=False)
        self._hand_over(self._near[0], starting)

    def _start_without_round(self) -> None:
        """On a dense Hessian, a first round can cost more than the whole solve.

        On a curved risk, cuts are sure to take many rounds. Without bounds, they do not
        even show which positions move.
        """
        program, tuning = self._workspace.problem.program, self._tuning
        near, separators = self._near, self._workspace.separators
        curved = [limit for limit in near if limit.risk.curve]
        if not (near and (program.is_curved or curved)):
            return
        size = Size(*program.matrix.shape, program.matrix.nnz)
        cold = self._master.backend.cost_from_cold(size)
        rounds = tuning.min_cut_rounds * cold
        if curved:
            each = cold + sum(separators[limit].cost(True) for limit in curved)
            rounds = CURVED_CUT_ROUNDS * tuning.min_cut_rounds * each
            is_free = np.isinf(program.lower) & np.isinf(program.upper)
            rounds = np.inf if is_free[position_columns(curved)].any() else rounds
        if rounds > tuning.min_strategy_cost:
            starting = StartingEstimate.blind(self._workspace, near)
            offers = self._ranking.offers(near[0], starting, [self._cuts])
            if offers and offers[0].price < rounds:
                self._hand_over(near[0], starting)

    def _changes_strategy(self, checked: CheckedPoint) -> bool:
        """Charge the round, and hand over if its strategy has fallen behind."""
        checks, workspace, trying = checked.checks, self._workspace, self._trying
        own = (limit for limit in checks if trying in (None, self._active[limit]))
        worst = max(own, key=lambda limit: checks[limit].violation)
        active = self._active[worst]
        extra = trying.strategy.trial_cost if trying else 0.0
        active.charge(
            workspace.distance(checked), workspace.round_cost(checked) + extra
        )
        if active.is_within_promise and not self._skips_cuts:
            return False
        in_play = [
            limit
            for limit, check in checks.items()
            if not check.holds
            or self._active[limit].strategy is not self._cuts
            or self._master.cuts(limit, self._tuning.in_play_idle_solves)
        ]
        if not (self._skips_cuts or self._is_behind(worst, in_play)):
            return False
        starting = self._starting_estimate(worst, in_play)
        starting.duals = self._master.duals(checked.solution)
        return self._hand_over(worst, starting)

    def _is_behind(self, worst: Limit, in_play: list[Limit]) -> bool:
        # Estimating takes a tenth of a small round, so it is not done in each.
        active, request = (
            self._active[worst],
            (in_play, self._ranking.candidates(worst)),
        )
        if request != active.request or active.rounds % PACE_WINDOW == 0:
            starting = self._starting_estimate(worst, in_play)
            active.offers = self._ranking.offers(worst, starting, [active.strategy])
            active.request = request
            if active.strategy is self._cuts:
                is_moving = starting.is_moving[position_columns(in_play)]
                active.likely_rounds = float(is_moving.sum()) ** 0.5
        return active.is_behind(active.offers)

    def _hand_over(self, worst: Limit, starting: StartingEstimate) -> bool:
        active, self._skips_cuts = self._active[worst], False
        starting.measure()
        self._workspace.at_handover = starting.evaluations | self._workspace.at_handover
        if (new := self._ranking.successor(active, worst, starting)) is None:
            active.request = None
            return False
        self._assign(new)
        self._latest = new
        return True

    def _assign(self, active: ActiveStrategy) -> None:
        self._active |= dict.fromkeys(active.limits, active)

    def _starting_estimate(
        self, worst: Limit, in_play: list[Limit]
    ) -> StartingEstimate:
        violation = self._active[worst].least_distance
        return StartingEstimate.of(
            self._workspace, in_play, violation, self._skips_cuts
        )
