"""Between the user's model and its problem, in both directions. Nothing is scaled."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._expressions.components import is_users
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._proof.rounding import Definitions
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._solve.reading import capability, exact
from pyomo_cvarcut._solve.reading.assembly import program_of
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays
from pyomo_cvarcut._solve.reading.scale_hints import infer_units
from pyomo_cvarcut._threads import paused_gc


class Translation:
    """A model, and the problem that stands for it. The model is only read.

    ``for_highs`` says which solver ``capability.py`` fits it to. ``keeps_abs`` is as
    for ``Reader``.
    """

    def __init__(
        self,
        model: Any,
        tolerance: float,
        for_highs: bool = True,
        keeps_abs: bool = False,
    ) -> None:
        self.model, self.tolerance, self.for_highs = model, tolerance, for_highs
        with paused_gc():
            self.arrays = arrays = ModelArrays(model, keeps_abs)
            self.suits_default_solver = for_highs or capability.suits_default_solver(
                arrays
            )
            if for_highs:
                capability.refuse_general_parts(arrays)
            else:
                capability.leave_curved_parts_as_written(arrays)
            self.program = program_of(arrays)
        self.states = [entry.state for entry in arrays.blocks]

    @cached_property
    def problem(self) -> Problem:
        """Only this looks at the scenarios."""
        # Where an offset or a limit was rewritten, half is kept for its rounding.
        tolerance = self.tolerance * (0.5 if self.arrays.has_rewritten_sides else 1.0)
        limits = (e.limit(self.program.width, tolerance) for e in self.arrays.blocks)
        return Problem(self.program, tuple(limits))

    @cached_property
    def guess(self) -> Scales:
        """The units to start in."""
        return Scales(infer_units(self.arrays, self.program, not self.for_highs))

    @cached_property
    def definitions(self) -> Definitions:
        arrays = self.arrays
        columns = {id(each): j for j, each in arrays.auxiliaries.items()}
        labels = self.program.row_labels if columns else []
        pairs = [(i, columns[id(e)]) for i, e in enumerate(labels) if id(e) in columns]
        rows, held_up = np.array(pairs, np.intp).reshape(-1, 2).T
        fixed_sizes = np.array([row.fixed_size for row in arrays.rows[0]])
        terms = (entry.cap for entry in arrays.blocks if entry.is_term)
        bodies = {term.name: arrays.columns.number(term) for term in terms}
        return Definitions(rows, held_up, bodies, fixed_sizes)

    def read_again(self, *, keeps_abs: bool = False) -> "Translation":
        """Of the model as it is now."""
        return Translation(self.model, self.tolerance, self.for_highs, keeps_abs)

    def with_independent_rows(self) -> Problem:
        """The problem, with nothing in it that was inferred from other parts of it."""
        lower = self.program.lower.copy()
        lower[list(self.arrays.auxiliaries)] = -np.inf
        return replace(self.problem, program=replace(self.program, lower=lower))

    def objective(self, minimised: float) -> float:
        """An objective value in the user's sense."""
        ratio = self.arrays.goal.ratio
        return self.rate(minimised + (ratio.constant if ratio else 0.0))

    def rate(self, of_minimised: float) -> float:
        """A change of the objective in the user's sense."""
        return float(self.arrays.sense * of_minimised + 0.0)

    def known_objective(self, minimised: float) -> float | None:
        """None for the infinity that stands for no point, or for no bound."""
        return self.objective(minimised) if np.isfinite(minimised) else None

    def values(self, z: Vector) -> list[tuple[Any, float]]:
        """The user's variables, each with its entry."""
        arrays = self.arrays
        pairs = zip(arrays.variables, (z + 0.0).tolist(), strict=True)
        if arrays.auxiliaries:
            return [pair for j, pair in enumerate(pairs) if j not in arrays.auxiliaries]
        return [] if arrays.has_placeholder else list(pairs)

    def duals(self, duals: Duals) -> list[tuple[Any, float]]:
        """d objective / d right-hand side, for the user's constraints that have one."""
        rows = duals.rows / self.program.row_units
        rows /= exact.row_divisors(self.arrays, duals.point)
        pairs = zip(
            [*self.program.row_labels, *self.arrays.general],
            (self.arrays.sense * np.append(rows, duals.nonlinear) + 0.0).tolist(),
            strict=True,
        )
        return [
            (constraint, dual)
            for constraint, dual in pairs
            if is_users(constraint) and not np.isnan(dual)
        ]


def assign(values: list[tuple[Any, float]]) -> None:
    """Give the variables their values."""
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
