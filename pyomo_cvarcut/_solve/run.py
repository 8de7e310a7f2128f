"""Solves a problem on behalf of a model, for a solve or for one of a series."""

import numpy as np

from pyomo_cvarcut._algorithms.monitor import Monitor, PrimalDualBounds, Round
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Abandon, Status, Stop
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._solve.edits import EditWatch
from pyomo_cvarcut._solve.options import Options
from pyomo_cvarcut._solve.pipeline.pipeline import Pipeline
from pyomo_cvarcut._solve.pipeline.plan import Plan
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.progress import Log
from pyomo_cvarcut._solve.reading.translation import Translation, assign


class Run(Monitor):
    """Logs the rounds, calls the callback, and notices if that edits the model."""

    def __init__(self, translation: Translation, options: Options, log: Log) -> None:
        super().__init__(log.clock, options.max_iterations)
        self._translation, self._options, self._log = translation, options, log
        self._watch: EditWatch | None = None
        if options.callback is not None:
            self._watch = EditWatch(translation)
            self.reads_points = True
        #: Whether the callback ended the run by an edit, or made its result worthless.
        self.was_abandoned = self.is_outdated = False

    def solve(
        self, problem: Problem, scales: Scales, settings: Settings, start: WarmStart
    ) -> Verified:
        """``problem`` is the translation's, or one made from it."""
        pipeline = Pipeline(self._translation, self._log, self._options.verify)
        plan = Plan(scales.over(problem, self._translation.problem.program.width))
        with single_threaded_blas():
            found = pipeline.solve(problem, plan, settings, start, self)
        if self._watch is not None:
            self.is_outdated = self.was_abandoned or self._watch.look_closely()
        return found

    def allow_round(self) -> None:
        rounds = self._log.rounds
        if rounds and rounds[-1]._is_stopped:
            raise Stop(Status.interrupted, "The callback stopped the solve.")
        self._allow_round_after(len(rounds))

    def note_bounds(self, primal_dual: PrimalDualBounds) -> None:
        self._log.show_bounds(*map(self._translation.known_objective, primal_dual))

    def report(self, latest: Round) -> None:
        translation, callback = self._translation, self._options.callback
        objective = translation.objective(latest.objective)
        best, bound = map(
            translation.known_objective, latest.primal_dual or (np.inf,) * 2
        )
        progress = self._log.add(latest, objective, best, bound)
        if callback is None or self._watch is None:
            return
        assign(translation.values(latest.point))
        with self._log.timing_reads(False):
            answer = callback(progress)
        if answer is True or answer is np.True_:
            progress.stop()
        if self._watch.glance():
            self.was_abandoned = True
            raise Abandon
