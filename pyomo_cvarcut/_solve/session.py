"""One solve, from reading the model to the result. It changes nothing but values."""

from contextlib import suppress
from typing import Any, TextIO

from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._problem.status import INTERRUPTED, SOLVED, Status
from pyomo_cvarcut._solve import writeback
from pyomo_cvarcut._solve.options import Options
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.progress import Log
from pyomo_cvarcut._solve.reading.translation import Translation
from pyomo_cvarcut._solve.reports.verdict import infeasible, verdict, worded
from pyomo_cvarcut._solve.result import Result, SolveError
from pyomo_cvarcut._solve.run import Run
from pyomo_cvarcut._solve.starts import recall, remember


class Session:
    """The model is only read until :meth:`solve` has its result."""

    def __init__(
        self, model: Any, options: Options, file: TextIO | None = None
    ) -> None:
        self._model, self._options = model, options
        self._solver = options.make_solver()
        self._log = Log(options.time_limit, options.tee, file)
        self._earlier = writeback.EarlierValues()
        #: What the solve found, whether or not it was loaded into the model.
        self.values: writeback.Values | None = None

    def solve(self, *, load: bool = True) -> Result:
        with self._log.recording(), single_threaded_blas():
            try:
                searched = self._search()
                result = self._conclude(searched, load)
            except BaseException:
                self._earlier.restore()
                raise
        self._log.write(result)
        is_optimal = result.status in SOLVED
        if self._options.raise_exception_on_nonoptimal_result and not is_optimal:
            raise SolveError(result) from searched and searched[1].cause
        return result

    def _search(self) -> tuple[Translation, Verified] | None:
        """Start again after each edit by the callback. None if it was interrupted."""
        with suppress(KeyboardInterrupt):
            while True:
                translation = self._read_model()
                problem, program = translation.problem, translation.problem.program
                start = WarmStart(recall(translation), program.known_start)
                run = Run(translation, self._options, self._log)
                settings = self._options.settings(self._solver, program)
                found = run.solve(problem, translation.guess, settings, start)
                if not run.is_outdated:
                    return translation, found
                if found.status is Status.interrupted and not run.was_abandoned:
                    break
                remember(translation, found.scales, found.starts)
        return None

    def _read_model(self) -> Translation:
        self._earlier.restore()
        tolerance, is_highs = self._options.tolerance, self._solver.is_highs
        translation = Translation(self._model, tolerance, takes_curves=is_highs)
        self._earlier.note(translation.arrays.variables)
        self._solver.check(translation.problem.program)
        return translation

    def _conclude(
        self, searched: tuple[Translation, Verified] | None, load: bool
    ) -> Result:
        self._earlier.restore()
        if searched is None:
            return worded(Status.interrupted, [INTERRUPTED], self._log)
        translation, found = searched
        self.values = writeback.publish(translation, found, self._options)
        if found.status is Status.infeasible:
            options = self._options
            settings = options.settings(self._solver, translation.problem.program)
            rounds = options.max_iterations
            return infeasible(translation, found, self._log, settings, rounds)
        if load and self.values is not None:
            self.values.load(self._model)
        return verdict(translation, found, self._log, self._options.verify)
