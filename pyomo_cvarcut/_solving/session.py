"""One solve, from reading the model to the result. It changes nothing but values."""

from typing import Any, TextIO

import numpy as np

from pyomo_cvarcut._scenarios.meter import metering
from pyomo_cvarcut._solving import writeback
from pyomo_cvarcut._solving.certificate import Certificate
from pyomo_cvarcut._solving.driver import INTERRUPTED, Driver
from pyomo_cvarcut._solving.edits import DataWatch
from pyomo_cvarcut._solving.hints import hints
from pyomo_cvarcut._solving.monitor import ModelChanged, Reporter
from pyomo_cvarcut._solving.options import Options
from pyomo_cvarcut._solving.outcome import Outcome
from pyomo_cvarcut._solving.result import VARIABLES, Result
from pyomo_cvarcut._solving.status import Clock, Status
from pyomo_cvarcut._solving.translation import Translation
from pyomo_cvarcut._threads import paused_gc


class Session:
    """The model is only read until :meth:`run` has its outcome."""

    def __init__(self, model: Any, options: Options, log: TextIO | None = None) -> None:
        self._model, self._options = model, options
        self._method = options.make_method()
        self._reporter = Reporter(
            Clock(options.time_limit),
            options.max_iterations,
            options.callback,
            options.tee,
            log,
        )
        self._earlier = writeback.EarlierValues()
        self._driver: Driver | None = None
        #: What the solve found, whether or not it was loaded into the model.
        self.values: writeback.Values | None = None

    def run(self, *, load: bool = True) -> Result:
        with metering(self._reporter.meter):
            try:
                return self._conclude(self._search(), load)
            except BaseException:
                self._earlier.restore()
                raise

    def _search(self) -> Outcome:
        """Start again for as long as the callback changes the model."""
        try:
            while (outcome := self._attempt()) is None:
                pass
        except KeyboardInterrupt:
            self._driver, outcome = None, Outcome(Status.interrupted, INTERRUPTED)
        return outcome

    def _attempt(self) -> Outcome | None:
        self._earlier.restore()
        with paused_gc():
            translation = Translation(self._model, self._options.tolerance)
        self._translation = self._reporter.translation = translation
        self._earlier.note(translation.arrays.variables)
        problem, options = translation.problem, self._options
        self._method.solver.check(problem.program)
        watch = DataWatch(problem) if options.callback else None
        lessons = writeback.recall(translation)
        self._driver = driver = Driver(
            problem, self._method, self._reporter, lessons, problem.program.known_start
        )
        try:
            outcome = driver.run(verify=options.verify)
        except ModelChanged:
            writeback.remember(translation, driver.loop, None)
            return None
        if watch is None or (translation.is_current() and not watch.has_changed()):
            return outcome
        if outcome.status is Status.interrupted:
            raise KeyboardInterrupt
        return None

    def _conclude(self, outcome: Outcome, load: bool) -> Result:
        reporter, remarks = self._reporter, []
        variables: Any = "unchanged"
        objective = bound = certificate = None
        self._earlier.restore()
        if self._driver is not None:
            translation, loop = self._translation, self._driver.loop
            remarks = hints(translation, outcome)
            if proof := outcome.proof:
                bound_proved = translation.objective(proof.bound)
                certificate = Certificate(bound_proved, proof.gap, proof.violation)
            if np.isfinite(outcome.bound):
                bound = translation.objective(outcome.bound)
            self.values = writeback.publish(translation, loop, outcome)
            if outcome.point is not None:
                objective = translation.objective(outcome.objective)
                variables = (
                    "optimal" if outcome.status is Status.optimal else "feasible"
                )
        if variables != "optimal":
            remarks.append(f"The variables {VARIABLES[variables]}.")
        if load and self.values is not None:
            self.values.load(self._model)
        result = Result(
            status=outcome.status,
            message=" ".join([outcome.message, *remarks]),
            variables=variables,
            objective=objective,
            bound=bound,
            iterations=len(reporter.rounds),
            passes=reporter.passes,
            seconds=reporter.clock.elapsed,
            history=reporter.history(),
            certificate=certificate,
        )
        reporter.write(repr(result))
        return result
