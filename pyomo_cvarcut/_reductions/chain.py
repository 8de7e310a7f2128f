"""What every reduction does, and the chain that applies some in turn."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.monitor import Monitor, PrimalDualBounds, Relay, Round
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.problem import Problem


class Reduction(ABC):
    """It is applied once, and keeps what it needs for the way back."""

    def accepts(self, problem: Problem) -> bool:
        """Whether it has anything to do."""
        return True

    @abstractmethod
    def apply(self, problem: Problem) -> Problem:
        """Another problem, whose answer gives one for this."""

    def invert(self, answer: Answer) -> Answer:
        """For the problem that it was applied to. By default, the same will do."""
        return answer

    def reduced_start(self, start: WarmStart) -> WarmStart:
        return start

    def original_point(self, z: Vector) -> Vector:
        return z


class Chain:
    """``problem`` is what those of the reductions that accept it make of the given."""

    def __init__(self, problem: Problem, reductions: Iterable[Reduction]) -> None:
        self._given = problem
        self.applied: list[Reduction] = []
        for reduction in reductions:
            if reduction.accepts(problem):
                problem = reduction.apply(problem)
                self.applied.append(reduction)
        self.problem = problem

    def reduced_start(self, start: WarmStart) -> WarmStart:
        for reduction in self.applied:
            start = reduction.reduced_start(start)
        return start

    def original_point(self, z: Vector) -> Vector:
        for reduction in reversed(self.applied):
            z = reduction.original_point(z)
        return z

    def invert(self, answer: Answer) -> Answer:
        for reduction in reversed(self.applied):
            answer = reduction.invert(answer)
        # A presolve may have found terms that cancel within the losses.
        pairs = zip(self._given.limits, answer.problem.limits, strict=True)
        limits = (
            own if own.survey is found.survey else replace(own, survey=found.survey)
            for own, found in pairs
        )
        return replace(answer, problem=Problem(self._given.program, tuple(limits)))


class InOriginalUnits(Relay):
    """Shows the rounds of a chain's problem to a monitor of the original."""

    def __init__(self, chain: Chain, shown: Monitor) -> None:
        super().__init__(shown)
        self._chain, self._unit = chain, chain.problem.program.objective_unit
        self._count = sum(not limit.is_constraint for limit in chain.problem.limits)
        self._latest: Vector | None = None

    @property
    def last_point(self) -> Vector | None:
        latest = self._latest
        return None if latest is None else self._chain.original_point(latest)

    def converted(self, bounds: PrimalDualBounds) -> PrimalDualBounds:
        return PrimalDualBounds(self._unit * bounds.primal, self._unit * bounds.dual)

    def report(self, latest: Round) -> None:
        self._latest = latest.point
        # Undoing a presolve takes a pass, so it is left out if nobody looks.
        is_read = self.reads_points
        shown = latest._replace(
            point=self._chain.original_point(latest.point) if is_read else latest.point,
            objective=self._unit * latest.objective,
            checks=latest.checks[: self._count],
            bound=self._unit * latest.bound,
        )
        super().report(shown)
