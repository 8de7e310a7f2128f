"""The one driver: takes a problem to its outcome, for a solve and for a frontier."""

from contextlib import suppress
from dataclasses import replace

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._solving import gate
from pyomo_cvarcut._solving.certificate import prove
from pyomo_cvarcut._solving.diagnosis import diagnose
from pyomo_cvarcut._solving.loop import Lessons, Loop, Method
from pyomo_cvarcut._solving.monitor import Monitor
from pyomo_cvarcut._solving.outcome import Outcome, optimise
from pyomo_cvarcut._solving.problem import Problem
from pyomo_cvarcut._solving.status import Status, Stop

MESSAGES = {
    Status.optimal: "Every limit holds on all scenarios.",
    Status.unbounded: "The model is unbounded: its objective improves without end "
    "while every constraint and CVaR limit holds.",
}
INTERRUPTED = "The solve was interrupted."
#: How often a search starts again because the solver took a row too lightly.
MOST_EMPHASES = 3


class Driver:
    """``loop`` is the one that gave the outcome. ``near`` is an earlier optimum."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        monitor: Monitor,
        lessons: list[Lessons | None],
        near: Vector | None,
    ) -> None:
        self._lessons, self._near = lessons, near
        self.loop = Loop(problem, method, monitor)

    def run(self, *, verify: bool = False) -> Outcome:
        """Returns however the search ends, even by Ctrl-C."""
        try:
            outcome = self._search()
        except Stop as stop:
            outcome = self._cut_short(stop.status, stop.message)
        except KeyboardInterrupt:
            outcome = self._cut_short(Status.interrupted, INTERRUPTED)
        if outcome.status not in (Status.infeasible, Status.unbounded):
            outcome = replace(outcome, bound=min(self.loop.bound, outcome.objective))
        if verify and outcome.point is not None:
            outcome = prove(self.loop.problem, outcome)
        return outcome

    def _search(self) -> Outcome:
        loop = self.loop
        if contradiction := loop.problem.program.contradiction:
            return Outcome(Status.infeasible, contradiction)
        loop.learn(self._lessons, self._near)
        outcome = self._optimise()
        verdict = MESSAGES.get(outcome.status) or diagnose(self.loop)
        if isinstance(verdict, Problem):
            self.loop = Loop(verdict, loop.method, loop.monitor)
            return self._search()
        return replace(outcome, message=verdict)

    def _optimise(self, emphases_left: int = MOST_EMPHASES) -> Outcome:
        loop, problem = self.loop, self.loop.problem
        try:
            outcome = optimise(loop)
            if outcome.point is not None:
                gate.require_feasible(problem.program, outcome.point)
            return outcome
        except gate.Breach as breach:
            if not emphases_left:
                raise
            program = gate.emphasised(problem.program, breach.found)
        self.loop = Loop(replace(problem, program=program), loop.method, loop.monitor)
        self.loop.learn([loop.lessons(i, []) for i in range(len(problem.limits))], None)
        if loop.incumbent.point is not None:
            self.loop.incumbent.offer(loop.incumbent.point, loop.incumbent.checks)
        return self._optimise(emphases_left - 1)

    def _cut_short(self, status: Status, message: str) -> Outcome:
        """The outcome with the best feasible point. A second Ctrl-C skips the look."""
        loop = self.loop
        with suppress(KeyboardInterrupt):
            loop.incumbent.last_look(loop.iterates, loop.problem.program.known_start)
        return replace(Outcome.of_incumbent(status, loop, None), message=message)
