"""Finds by how much to lower each limit so that it holds on new scenarios.

The excess of a limit is its risk on new scenarios, plus some standard errors, less the
limit. Secant steps bring each excess to just below 0. One step is not enough, because
the optimiser's bias changes as a limit tightens.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pyomo_cvarcut._analysis.bar import Bar
from pyomo_cvarcut._analysis.validation.validator import Trial, Validator
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._engine.incumbent import with_cap_at
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.status import Status
from pyomo_cvarcut._proof.check import Check
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._solving.result import SolveError
from pyomo_cvarcut._solving.translate.convex.exact import with_auxiliaries

MOST_TRIALS = 12
#: A step to limits that are out of reach is halved so often.
MOST_HALVINGS = 4
#: An excess may end below 0 by so many standard errors, times the trials so far. Under
#: integers or value-at-risk the estimate jumps about, so a narrow band is seldom hit.
BAND, BAND_IF_COMBINATORIAL = 0.1, 0.3
#: What the risk on new scenarios may be taken to do when the risk falls by one.
SLOPES = (0.25, 4.0)


class Calibration:
    """``errors`` is the number of standard errors to allow for."""

    def __init__(self, validator: Validator, errors: float, bar: Bar) -> None:
        self._validator, self._errors, self._bar = validator, errors, bar
        self._attempts = 0
        self._first = self._trial(np.zeros(len(validator.names)))

    def search(self) -> Trial:
        """The best trial in which the limits hold or, failing that, the nearest."""
        trials, width = [self._first], BAND
        if self._first.translation.problem.is_combinatorial:
            width = BAND_IF_COMBINATORIAL
        while len(trials) < MOST_TRIALS:
            last = trials[-1]
            band = len(trials) * width * last.column("standard_error")
            band += last.column("tolerance")
            margins = self._next_margins(last, band / 3)
            could_rise = margins < last.margins - last.column("tolerance")
            is_too_low = could_rise & (self._excesses(last) < -band)
            if not (self.broken(last) | is_too_low).any():
                return last
            if (trial := self._towards(last, margins)) is None:
                break
            trials.append(trial)
        if holding := [trial for trial in trials if not self.broken(trial).any()]:
            return min(holding, key=lambda trial: trial.full.objective)
        return min(trials, key=self._worst_excess)

    def assured_risks(self, trial: Trial) -> Vector:
        """What the risks on new scenarios stay below, with the wanted probability."""
        return trial.column("new_risk") + self._errors * trial.column("standard_error")

    def broken(self, trial: Trial) -> Mask:
        """The limits to lower. A variable that is free to rise only measures a risk."""
        is_broken = self._excesses(trial) > trial.column("tolerance")
        blocks, risks = trial.translation.arrays.each_block, self.assured_risks(trial)
        for i in np.flatnonzero(is_broken & (trial.margins == 0)):
            is_free = blocks[i].is_term or _can_rise(trial, trial.limits[i], risks[i])
            is_broken[i] = not is_free
        return is_broken

    def cautions(self, trial: Trial) -> Iterator[str]:
        blocks, risks = trial.translation.arrays.each_block, self.assured_risks(trial)
        limits = {limit.name: limit for limit in trial.translation.problem.limits}
        for block, risk in zip(blocks, risks, strict=True):
            name = f"{block.state.name}.body"
            if name in limits and not _can_rise(trial, limits[name], risk):
                yield (
                    f"A constraint on {name} would not hold at {risk:.6g}, its value "
                    "on new scenarios. Only a block's own limit is calibrated, so give "
                    "that constraint as limit=."
                )

    def _excesses(self, trial: Trial) -> Vector:
        return self.assured_risks(trial) - trial.column("limit")

    def _worst_excess(self, trial: Trial) -> float:
        relative = self._excesses(trial) / self._first.column("tolerance")
        return float(relative[self.broken(trial)].max())

    def _next_margins(self, trial: Trial, below: Vector) -> Vector:
        """The secant goes through the first trial, since near ones differ by noise."""
        first = self._first
        headroom = trial.column("limit") - trial.column("risk")
        moves = headroom - (first.column("limit") - first.column("risk"))
        gains = self._excesses(first) - self._excesses(trial)
        has_moved = moves > trial.column("standard_error") + trial.column("tolerance")
        slopes = np.divide(gains, moves, out=np.ones_like(moves), where=has_moved)
        wanted = headroom + (self._excesses(trial) + below) / np.clip(slopes, *SLOPES)
        is_in_play = self.broken(trial) | (trial.margins > 0)
        return np.where(is_in_play, np.fmax(wanted, 0.0), 0.0)

    def _towards(self, last: Trial, margins: Vector) -> Trial | None:
        """At these margins, or as far towards them as is in reach on the same folds.

        The calmest folds drop out first, and the estimate rises without them. So a
        trial that has lost some, and still breaks a limit, is a last resort.
        """
        last_resort = None
        for _ in range(1 + MOST_HALVINGS):
            try:
                trial = self._trial(margins)
            except SolveError as error:
                if error.result.status not in (Status.infeasible, Status.error):
                    raise
            else:
                keeps_folds = len(trial.points) >= len(last.points)
                if keeps_folds or not self.broken(trial).any():
                    return trial
                last_resort = last_resort or trial
            margins = (last.margins + margins) / 2
        return last_resort

    def _trial(self, margins: Vector) -> Trial:
        self._attempts += 1
        report = partial(self._bar.show, f"calibrate, trial {self._attempts}")
        return self._validator.trial(margins, report)


def _can_rise(trial: Trial, limit: Limit, cap: float) -> bool:
    """Whether the cap has a variable that the user's constraints let go so high."""
    translation, z = trial.translation, trial.full.point
    arrays = translation.arrays
    assert z is not None
    if not len(limit.cap_columns) or limit.cap_columns[0] in arrays.auxiliaries:
        return False
    raised = with_auxiliaries(arrays, with_cap_at(limit, z, cap))
    program, tolerance = translation.problem.program, translation.tolerance
    is_within = ((program.lower <= raised) & (raised <= program.upper)).all()
    check = Check(Problem(program, ()), raised, [], tolerance, translation.definitions)
    return bool(is_within) and not check.broken
