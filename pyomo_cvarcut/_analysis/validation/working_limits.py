"""Finds by how much to tighten each cap so that it holds on new scenarios.

The excess of a cap is its risk on new scenarios, plus some standard errors, less its
limit. Secant steps bring each excess to just below 0. One step is not enough, because
the optimiser's bias changes as a limit tightens.
"""

from functools import partial

import numpy as np

from pyomo_cvarcut._analysis.bar import Bar
from pyomo_cvarcut._analysis.validation.caps import Cap
from pyomo_cvarcut._analysis.validation.validator import Trial, Validator
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._problem.problem import position_columns
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._proof.check import Check
from pyomo_cvarcut._solve.reading.exact import with_auxiliaries
from pyomo_cvarcut._solve.result import SolveError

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
        self.caps, self._attempts = validator.caps, 0
        self._first = self._trial(np.zeros(len(self.caps)))

    def search(self) -> Trial:
        """The best trial in which the limits hold or, failing that, the nearest."""
        trials, width = [self._first], BAND
        if self._first.translation.problem.is_combinatorial:
            width = BAND_IF_COMBINATORIAL
        while len(trials) < MOST_TRIALS:
            last = trials[-1]
            band = len(trials) * width * last.of_caps.standard_error
            band += last.of_caps.tolerance
            margins = self._next_margins(last, band / 3)
            could_rise = margins < last.margins - last.of_caps.tolerance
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
        return trial.of_caps.new_risk + self._errors * trial.of_caps.standard_error

    def broken(self, trial: Trial) -> Mask:
        """The caps to tighten. A variable that is free to rise only measures a risk."""
        excesses = self._excesses(trial)
        is_broken = excesses > trial.of_caps.tolerance
        untouched = np.where(is_broken & (trial.margins == 0), excesses, 0.0)
        return is_broken & ~_can_rise(trial, self.caps, untouched)

    def _excesses(self, trial: Trial) -> Vector:
        return self.assured_risks(trial) - trial.of_caps.limit

    def _worst_excess(self, trial: Trial) -> float:
        relative = self._excesses(trial) / self._first.of_caps.tolerance
        return float(relative[self.broken(trial)].max())

    def _next_margins(self, trial: Trial, below: Vector) -> Vector:
        """The secant goes through the first trial, since near ones differ by noise."""
        first = self._first
        headroom = trial.of_caps.limit - trial.of_caps.risk
        moves = headroom - (first.of_caps.limit - first.of_caps.risk)
        gains = self._excesses(first) - self._excesses(trial)
        has_moved = moves > trial.of_caps.standard_error + trial.of_caps.tolerance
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


def _can_rise(trial: Trial, caps: list[Cap], excesses: Vector) -> Mask:
    """Which caps have a variable that the model lets make room for their excess."""
    problem, arrays = trial.translation.problem, trial.translation.arrays
    program, z, is_free = problem.program, trial.full.point, np.zeros(len(caps), bool)
    assert z is not None
    if not excesses.any():
        return is_free
    latest, is_tied = z, position_columns(problem.limits) | program.integer
    is_tied[[*arrays.body_columns.values(), *arrays.auxiliaries]] = True
    for i in np.flatnonzero(excesses):
        columns, slopes = caps[i].slopes.indices, caps[i].slopes.data
        # An earlier cap may have moved the same variable.
        excess = max(0.0, excesses[i] + slopes @ (latest - z)[columns])
        ends = latest[columns] - excess / slopes
        is_within = (program.lower[columns] <= ends) & (ends <= program.upper[columns])
        for place in np.flatnonzero(is_within & ~is_tied[columns])[:1]:
            raised = latest.copy()
            raised[columns[place]] = ends[place]
            if _is_feasible(trial, raised := with_auxiliaries(arrays, raised)):
                latest, is_free[i] = raised, True
    return is_free


def _is_feasible(trial: Trial, z: Vector) -> bool:
    """Under the stated limits. z has the positions of the trial's optimum."""
    translation, problem = trial.translation, trial.translation.problem
    pairs = zip(problem.limits, trial.full.checks, strict=True)
    checks = [limit.check_again(z, known) for limit, known in pairs]
    tolerance, definitions = translation.tolerance, translation.definitions
    return not Check(problem, z, checks, tolerance, definitions).broken
