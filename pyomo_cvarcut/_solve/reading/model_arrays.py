"""Reads a Pyomo model into arrays, in the user's units."""

from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Mask,
    Sparse,
    dense_rows,
    largest_entries,
    widened,
)
from pyomo_cvarcut._blocks.base import active_states, refuse_departed
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._blocks.body_uses import bodies_in, check_body_uses
from pyomo_cvarcut._blocks.guard import Guard
from pyomo_cvarcut._blocks.state import BlockState
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.body import is_body
from pyomo_cvarcut._expressions.components import (
    active_constraints,
    as_bounds,
    check_model,
    has_valid_value,
    refuse_kernel_variables,
    sides_of,
    summands_of,
    variables_outside,
)
from pyomo_cvarcut._expressions.convex.parts import ConvexParts, Goal, has_body
from pyomo_cvarcut._expressions.convex.reading import shows_a_function
from pyomo_cvarcut._expressions.curved_rows import (
    CurvedRow,
    read_quadratic,
    terms_of,
)
from pyomo_cvarcut._expressions.linear import (
    Affine,
    Columns,
    Terms,
    linear_summands,
)
from pyomo_cvarcut._expressions.products import (
    Quadratic,
    long_quadratic,
    quadratic_terms,
)
from pyomo_cvarcut._expressions.summands import Summands, bounds_of
from pyomo_cvarcut._expressions.trees import variables_in

#: A bound that allows a variable this much means "no bound", as in HiGHS.
INFINITE = 1e20


