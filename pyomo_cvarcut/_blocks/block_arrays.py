"""One block as arrays over a model's variables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from scipy import sparse

from pyomo_cvarcut._arrays import Affine, dense_rows, widened
from pyomo_cvarcut._blocks.arguments.definition import Snapshot
from pyomo_cvarcut._blocks.arguments.universe import refuse_deleted
from pyomo_cvarcut._blocks.state import BlockState
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.body import is_body
from pyomo_cvarcut._expressions.convex.rewriter import Auxiliary
from pyomo_cvarcut._expressions.linear import Columns
from pyomo_cvarcut._expressions.summands import Terms
from pyomo_cvarcut._risk.function import RiskFunction
from pyomo_cvarcut._risk.limit import Limit, LinearForm
from pyomo_cvarcut._risk.survey import Survey, has_recourse, survey_of

#: For an expression, a side and a name: linear terms that can stand for it. They may
#: lie above it if the side is 1, and below it if that is -1.
ReadSide = Callable[[Any, int, str], Terms]


@dataclass(frozen=True, eq=False)
class BlockArrays:
    """Its positions, and the two rows of its cap and its shift."""

    state: BlockState
    snapshot: Snapshot
    positions: Affine
    sides: Affine
    #: The block's limit, its body, or a root of that.
    cap: Any

    @classmethod
    def read(
        cls, state: BlockState, columns: Columns, cap: Any, read_side: ReadSide
    ) -> "BlockArrays":
        """At the current values of Params and fixed variables."""
        definition, names = state.current(), ["limit", "offset"]
        try:
            snapshot = definition.snapshot()
            rows = read_positions(state, snapshot)
            side, sides = definition.direction, [cap, definition.shift]
            for place in snapshot.curved:
                term, name = definition.terms[place], definition.scenario_name(place)
                rows.append(read_side(term, int(definition.sign) * side, name))
            limit, shift = map(read_side, sides, (-1, side), names)
            if definition.shift_as_position:
                rows, shift = [*rows, shift.times(definition.sign)], Terms()
            positions = columns.assemble(rows, lambda i: "A position")
            of_sides = columns.assemble([limit, shift], names.__getitem__)
        except InputError as error:
            raise InputError(f"{state.kind} {state.name}: {error}") from None
        return cls(state, snapshot, positions, of_sides, cap)

    def capped_by(self, term: Any, columns: Columns) -> "BlockArrays":
        """With the block's body in place of the cap, or that body's root."""
        if term is self.cap:
            return self
        (matrix, constants), snapshot = self.sides, self.snapshot
        cap = columns.assemble([Terms([term], [1.0], 0.0)], lambda i: term.name).matrix
        rows = sparse.vstack([cap, widened(matrix[1:], cap.shape[1])], "csr")
        if term is not self.state.body:
            snapshot = self.state.definition.root_of(snapshot)
        sides = Affine(rows, constants * [0.0, 1.0])
        return BlockArrays(self.state, snapshot, self.positions, sides, term)

    @property
    def is_root(self) -> bool:
        """Whether it stands for a root of the block's risk."""
        return type(self.cap) is Auxiliary

    @property
    def is_term(self) -> bool:
        """Whether the cap is the block's body, or its root."""
        return self.cap is self.state.body or self.is_root

    @cached_property
    def risk(self) -> RiskFunction:
        return self.state.definition.for_solving(self.snapshot.risk)

    @cached_property
    def survey(self) -> Survey:
        return survey_of(self.risk)

    def limit(self, width: int, tolerance: float) -> Limit:
        """Over so many columns, in the user's units."""
        risk, sides = self.risk, dense_rows(self.sides.matrix, width)
        cap, shift = map(LinearForm, sides, self.sides.constants.tolist())
        is_matrix = self.state.definition.table is not None
        recourse = not is_matrix and has_recourse(self.snapshot.losses.source)
        return Limit(
            kind=self.state.kind,
            name=self.cap.name if self.is_term else self.state.name,
            risk=risk,
            survey=self.survey,
            mapping=widened(self.positions.matrix, width),
            base=self.positions.constants,
            cap=cap,
            shift=shift,
            tolerance=tolerance,
            has_recourse=recourse,
            explicit=recourse and risk.has_hinges,
            given_unit=0.0,
        )


def read_positions(state: BlockState, snapshot: Snapshot) -> list[Terms]:
    """The terms of the block's own. It refuses variables that cannot be there."""
    count = len(snapshot.positions) - len(state.definition.shift_as_position)
    count -= len(snapshot.curved)
    rows = Columns.linear(snapshot.positions[:count], lambda i: "A position")
    variables = [variable for row in rows for variable in row.variables]
    refuse_deleted(variables, state.block)
    for body in filter(is_body, variables):
        raise InputError(
            f"{body.name} is not linear, so it cannot be part of a position or of a "
            "scenario's expression. It can be part of the offset."
        )
    return rows
