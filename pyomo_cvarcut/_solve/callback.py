"""Shows the rounds of a solve to the log and to the user's callback."""

from enum import Enum, auto
from typing import Any

import numpy as np

from pyomo_cvarcut._algorithms.monitor import Monitor, PrimalDualBounds, Round
from pyomo_cvarcut._problem.status import Abandon, Status, Stop
from pyomo_cvarcut._solve.edits import EditWatch
from pyomo_cvarcut._solve.options import Options
from pyomo_cvarcut._solve.progress import Log
from pyomo_cvarcut._solve.reading.translation import Translation, assign


class Edit(Enum):
    """When it was noticed that the callback had changed the model."""

    none = auto()
    midway = auto()
    at_the_end = auto()


class CallbackMonitor(Monitor):
    """Logs the rounds, calls the callback, and notices if that edits the model."""

    def __init__(self, translation: Translation, options: Options, log: Log) -> None:
        super().__init__(log.clock, options.max_iterations)
        self._translation, self._options, self._log = translation, options, log
        self._watch: EditWatch | None = None
        if options.callback is not None:
            self._watch = EditWatch(translation)
            self.reads_points = True
        self._was_abandoned = False

    def edit(self) -> Edit:
        """After the solve. Any makes its answer worthless."""
        if self._was_abandoned:
            return Edit.midway
        is_edited = self._watch is not None and self._watch.look_closely()
        return Edit.at_the_end if is_edited else Edit.none

    def allow_round(self) -> None:
        self._heed_callback()
        self._allow_round_after(len(self._log.rounds))

    def note_proof(self, bounds: PrimalDualBounds, work: float) -> None:
        self._heed_callback()
        self._log.show_bounds(*map(self._translation.known_objective, bounds))

    def _heed_callback(self) -> None:
        rounds = self._log.rounds
        if rounds and rounds[-1]._is_stopped:
            raise Stop(Status.interrupted, "The callback stopped the solve.")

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
            self._was_abandoned = True
            raise Abandon


class EarlierValues:
    """The variables' values from before the callback saw any round in them, by id."""

    def __init__(self) -> None:
        self.values: dict[int, float | None] = {}
        self._variables: list[Any] = []
        self._were_stale: list[bool] = []

    def note(self, variables: list[Any]) -> None:
        new = [variable for variable in variables if id(variable) not in self.values]
        self.values.update((id(variable), variable.value) for variable in new)
        self._variables += new
        self._were_stale += [variable.stale for variable in new]

    def restore(self) -> None:
        earlier = self._variables, self.values.values(), self._were_stale
        for variable, value, was_stale in zip(*earlier, strict=True):
            # A callback that fixed a variable meant its value to stay.
            if variable.value is not value and not variable.fixed:
                variable.set_value(value, skip_validation=True)
                variable.stale = was_stale
