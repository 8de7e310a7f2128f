"""One block as arrays over a model's variables."""

from dataclasses import dataclass
from functools import cached_property

from pyomo_cvarcut._arrays import Vector, dense_rows, scaled_columns
from pyomo_cvarcut._component.definition import Snapshot
from pyomo_cvarcut._component.linear import Affine, Columns
from pyomo_cvarcut._component.state import BlockState
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._risk.function import RiskFunction
from pyomo_cvarcut._risk.limit import Limit, LinearForm
from pyomo_cvarcut._risk.survey import Survey, survey_of


@dataclass(frozen=True, eq=False)
class BlockArrays:
    """Its positions, and the two rows of its cap and its shift."""

    state: BlockState
    snapshot: Snapshot
    positions: Affine
    sides: Affine

    @classmethod
    def read(cls, state: BlockState, columns: Columns) -> "BlockArrays":
        """At the current values of Params and fixed variables."""
        definition = state.current()
        try:
            snapshot = definition.snapshot()
            positions = columns.compile(snapshot.positions, lambda i: "A position")
            sides = columns.compile(
                [definition.limit, definition.shift_of_risk],
                ["limit", "offset"].__getitem__,
            )
        except InputError as error:
            raise InputError(f"{state.kind} {state.name}: {error}") from None
        return cls(state, snapshot, positions, sides)

    @cached_property
    def risk(self) -> RiskFunction:
        return self.state.definition.for_solving(self.snapshot.risk)

    @cached_property
    def survey(self) -> Survey:
        return survey_of(self.risk)

    def limit(self, units: Vector, tolerance: float) -> Limit:
        """The limit over columns that are measured in these units."""
        risk = self.risk
        sides = dense_rows(self.sides.matrix, len(units)) * units
        cap, shift = map(LinearForm, sides, self.sides.constants.tolist())
        # With variables of its own in each scenario, a model gains nothing from cuts.
        has_recourse = self.state.definition.table is None and (
            2 * risk.source.shape[1] >= risk.scenario_count
        )
        return Limit(
            kind=self.state.kind,
            name=self.state.name,
            risk=risk,
            survey=self.survey,
            mapping=scaled_columns(self.positions.matrix, units),
            base=self.positions.constants,
            cap=cap,
            shift=shift,
            tolerance=tolerance,
            explicit=has_recourse and risk.has_hinges,
        )
