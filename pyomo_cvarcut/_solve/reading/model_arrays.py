"""Reads the active parts of a Pyomo model, in the user's units."""

from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_cvarcut._blocks.base import active_states, refuse_departed
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._blocks.body_uses import bodies_in, check_body_uses
from pyomo_cvarcut._blocks.guard import Guard
from pyomo_cvarcut._blocks.state import BlockState
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.body import has_body, is_body
from pyomo_cvarcut._expressions.components import (
    active_constraints,
    check_model,
    has_valid_value,
    refuse_kernel_variables,
    sides_of,
    variables_outside,
)
from pyomo_cvarcut._expressions.convex.parts import (
    Part,
    PartReader,
    refuse_missing_values,
)
from pyomo_cvarcut._expressions.convex.rewriter import Auxiliary, Row
from pyomo_cvarcut._expressions.linear import Columns
from pyomo_cvarcut._expressions.quadratic import Expansion, multiplied_out
from pyomo_cvarcut._expressions.summands import Terms
from pyomo_cvarcut._expressions.sums import Sum
from pyomo_cvarcut._expressions.trees import variables_in
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._problem.curves import CURVES


class ModelArrays:
    """Fixed variables and Params count as constants. ``keeps_abs`` is the reader's.

    Its rows and columns are final once ``capability.py`` has seen its parts.
    """

    def __init__(self, model: Any, keeps_abs: bool = False) -> None:
        check_model(model)
        self._model, self._reader = model, PartReader(keeps_abs)
        self.columns, self._shared_sums = Columns(), self._reader.reader.shared_sums
        self.variables = self.columns.variables
        #: The limits and offsets, and the constraints that are not linear as written.
        self.sides: list[Part] = []
        self.constraints: list[Part] = []
        self._plain_rows: list[Row] = []
        #: Each once. ``blocks`` has one for each limit, and for each body in use.
        self.each_block = list(map(self._read_block, active_states(model)))
        #: Those of reformulated blocks, which are ordinary variables to the solver.
        self.plain_bodies = [body for body in bodies_in(model) if not is_body(body)]
        check_body_uses(model, self.plain_bodies)
        self._read_constraints()
        self._read_objective()
        self.parts = [*self.sides, *self.constraints, self.goal]
        self._read_bodies()
        self.has_dropped_abs = self._reader.reader.has_dropped_abs
        self.has_rewritten_sides = any(part.is_rewritten for part in self.sides)

    def _read_block(self, state: BlockState) -> BlockArrays:
        """Under its limit, or under its body if it has none."""
        cap = state.caps[0]

        def read_side(expression: Any, side: int, name: str) -> Terms:
            if name == "limit" and cap is state.body:
                return Sum.of_variable(cap)
            self.sides.append(part := self._reader.side(expression, side, name))
            assert part.row is not None
            return part.row.total

        return BlockArrays.read(state, self.columns, cap, read_side)

    def _read_constraints(self) -> None:
        # The blocks' own rows say nothing that their limits do not.
        own = {id(row) for each in self.each_block for row in each.state.own_cuts()}
        has_bodies = any(each.state.body is not None for each in self.each_block)
        for constraint in active_constraints(self._model):
            if id(constraint) in own or type(constraint) is Guard:
                continue
            lower, found, upper = self._shared_sums.of_constraint(constraint)
            total = Sum(found.variables, found.coefficients, found.constant)
            if found.others or (has_bodies and has_body(found.variables)):
                part = self._reader.constraint(constraint, *sides_of(constraint), found)
                if part.is_rewritten or not (part.row and part.row.total.is_linear):
                    self.constraints.append(part)
                    continue
                total = part.row.total
            row = Row(constraint, total, lower, upper, found.fixed_size)
            self._plain_rows.append(row)

    def _read_objective(self) -> None:
        objectives = [*self._model.component_data_objects(pyo.Objective, active=True)]
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise InputError(f"The model has several active objectives: {names}.")
        self.objective = objectives[0] if objectives else None
        self.sense = float(objectives[0].sense) if objectives else 1.0
        expression = objectives[0].expr if objectives else 0.0
        self.goal = self._reader.objective(self.objective, expression)

    def _read_bodies(self) -> None:
        """A body or its root, if used, caps its block's risk. So does any limit."""
        blocks = self.each_block
        needs = [each for part in self.parts for each in part.needs]
        used = {id(body): body for body in filter(is_body, needs)}
        auxiliaries = (each for each in needs if type(each) is Auxiliary)
        roots = {id(e.root_of): e for e in auxiliaries if e.root_of is not None}
        states = [entry.state for entry in blocks if entry.state.body is not None]
        self._own_bodies = own = {id(state.body): state.body for state in states}
        used |= {key: body for key, body in own.items() if body.has_ub()}
        in_use = used | {key: root.root_of for key, root in roots.items()}
        for key, body in (in_use | own).items():
            body.check(is_block_active=key in own)
        #: The blocks with a body that nothing uses.
        self.idle_bodies = [state for state in states if id(state.body) not in in_use]
        #: By the name of the body, which its limit has too.
        self.body_columns: dict[str, int] = {}
        #: By the name of a limit: a body's column, which is this power of its risk.
        self.bodies_of_limits: dict[str, tuple[int, float]] = {}
        self.blocks = []
        for entry in blocks:
            key = id(body := entry.state.body)
            for term in (found[key] for found in (used, roots) if key in found):
                self.blocks.append(entry.capped_by(term, self.columns))
                self.body_columns[body.name] = column = self.columns.number(body)
                power = 1.0 if term is body else body.order
                self.bodies_of_limits[term.name] = column, power
        self.blocks += [entry for entry in blocks if not entry.is_term]

    @cached_property
    def rows(self) -> tuple[list[Row], list[Row]]:
        """The linear ones and the curved ones. Not all are the user's constraints."""
        needs = {id(each): each for part in self.parts for each in part.needs}
        rows = [part.row for part in self.constraints if part.row is not None]
        rows += [row for e in needs.values() if not is_body(e) for row in e.rows]
        added = [row.as_written() for row in rows if row.total.is_linear]
        added += self._shared_sums.rows
        return self._plain_rows + added, [e for e in rows if not e.total.is_linear]

    @cached_property
    def general(self) -> list[Any]:
        """The general nonlinear constraints, and the SOS. No row stands for them."""
        sets = self._model.component_data_objects(pyo.SOSConstraint, active=True)
        return [*sets, *(e.component for e in self.constraints if e.row is None)]

    @cached_property
    def rewritten(self) -> dict[int, Any]:
        """By id, the constraints, objective and sides of blocks that were."""
        components = (part.component for part in self.parts if part.is_rewritten)
        return {id(component): component for component in components}

    @cached_property
    def objective_rows(self) -> Expansion:
        """Two: the objective, even if it is general nonlinear, and its denominator."""
        row, ratio = self.goal.row or self.goal.written, self.goal.ratio
        sums = [row.total if row else Sum(), ratio.denominator if ratio else Sum()]
        return multiplied_out(sums, self.columns, lambda i: "The objective")

    @cached_property
    def curved_rows(self) -> Expansion:
        return self.multiplied_out(self.rows[1])

    @cached_property
    def smooth_terms(self) -> ConvexTerms | None:
        """The atoms of the objective, and of the curved rows by their places."""
        rows = [*enumerate(self.rows[1]), (OBJECTIVE, self.goal.row)]
        found = [(i, *each) for i, row in rows if row for each in row.total.atoms]
        if not found:
            return None
        owners, weights, atoms = zip(*found, strict=True)
        sums = [atom.argument for atom in atoms]
        sums += [atom.divisor or Sum(constant=1.0) for atom in atoms]
        inputs = self.columns.assemble(sums, lambda i: "A function's argument")
        kinds = np.array([CURVES.index(atom.curve) for atom in atoms])
        exponents = np.array([atom.exponent for atom in atoms], float)
        numbers = exponents, np.array(weights, float)
        return ConvexTerms(kinds, *numbers, np.array(owners), *inputs)

    def multiplied_out(self, rows: list[Row]) -> Expansion:
        sums = [row.total for row in rows]
        return multiplied_out(
            sums, self.columns, lambda i: f"The constraint {rows[i].label}"
        )

    def number_other_variables(self) -> None:
        """Those in general parts, and those with no effect that lack a valid value."""
        model, columns = self._model, self.columns
        for body in filter(is_body, self.variables):
            body.check(is_block_active=id(body) in self._own_bodies)
        for part in [*self.general, *[self.objective] * (self.goal.row is None)]:
            refuse_missing_values(part, part)
            columns.number_all([each for each in variables_in(part) if not each.fixed])
        refuse_departed(model, columns.__contains__)
        refuse_kernel_variables(self.variables)
        #: Any later columns have no effect, and only get a valid value.
        self.width_in_effect = len(columns)
        #: A variable that is in use, and is fixed at a value that it cannot take.
        self.misfit: Any = None
        outside = variables_outside(model, columns)
        unfit = {id(each) for each in outside if not has_valid_value(each)}
        parts = self.parts_in_use() if unfit else []
        for variable in (v for part in parts for v in variables_in(part)):
            if id(variable) in unfit and not variable.fixed:
                columns.number(variable)
            elif id(variable) in unfit and variable.value is not None:
                self.misfit = variable
        self.has_placeholder = not self.variables
        if self.has_placeholder:  # Solvers will not judge the rows of an empty model.
            placeholder = pyo.Var(bounds=(0, 0))
            placeholder.construct()
            columns.number(placeholder)
        #: By column.
        self.auxiliaries = {
            j: each for j, each in enumerate(self.variables) if type(each) is Auxiliary
        }

    def parts_in_use(self) -> list[Any]:
        """The constraints, the objective and the expressions of the blocks."""
        labels = (row.label for rows in self.rows for row in rows)
        parts = [*labels, *self.general, self.objective]
        for arrays in self.blocks:
            definition = arrays.state.definition
            parts += [*definition.terms, definition.limit, definition.shift]
        return parts
