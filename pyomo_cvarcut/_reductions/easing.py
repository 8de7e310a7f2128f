"""Gives a little room to limits that are out of reach by less than their tolerance."""

from collections.abc import Mapping
from dataclasses import replace

from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._reductions.chain import Reduction


class EasedLimits(Reduction):
    """``easings`` has that room, by the limits' names."""

    def __init__(self, easings: Mapping[str, float]) -> None:
        self._easings = easings

    def accepts(self, problem: Problem) -> bool:
        return bool(self._easings)

    def apply(self, problem: Problem) -> Problem:
        room = self._easings.get
        limits = tuple(replace(e, easing=room(e.name, 0.0)) for e in problem.limits)
        return replace(problem, limits=limits)