class ModelArrays:
    """The active parts of a model. Fixed variables and Params count as constants.

    With ``takes_curves``, all that is not linear goes into arrays too, or is refused.
    Without, most of that is left for the solver to read. ``keeps_abs`` is as for
    ``Reader``.
    """

    def __init__(
        self, model: Any, takes_curves: bool = False, keeps_abs: bool = False
    ) -> None:
        check_model(model)
        self.takes_curves, self.columns = takes_curves, Columns()
        self.variables = self.columns.variables
        self.parts = ConvexParts(self.columns, takes_curves, keeps_abs)
        #: Constraints that only the solver can read: nonlinear ones and SOS.
        self.opaque = list(model.component_data_objects(pyo.SOSConstraint, active=True))
        self.matrix: Sparse
        #: Empty without ``takes_curves``.
        self.curved_rows: list[CurvedRow] = []
        #: Each once. ``blocks`` has one for each limit, and for each body in use.
        self.each_block = self.blocks = list(
            map(self._read_block, active_states(model))
        )
        #: Those of reformulated blocks, which are ordinary variables to the solver.
        self.plain_bodies = [body for body in bodies_in(model) if not is_body(body)]
        check_body_uses(model, self.plain_bodies)
        linear_rows = self._read_constraints(model)
        linear = self._assemble(linear_rows)
        self._read_objective(model)
        self._read_bodies()
        self._read_rewritten_rows(linear_rows, linear)
        #: A variable that is in use, and is fixed at a value that it cannot take.
        self.misfit: Any = None
        refuse_departed(model, self.columns.__contains__)
        self._add_unnumbered_variables(model)
        self.has_placeholder = not self.variables
        if self.has_placeholder:  # Solvers will not judge the rows of an empty model.
            placeholder = pyo.Var(bounds=(0, 0))
            placeholder.construct()
            self.columns.number(placeholder)
        self._read_variables()

        width = len(self.variables)
        self.matrix = widened(self.matrix, width)
        self.cost = dense_rows(self.objective_rows.matrix, width)[0]
        self.hessian = self._hessian(width)
        #: By column.
        self.auxiliaries = {
            self.columns.numbers[id(each)]: each
            for each in self.parts.rewriting.auxiliaries.values()
            if each in self.columns
        }

    @property
    def contradiction(self) -> str:
        """Why no point is feasible, if a fixed variable shows that already."""
        if (variable := self.misfit) is None:
            return ""
        return (
            f"{variable.name} is fixed at {variable.value:g}, outside its "
            f"bounds {variable.bounds} or its domain {variable.domain}."
        )

    @cached_property
    def quadratic_rows(self) -> tuple[list[CurvedRow], Affine] | None:
        """The opaque constraints and their linear parts, if all are quadratic."""
        rows = []
        for constraint in self.opaque:
            known = self._long_quadratics.get(id(constraint))
            if (row := read_quadratic(constraint, self.columns, known)) is None:
                return None
            rows.append(row)
        return rows, self._assemble(rows)

    def _read_block(self, state: BlockState) -> BlockArrays:
        """Under its limit, or under its body if it has none."""
        cap = state.caps[0]

        def read_side(expression: Any, side: int, name: str) -> Terms:
            if side < 0 and cap is state.body:
                return Terms([cap], [1.0], 0.0)
            return self.parts.side(expression, side, name)

        return BlockArrays.read(state, self.columns, cap, read_side)

    def _read_constraints(self, model: Any) -> list[CurvedRow]:
        """Returns those that are linear as they stand."""
        # The blocks' own rows say nothing that their limits do not.
        own = {id(row) for each in self.blocks for row in each.state.own_cuts()}
        self._long_quadratics: dict[int, Quadratic] = {}
        has_bodies = any(each.state.body is not None for each in self.blocks)
        linear_rows = []
        for constraint in active_constraints(model):
            if id(constraint) in own or type(constraint) is Guard:
                continue
            lower, found, upper = summands_of(constraint)
            if found.others and self._needs_rewriting(sides_of(constraint)[1]):
                self._rewrite(constraint)
                continue
            terms = self._linear_terms(constraint, found)
            if terms is not None and not (has_bodies and has_body(terms)):
                linear_rows.append(
                    CurvedRow(
                        constraint,
                        terms,
                        lower=lower,
                        upper=upper,
                        fixed_size=found.fixed_size,
                    )
                )
            elif not self._read_quadratic(constraint):
                self._rewrite(constraint)
        return linear_rows

    def _linear_terms(self, constraint: Any, found: Summands) -> Terms | None:
        """A long quadratic is kept for later, so that it is read once."""
        if found.others:
            form = long_quadratic(found, self.columns, constraint.__str__)
            if form is not None and form.weights.any():
                self._long_quadratics[id(constraint)] = form
                return None
        return linear_summands(found, constraint.__str__)

    def _needs_rewriting(self, expression: Any) -> bool:
        """At a glance. If not, it may still turn out to."""
        return self.takes_curves and shows_a_function(expression)

    def _read_quadratic(self, constraint: Any) -> bool:
        """Says whether it was a convex one, that could go into the arrays."""
        known = self._long_quadratics.get(id(constraint))
        row = self.takes_curves and read_quadratic(constraint, self.columns, known)
        if not row or self._has_body(row) or not row.is_convex:
            return False
        self.curved_rows.append(row)
        return True

    def _rewrite(self, constraint: Any) -> None:
        if (row := self.parts.constraint(constraint, *sides_of(constraint))) is None:
            self.opaque.append(constraint)
        else:
            self.curved_rows.append(row)

    def _read_objective(self, model: Any) -> None:
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise InputError(f"The model has several active objectives: {names}.")
        self.objective = objectives[0] if objectives else None
        self.sense = sense = float(objectives[0].sense) if objectives else 1.0
        expression = objectives[0].expr if objectives else 0.0
        row, is_quadratic = CurvedRow(self.objective, Terms((), (), 0.0)), False
        if not self._needs_rewriting(expression):
            (terms, pairs, weights), is_quadratic = quadratic_terms(
                expression, self.columns, lambda: "The objective"
            )
            if not np.isfinite(weights).all():
                raise InputError("The objective holds NaN or infinity.")
            row = CurvedRow(self.objective, terms, pairs, sense * weights)
        is_plain = is_quadratic and not self._has_body(row)
        is_plain = is_plain and (not self.takes_curves or row.is_convex)
        goal = None if is_plain else self.parts.objective(self.objective)
        #: All of it but the linear part is to be minimised.
        self.goal = goal or Goal(row)
        self.is_objective_opaque = not (is_quadratic or goal)
        terms = goal.row.terms.times(sense) if goal else row.terms
        rows = [terms, self.goal.denominator or Terms((), (), 1.0)]
        #: Two rows: the objective's linear part, and its denominator.
        self.objective_rows = self.columns.assemble(rows, lambda i: "The objective")
        self.constant = self.objective_rows.constants[0]

    def _has_body(self, row: CurvedRow) -> bool:
        in_pairs = np.unique(row.pairs).tolist() if len(row.pairs) else []
        return has_body(row.terms) or any(is_body(self.variables[j]) for j in in_pairs)

    def _read_bodies(self) -> None:
        """A body that is used caps its block's risk, and so does any limit."""
        used = {id(body): body for body in self.parts.rewriting.bodies}
        states = [entry.state for entry in self.blocks if entry.state.body is not None]
        own = {id(state.body): state.body for state in states}
        used |= {key: body for key, body in own.items() if body.has_ub()}
        numbered = {id(body): body for body in filter(is_body, self.variables)}
        for key, body in (used | numbered | own).items():
            body.check(is_block_active=key in own)
        #: The blocks with a body that nothing uses.
        self.idle_bodies = [state for state in states if id(state.body) not in used]
        in_use = (entry for entry in self.blocks if id(entry.state.body) in used)
        terms = [entry.capped_by_body(self.columns) for entry in in_use]
        #: By the name of the body, which its limit has too.
        self.body_columns = {e.cap.name: self.columns.number(e.cap) for e in terms}
        self.blocks = terms + [entry for entry in self.blocks if not entry.is_term]

    def _read_rewritten_rows(self, own: list[CurvedRow], linear: Affine) -> None:
        """Those that have turned out linear join the model's own linear rows."""
        self.opaque += self.parts.added_constraints
        rows = [*self.curved_rows, *self.parts.rewriting.rows]
        self.curved_rows = [row for row in rows if not row.is_linear]
        added = [row.as_written() for row in rows if row.is_linear]
        self.matrix, constants = linear
        if added:
            matrix, of_added = self._assemble(added)
            above = widened(self.matrix, matrix.shape[1])
            self.matrix = sparse.vstack([above, matrix], "csr")
            constants = np.append(constants, of_added)
        rows = own + added
        #: What each row of the matrix stands for. Not all are the user's constraints.
        self.constraints = [row.label for row in rows]
        self.fixed_sizes = np.array([row.fixed_size for row in rows])
        largest = largest_entries(self.matrix).clip(1.0)
        bounds = [(row.lower, row.upper) for row in rows]
        lower, upper = as_bounds(bounds, self.constraints, INFINITE * largest)
        self.row_lower, self.row_upper = lower - constants, upper - constants
        #: The linear parts of the curved rows, if there are any.
        self.curved_linear = (
            self._assemble(self.curved_rows) if self.curved_rows else None
        )
        self.terms = terms_of(self.curved_rows, self.goal.row, self.columns)

    def _assemble(self, rows: list[CurvedRow]) -> Affine:
        return self.columns.assemble(
            [row.terms for row in rows], lambda i: f"The constraint {rows[i].label}"
        )

    def _hessian(self, width: int) -> Sparse | None:
        row = self.goal.row
        if not row.weights.any():
            return None
        half = sparse.csr_array((self.sense * row.weights, row.pairs.T), (width, width))
        return sparse.csr_array(half + half.T)

    def _add_unnumbered_variables(self, model: Any) -> None:
        """Those in opaque parts, and those with no effect that lack a valid value."""
        parts: list[Any] = [*self.opaque, *[self.objective] * self.is_objective_opaque]
        for part in parts:
            for variable in variables_in(part):
                if not variable.fixed:
                    self.columns.number(variable)
                elif variable.value is None:
                    raise InputError(
                        f"{part.name} uses a fixed variable that has no value."
                    )
        refuse_kernel_variables(self.variables)
        #: Any later columns have no effect, and only get a valid value.
        self.width_in_effect = len(self.variables)
        unfit = {
            id(variable)
            for variable in variables_outside(model, self.columns)
            if not has_valid_value(variable)
        }
        parts = self.parts_in_use() if unfit else []
        for variable in (v for part in parts for v in variables_in(part)):
            if id(variable) in unfit and not variable.fixed:
                self.columns.number(variable)
            elif id(variable) in unfit and variable.value is not None:
                self.misfit = variable

    def parts_in_use(self) -> list[Any]:
        """The constraints, the objective and the expressions of the blocks."""
        curved = (row.label for row in self.curved_rows)
        parts = [*self.constraints, *curved, *self.opaque, self.objective]
        for arrays in self.blocks:
            definition = arrays.state.definition
            parts += [*definition.terms, definition.limit, definition.shift]
        return parts

    def _read_variables(self) -> None:
        bounds = [bounds_of(variable) for variable in self.variables]
        self.lower, self.upper = as_bounds(bounds, self.variables, INFINITE)
        domains = [id(variable.domain) for variable in self.variables]
        integer = {}
        for key, variable in dict(zip(domains, self.variables, strict=True)).items():
            if not (variable.is_integer() or variable.is_continuous()):
                raise InputError(
                    f"{variable.name} has the domain {variable.domain}; expected "
                    "an interval of real numbers or of integers."
                )
            integer[key] = variable.is_integer()
        self.integer: Mask = np.array([integer[key] for key in domains], bool)
        self.lower[self.integer] = np.ceil(self.lower[self.integer] - 1e-9)
        self.upper[self.integer] = np.floor(self.upper[self.integer] + 1e-9)
