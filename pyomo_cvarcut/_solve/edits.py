"""Notices edits of a model or of its scenarios, such as a callback makes."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_cvarcut._arrays import Sparse, Vector, row_of_each_entry
from pyomo_cvarcut._blocks.body_uses import bodies_in
from pyomo_cvarcut._blocks.guard import Guard
from pyomo_cvarcut._expressions.components import active_constraints, is_users
from pyomo_cvarcut._expressions.trees import is_matrix_row, outline
from pyomo_cvarcut._solve.reading.translation import Translation


class EditWatch:
    """A glance after each round sees most edits. A close look at the end sees all."""

    def __init__(self, translation: Translation) -> None:
        model, arrays = translation.model, translation.arrays
        self._translation = translation
        self._definitions = [(e.state, e.state.definition) for e in arrays.blocks]
        sources = dict.fromkeys(each.snapshot.losses.source for each in arrays.blocks)
        # A lazy source checks its own reads.
        self._sources = [source for source in sources if not source.lazy]
        #: Whether no edit escapes a glance together with a read of the scenarios.
        self.sees_all = model.parent_block() is None and self._sources == list(sources)
        self.sees_all &= not any(map(is_matrix_row, translation.program.row_labels))
        self._stamp, self._products = list(self._stamps()), self._probe()
        self._contents = _contents(translation)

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
        return _contents(self._translation.read_again()) != self._contents

    def _stamps(self) -> Iterator[Any]:
        """Objects that an edit replaces. Getting them walks no expression."""
        model, variables = self._translation.model, self._translation.arrays.variables
        for row in active_constraints(model):
            yield row if is_matrix_row(row) or isinstance(row, Guard) else row.expr
        for part in model.component_data_objects(pyo.Objective, active=True):
            yield from (part.expr, part.sense)
        yield from model.component_data_objects(pyo.SOSConstraint, active=True)
        yield from (part.expr for part in model.component_data_objects(pyo.Expression))
        for param in model.component_objects(pyo.Param):
            if param.mutable:
                yield from param.extract_values_sparse().values()
        for variable in (*variables, *bodies_in(model)):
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


def _contents(translation: Translation) -> list[Any]:
    """With its components' identities, and the parts that arrays do not spell out."""
    arrays, program = translation.arrays, translation.program
    constraints = [*(part.component for part in arrays.constraints), *arrays.general]
    curved = [*filter(is_users, constraints), *arrays.rewritten.values()]
    curved += [arrays.objective] * (arrays.goal.row is None)
    parts = [*arrays.variables, *program.row_labels, *arrays.general]
    return [
        digest(translation, program.lower, program.upper),
        program.contradiction,
        list(map(id, filter(is_users, parts))),
        [(id(each.state), each.snapshot.key) for each in arrays.blocks],
        list(map(outline, {id(part): part for part in curved}.values())),
    ]


def digest(translation: Translation, *others: Any) -> bytes:
    """Of the numbers that were read, but for the scenarios, and of some others."""
    arrays, program = translation.arrays, translation.program
    by_column = [program.cost, program.lower, program.upper, program.integer]
    parts: list[Any] = [*others, arrays.sense, program.constant, program.hessian]
    parts += [program.matrix, program.row_lower, program.row_upper]
    for each in arrays.blocks:
        parts += [*each.positions, *each.sides]
    if program.denominator is not None:
        by_column.append(program.denominator.form.coefficients)
        parts.append(program.denominator.form.constant)
    if (terms := program.terms) is not None:
        parts += [terms.matrix, terms.offsets]
        parts += [terms.kinds, terms.exponents, terms.weights]
    parts += [each[: arrays.width_in_effect] for each in by_column]
    total = hashlib.sha256()
    for numbers in (array for part in parts for array in _arrays_of(part)):
        total.update((np.ascontiguousarray(numbers, float) + 0.0).data)
    return total.digest()


def _arrays_of(part: Any) -> tuple[Any, ...]:
    if not isinstance(part, Sparse):
        return (part,)
    part.sum_duplicates()  # A solve may have put its entries in order.
    return part.data, part.indices, row_of_each_entry(part)
