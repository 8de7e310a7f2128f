"""One solve, from reading the model to the result. It changes nothing but values."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TextIO

from pyomo_cvarcut._engine.monitor import Monitor
from pyomo_cvarcut._engine.result import ScaledResult
from pyomo_cvarcut._engine.status import INTERRUPTED, SOLVED, Status
from pyomo_cvarcut._engine.warm_start import WarmStart
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._solving import writeback
from pyomo_cvarcut._solving.conflict.explanation import explain, least_risks
from pyomo_cvarcut._solving.hints import hints
from pyomo_cvarcut._solving.options import Options
from pyomo_cvarcut._solving.progress import Log, history_of
from pyomo_cvarcut._solving.result import VARIABLES, Certificate, Result, SolveError
from pyomo_cvarcut._solving.run import Run
from pyomo_cvarcut._solving.translate.refit import MOST_REFITS, Refit
from pyomo_cvarcut._solving.translate.translation import Translation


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

    def _search(self) -> tuple[Translation, ScaledResult] | None:
        """Start again after an edit by the callback, or in better units.

        None if it was interrupted.
        """
        refit, refits = None, 0
        with suppress(KeyboardInterrupt):
            while True:
                translation = self._read_model(refit)
                problem, program = translation.problem, translation.problem.program
                start = WarmStart(writeback.recall(translation), program.known_start)
                run = Run(translation, self._options, self._log)
                settings = self._options.settings(self._solver, program)
                found, refit = run.optimise(problem, settings, start), None
                if run.is_outdated:
                    if found.status is Status.interrupted and not run.was_abandoned:
                        break
                    writeback.remember(translation, found.problem.limits, found.starts)
                elif refits < MOST_REFITS and (refit := run.refit(problem, found)):
                    refits += 1
                else:
                    return translation, found
        return None

    def _read_model(self, refit: Refit | None) -> Translation:
        self._earlier.restore()
        tolerance, is_highs = self._options.tolerance, self._solver.is_highs
        translation = Translation(
            self._model, tolerance, takes_curves=is_highs, refit=refit
        )
        self._earlier.note(translation.arrays.variables)
        self._solver.check(translation.problem.program)
        return translation

    def _conclude(
        self, searched: tuple[Translation, ScaledResult] | None, load: bool
    ) -> Result:
        self._earlier.restore()
        if searched is None:
            return self._result(Status.interrupted, [INTERRUPTED])
        translation, found = searched
        self.values = writeback.publish(translation, found)
        if found.status is Status.infeasible:
            return self._explained(translation, found)
        if load and self.values is not None:
            self.values.load(self._model)
        objective, bound = map(
            translation.known_objective, (found.objective, found.bound)
        )
        certificate = None
        if proof := found.proof:
            proved = translation.objective(proof.bound)
            certificate = Certificate(proved, proof.gap, proof.violation)
        sentences = [found.message, *hints(translation, found)]
        return self._result(found.status, sentences, objective, bound, certificate)

    def _explained(self, translation: Translation, found: ScaledResult) -> Result:
        """The result of an infeasible model."""
        settings = self._options.settings(self._solver, translation.problem.program)
        monitor = Monitor(self._log.clock, self._options.max_iterations)
        monitor.clock.activity = "looking for what is in conflict"
        with self._log.timing_reads():
            conflict, reasons = explain(translation, found, settings, monitor)
        sentences = [found.message, *reasons, *hints(translation, found)]
        bound = translation.known_objective(found.bound)
        result = self._result(found.status, sentences, bound=bound)
        risks = least_risks(translation, found)
        return replace(result, conflict=conflict, least_risks=risks)

    def _result(
        self,
        status: Status,
        sentences: list[str],
        objective: float | None = None,
        bound: float | None = None,
        certificate: Certificate | None = None,
    ) -> Result:
        log = self._log
        variables: Any = "optimal"
        if status is not Status.optimal:
            variables = "unchanged" if self.values is None else "feasible"
            sentences = [*sentences, f"The variables {VARIABLES[variables]}."]
        return Result(
            status=status,
            message=" ".join(sentences),
            variables=variables,
            objective=objective,
            bound=bound,
            iterations=len(log.rounds),
            passes=log.passes,
            seconds=log.clock.elapsed,
            history=partial(history_of, log.rounds, log.has_integers),
            certificate=certificate,
        )
