"""One solve, from reading the model to the result. It changes nothing but values."""

from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._scenarios.meter import metering
from pyomo_cvarcut._solving import writeback
from pyomo_cvarcut._solving.certificate import certify
from pyomo_cvarcut._solving.diagnosis import diagnose
from pyomo_cvarcut._solving.loop import Loop
from pyomo_cvarcut._solving.monitor import ModelChanged, Reporter
from pyomo_cvarcut._solving.options import Options
from pyomo_cvarcut._solving.outcome import Outcome, optimise
from pyomo_cvarcut._solving.problem import Problem
from pyomo_cvarcut._solving.result import VARIABLES, Result
from pyomo_cvarcut._solving.status import Clock, Status, Stop
from pyomo_cvarcut._solving.translation import Translation

MESSAGES = {
    Status.optimal: "Every limit holds on all scenarios.",
    Status.unbounded: "The model is unbounded: its objective improves without end "
    "while every constraint and CVaR limit holds.",
}


class Session:
    """The model is only read until :meth:`run` has its outcome."""

    def __init__(self, model: Any, options: Options) -> None:
        self._model, self._options = model, options
        self._method = options.make_method()
        self._reporter = Reporter(
            Clock(options.time_limit),
            options.max_iterations,
            options.callback,
            options.tee,
        )
        self._earlier = writeback.EarlierValues()
        self._loop: Loop | None = None

    def run(self) -> Result:
        with metering(self._reporter.meter):
            try:
                return self._conclude(*self._search())
            except BaseException:
                self._earlier.restore()
                raise

    def _search(self) -> tuple[Outcome, str]:
        try:
            while True:
                try:
                    return self._optimise(self._read_model())
                except ModelChanged:
                    assert self._loop is not None
                    writeback.remember(self._translation, self._loop, None)
        except Stop as stop:
            return self._cut_short(stop.status), stop.message
        except KeyboardInterrupt:
            return self._cut_short(Status.interrupted), "The solve was interrupted."

    def _optimise(self, problem: Problem) -> tuple[Outcome, str]:
        loop = Loop(problem, self._method, self._reporter)
        loop.learn(writeback.recall(self._translation), self._earlier_point())
        self._loop = loop
        outcome = optimise(loop)
        verdict = MESSAGES.get(outcome.status) or diagnose(loop)
        if isinstance(verdict, Problem):
            return self._optimise(verdict)
        return outcome, verdict

    def _earlier_point(self) -> Vector | None:
        return self._translation.point(self._earlier.values)

    def _read_model(self) -> Problem:
        self._loop = None
        with PauseGC():
            translation = Translation(self._model, self._options.tolerance)
        self._translation = self._reporter.translation = translation
        self._earlier.note(translation.arrays.variables)
        self._method.solver.check(translation.problem.program)
        return translation.problem

    def _cut_short(self, status: Status) -> Outcome:
        """The outcome with the best feasible point. A second Ctrl-C skips that."""
        with suppress(KeyboardInterrupt):
            # An interrupted callback may have changed the model that the loop knows.
            may_differ = self._options.callback is not None
            if self._loop and (not may_differ or self._translation.is_current()):
                self._loop.incumbent.last_look(self._earlier_point())
                return Outcome.of_incumbent(status, self._loop, None)
        return Outcome(status)

    def _conclude(self, outcome: Outcome, message: str) -> Result:
        loop, reporter = self._loop, self._reporter
        variables: Any = "unchanged"
        objective = bound = certificate = None
        self._earlier.restore()
        if loop is not None:
            translation = self._translation
            if self._options.verify:
                certificate = certify(translation, outcome)
            is_decided = outcome.status in (Status.infeasible, Status.unbounded)
            if np.isfinite(loop.bound) and not is_decided:
                bound = translation.objective(min(loop.bound, outcome.objective))
            writeback.publish(translation, loop, outcome)
            if outcome.point is not None:
                objective = translation.objective(outcome.objective)
                variables = (
                    "optimal" if outcome.status is Status.optimal else "feasible"
                )
        if variables != "optimal":
            message += f" The variables {VARIABLES[variables]}."
        result = Result(
            status=outcome.status,
            message=message,
            variables=variables,
            objective=objective,
            bound=bound,
            iterations=len(reporter.rounds),
            passes=reporter.passes,
            seconds=reporter.clock.elapsed,
            history=reporter.history(),
            certificate=certificate,
        )
        if self._options.tee:
            print(result)
        return result
