"""Many solves from one reading of a model, as for a frontier or for folds."""

from dataclasses import replace
from typing import Any

from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import SOLVED
from pyomo_cvarcut._solve.options import Options
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.progress import Log
from pyomo_cvarcut._solve.reading.translation import Translation
from pyomo_cvarcut._solve.run import Run
from pyomo_cvarcut._solve.writeback import EarlierValues


class Series:
    """Works on the model's arrays, so that the model itself stays as it is.

    ``caller`` is the public function that it serves, for messages.
    """

    def __init__(self, model: Any, options: Options, caller: str) -> None:
        self.options, self._caller = options, caller
        self.solver = solver = options.make_solver()
        #: Of the latest solve.
        self.log = Log(None, False)
        self.translation = translation = Translation(
            model, options.tolerance, takes_curves=solver.is_highs
        )
        self.settings = options.settings(solver, translation.problem.program)
        solver.check(translation.problem.program)
        #: Those of the latest optimum.
        self.scales = translation.guess

    def solve(
        self,
        problem: Problem,
        start: WarmStart,
        options: Options | None = None,
        settings: Settings | None = None,
    ) -> Verified:
        """Each solve has a time limit of its own."""
        options, earlier = options or self.options, EarlierValues()
        if options.callback is not None:  # It sees each round in the variables.
            earlier.note(self.translation.arrays.variables)
        self.log = Log(options.time_limit, options.tee)
        try:
            with self.log.recording():
                run = Run(self.translation, options, self.log)
                found = run.solve(
                    problem, self.scales, settings or self.settings, start
                )
        finally:
            earlier.restore()
        if run.is_outdated:
            raise InputError(
                f"A callback of {self._caller}() may not change the model."
            )
        if found.status in SOLVED:
            self.scales = replace(found.scales, is_centred=False)
        return found
