"""Runs the engine on behalf of a model, for a solve or a point of a frontier."""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.driver import optimise
from pyomo_cvarcut._engine.monitor import Monitor, Round, Standing
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.result import ScaledResult
from pyomo_cvarcut._engine.settings import Settings
from pyomo_cvarcut._engine.status import Abandon, Status, Stop
from pyomo_cvarcut._engine.warm_start import WarmStart
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._solving.edits import EditWatch
from pyomo_cvarcut._solving.options import Options
from pyomo_cvarcut._solving.presolve.presolver import presolve
from pyomo_cvarcut._solving.presolve.reduction import Reduction
from pyomo_cvarcut._solving.progress import Log
from pyomo_cvarcut._solving.translate.refit import Refit, refit_after
from pyomo_cvarcut._solving.translate.translation import Translation, assign


class Run(Monitor):
    """Logs the rounds, calls the callback, and notices if that edits the model."""

    def __init__(self, translation: Translation, options: Options, log: Log) -> None:
        super().__init__(log.clock, options.max_iterations)
        self._translation, self._options, self._log = translation, options, log
        self._watch: EditWatch | None = None
        if options.callback is not None:
            self._watch = EditWatch(translation.model, translation.arrays)
        #: Whether the callback ended the run by an edit, or made its result worthless.
        self.was_abandoned = self.is_outdated = False
        self._reduction: Reduction | None = None
        self._last_point: Vector | None = None

    def optimise(
        self, problem: Problem, settings: Settings, warm_start: WarmStart
    ) -> ScaledResult:
        """``problem`` is the translation's, or one made from it."""
        with single_threaded_blas():
            result = self._presolved(problem, settings, warm_start)
        if self._watch is not None:
            self.is_outdated = self.was_abandoned or self._watch.look_closely()
        return result if self.is_outdated else self._translation.restored(result)

    def _presolved(
        self, problem: Problem, settings: Settings, start: WarmStart
    ) -> ScaledResult:
        """By a smaller problem if there is one, and as written if that fails."""
        if not (settings.accelerate and settings.tuning.presolves):
            return self._search(problem, settings, start)
        reduction, findings = presolve(problem, self._translation.units)
        result, self._reduction = None, reduction
        if reduction is not None:
            smaller, known = reduction.problem, reduction.warm_start(start)
            result = reduction.restored(self._search(smaller, settings, known))
            if result is None:
                self._reduction, self._last_point, findings = None, None, []
        result = result or self._search(problem, settings, start)
        return replace(result, message=" ".join([result.message, *findings]))

    def _search(
        self, problem: Problem, settings: Settings, start: WarmStart
    ) -> ScaledResult:
        with self._log.timing_reads():
            return optimise(problem, settings, self, start, verify=self._options.verify)

    def refit(self, problem: Problem, result: ScaledResult) -> Refit | None:
        """Better units, if the result shows that it should not be trusted in these."""
        return refit_after(problem, result, self._last_point, self._translation.units)

    def allow_round(self) -> None:
        rounds = self._log.rounds
        if rounds and rounds[-1]._is_stopped:
            raise Stop(Status.interrupted, "The callback stopped the solve.")
        self._allow_round_after(len(rounds))

    def note_standing(self, standing: Standing) -> None:
        self._log.show_standing(*map(self._translation.known_objective, standing))

    def report(self, latest: Round) -> None:
        translation, callback = self._translation, self._options.callback
        reduction, self._last_point = self._reduction, latest.point
        latest = reduction.shown(latest) if reduction else latest
        objective = translation.objective(latest.objective)
        best, bound = map(translation.known_objective, latest.standing or (np.inf,) * 2)
        progress = self._log.add(latest, objective, best, bound)
        if callback is None or self._watch is None:
            return
        z = reduction.point(latest.point) if reduction else latest.point
        assign(translation.values(z))
        with self._log.timing_reads(False):
            answer = callback(progress)
        if answer is True or answer is np.True_:
            progress.stop()
        if self._watch.glance():
            self.was_abandoned = True
            raise Abandon
