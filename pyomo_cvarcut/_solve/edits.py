"""Notices edits of a model or of its scenarios, such as a callback makes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._blocks.body_uses import bodies_in
from pyomo_cvarcut._blocks.guard import Guard
from pyomo_cvarcut._expressions.components import active_constraints, is_users
from pyomo_cvarcut._expressions.trees import is_matrix_row, outline
from pyomo_cvarcut._solve.reading.translation import Translation


class EditWatch:
    """A glance after each round sees most edits. A close look at the end sees all."""

    def __init__(self, translation: Translation) -> None:
        model, arrays = translation.model, translation.arrays
        self._model, self._variables = model, arrays.variables
        self._takes_curves = translation.takes_curves
        self._definitions = [(e.state, e.state.definition) for e in arrays.blocks]
        sources = dict.fromkeys(each.snapshot.risk.source for each in arrays.blocks)
        # A lazy source checks its own reads.
        self._sources = [source for source in sources if not source.lazy]
        #: Whether no edit escapes a glance together with a read of the scenarios.
        self.sees_all = model.parent_block() is None and self._sources == list(sources)
        self.sees_all &= not any(map(is_matrix_row, translation.program.row_labels))
        self._stamp, self._products = list(self._stamps()), self._probe()
        self._contents, self._outlines = _contents(translation), _outlines(translation)

    def glance(self) -> bool:
        """Whether the model has changed. It is read only if a part was replaced."""
        if self._has_new_scenarios():
            return True
        stamp = list(self._stamps())
        if len(stamp) == len(self._stamp) and all(map(_is_same, stamp, self._stamp)):
            return False
        self._stamp = stamp
        return self._says_something_else()

    def look_closely(self) -> bool:
        """Whether the model or its data has. This reads both."""
        return self.are_scenarios_edited() or self._says_something_else()

    def are_scenarios_edited(self) -> bool:
        """This reads all that are in memory."""
        is_followed = any(
            state.current() is not was for state, was in self._definitions
        )
        return is_followed or not all(
            map(np.array_equal, self._products, self._probe())
        )

    def _has_new_scenarios(self) -> bool:
        return any(state.definition is not was for state, was in self._definitions)

    def _says_something_else(self) -> bool:
        now = Translation(self._model, 0.0, takes_curves=self._takes_curves)
        contents = _contents(now)
        return not (
            _outlines(now) == self._outlines
            and len(contents) == len(self._contents)
            and all(map(np.array_equal, contents, self._contents))
        )

    def _stamps(self) -> Iterator[Any]:
        """Objects that an edit replaces. Getting them walks no expression."""
        model = self._model
        for row in active_constraints(model):
            yield row if is_matrix_row(row) or isinstance(row, Guard) else row.expr
        for part in model.component_data_objects(pyo.Objective, active=True):
            yield from (part.expr, part.sense)
        yield from model.component_data_objects(pyo.SOSConstraint, active=True)
        yield from (part.expr for part in model.component_data_objects(pyo.Expression))
        for param in model.component_objects(pyo.Param):
            if param.mutable:
                yield from param.extract_values_sparse().values()
        for variable in (*self._variables, *bodies_in(model)):
            yield from (variable.fixed, variable.domain, variable.lb, variable.ub)
        for variable in model.component_data_objects(pyo.Var):
            if variable.fixed:
                yield from (variable, variable.value)

    def _probe(self) -> list[Vector]:
        return [
            source.product(2 + np.cos(np.arange(source.shape[1])))
            for source in self._sources
        ]


def _is_same(one: Any, other: Any) -> bool:
    return one is other or (type(one) is type(other) is float and one == other)


def _outlines(translation: Translation) -> list[Any]:
    arrays = translation.arrays
    constraints = [*(part.component for part in arrays.constraints), *arrays.general]
    parts = [*filter(is_users, constraints), *arrays.rewritten.values()]
    parts += [arrays.objective] * (arrays.goal.row is None)
    return list(map(outline, {id(part): part for part in parts}.values()))


def _contents(translation: Translation) -> list[Any]:
    arrays, program = translation.arrays, translation.program
    parts = [*arrays.variables, *program.row_labels, *arrays.general]
    contents: list[Any] = [
        list(map(id, filter(is_users, parts))),
        program.contradiction,
    ]
    contents += [arrays.sense, program.cost, program.constant, program.integer]
    contents += [program.lower, program.upper, program.row_lower, program.row_upper]
    matrices = [each for each in (program.matrix, program.hessian) if each is not None]
    for each in arrays.blocks:
        contents += [id(each.state), each.snapshot.key]
        contents += [each.positions.constants, each.sides.constants]
        matrices += [each.positions.matrix, each.sides.matrix]
    for matrix in matrices:
        contents += [matrix.data, matrix.indices, matrix.indptr]
    return contents
