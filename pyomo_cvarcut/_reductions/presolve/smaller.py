"""A smaller problem that stands for one, and the way back from its result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._problem.restriction import Restriction
from pyomo_cvarcut._reductions.presolve.forms import CVaRForm
from pyomo_cvarcut._reductions.presolve.row_limits import RowLimit
from pyomo_cvarcut._reductions.presolve.tableau import Step, Tableau
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import Limit, LimitCheck, LinearForm


class SmallerProblem:
    """``limits`` has an entry for each written one, and then those that were found.

    An entry is None for a limit that stays as it is.
    """

    def __init__(
        self,
        written: Problem,
        tableau: Tableau,
        steps: Sequence[Step],
        forms: Sequence[CVaRForm],
        limits: Sequence[RowLimit | None],
    ) -> None:
        self._written, self._steps, self._forms = written, steps, forms
        self._limits, self._height = limits, len(tableau.constants)
        program = written.program
        is_needed = tableau.has_side | ~tableau.is_linear
        self._rows = np.flatnonzero(is_needed[: len(program.row_upper)])
        own = (e.limit if e else written.limits[i] for i, e in enumerate(limits))
        self._columns = Restriction(~tableau.is_removed, np.zeros(program.width))
        wide = Problem(self._program(tableau), tuple(own))
        self.problem = self._columns.with_fewer_columns(wide)

    def warm_start(self, start: WarmStart) -> WarmStart:
        """What is known of the written problem, as far as it holds for this one."""
        known = [None if e else start.limits[i] for i, e in enumerate(self._limits)]
        if (z := start.point) is not None:
            z = self._with_totals(z)[self._columns.free]
        return WarmStart(known, z)

    def point(self, reduced: Vector) -> Vector:
        """Of the written problem."""
        z = self._columns.expanded(reduced)
        for step in reversed(self._steps):
            step.restore_point(z)
        return z

    def restored(self, answer: Answer) -> Answer:
        """For the written problem. Its point may break a bound that was left out."""
        own = list(enumerate(self._limits[: len(self._written.limits)]))
        program = self._written.program
        duals = None if program.integer.any() else answer.duals
        restored = replace(
            answer,
            problem=self._written,
            duals=duals and self._duals(duals, 1.0),
            refutation=answer.refutation and self._duals(answer.refutation, 0.0),
            cuts=[[self._cut(i, cut) for cut in answer.cuts[i]] for i, _ in own],
            starts=[None if each else answer.starts[i] for i, each in own],
        )
        if answer.point is None:
            return restored
        z = self.point(answer.point)
        limits = tuple(self._judged(i, answer.checks[i]) for i, _ in own)
        pairs = zip(limits, answer.checks, strict=False)
        return replace(
            restored,
            problem=Problem(program, limits),
            point=z,
            objective=program.objective(z),
            checks=[limit.check_again(z, check) for limit, check in pairs],
        )

    def _program(self, tableau: Tableau) -> Program:
        """Still over all columns."""
        program, divisor = self._written.program, self._written.program.denominator
        goal = len(program.row_upper) + np.arange(2)
        cost, form = map(
            LinearForm, tableau.matrix[goal].toarray(), tableau.constants[goal]
        )
        return replace(
            program,
            cost=cost.coefficients,
            constant=cost.constant,
            denominator=divisor and replace(divisor, form=form),
            matrix=tableau.matrix,
            row_lower=tableau.row_lower - tableau.constants,
            row_upper=tableau.row_upper - tableau.constants,
            lower=tableau.lower,
            upper=tableau.upper,
            column_labels=[],
            start=self._with_totals(program.start),
        ).with_only_rows(self._rows)

    def _with_totals(self, z: Vector) -> Vector:
        moved = z.copy()
        for form in self._forms:
            moved[form.total] = form.total_at(z)
        return moved

    def _judged(self, place: int, check: LimitCheck) -> Limit:
        """The written limit, whose scale counts terms that cancel in definitions."""
        limit = self._written.limits[place]
        if (rewritten := self._limits[place]) is None:
            return limit
        gross = rewritten.limit.survey.gross(check.positions)
        return replace(limit, survey=limit.survey._replace(offset_size=gross))

    def _cut(self, place: int, cut: Cut) -> Cut:
        """Over the positions of the written limit."""
        if (rewritten := self._limits[place]) is None:
            return cut
        return self._written.limits[place].risk.remade(cut, rewritten.limit.risk)

    def _duals(self, duals: Duals, of_objective: float) -> Duals:
        """For an objective with this weight."""
        program, multipliers = self._written.program, np.zeros(self._height)
        z = self.point(duals.point)
        count = len(program.row_upper)
        multipliers[self._rows] = duals.rows
        multipliers[count] = -of_objective
        if program.denominator is not None and of_objective:
            multipliers[count + 1] = program.objective(z)
            multipliers[count : count + 2] /= program.denominator.form.at(z)
        for each, pairs in zip(self._limits, duals.cuts, strict=True):
            if each is not None:
                each.add_multipliers(pairs, multipliers)
        for step in reversed(self._steps):
            step.restore_multipliers(multipliers)
        cuts = [
            [(rate, cut and self._cut(i, cut)) for rate, cut in pairs]
            for i, pairs in enumerate(duals.cuts[: len(self._written.limits)])
        ]
        # They belong to no basis of the written problem.
        return replace(
            duals, point=z, rows=multipliers[:count], cuts=cuts, are_interior=True
        )
