"""What one block says: a risk of some positions, and a limit on it."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.var import VarData

from pyomo_cvarcut._arrays import Vector, uneven_shares
from pyomo_cvarcut._blocks.arguments.function import Formula
from pyomo_cvarcut._blocks.arguments.keywords import MeasureKeywords, ScenarioData
from pyomo_cvarcut._blocks.arguments.params import evaluate, holds_components
from pyomo_cvarcut._blocks.arguments.positions import (
    SPANNED_VAR,
    TERM_WATCHES,
    TERMS,
    WHOLE_VAR,
    Expressions,
)
from pyomo_cvarcut._blocks.arguments.universe import refuse_growth
from pyomo_cvarcut._blocks.arguments.watch import Watch
from pyomo_cvarcut._data.alignment import Pairing, as_index
from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._data.containers.vectors import has_labels
from pyomo_cvarcut._data.storage.meter import current_meter
from pyomo_cvarcut._data.storage.sparse import SparseScenarios
from pyomo_cvarcut._data.storage.with_ones import WithOnes
from pyomo_cvarcut._errors import InputError, is_real, show
from pyomo_cvarcut._expressions.convex.parts import PartReader
from pyomo_cvarcut._expressions.linear import (
    Columns,
    is_indexed,
    is_linear,
    is_pyomo_number,
    linear_terms,
)
from pyomo_cvarcut._expressions.loss_function import SumOfAtoms
from pyomo_cvarcut._expressions.summands import Terms
from pyomo_cvarcut._expressions.trees import outline, variables_by_id
from pyomo_cvarcut._risk.composition import composed
from pyomo_cvarcut._risk.function import Cut, RiskFunction
from pyomo_cvarcut._risk.loss_maps import LargestEvent
from pyomo_cvarcut._risk.power_mean import PowerMean
from pyomo_cvarcut._risk.probabilities import pairing_with, scenario_vector
from pyomo_cvarcut._risk.survey import survey_of


class Snapshot(NamedTuple):
    """A definition at the current values of its Params and fixed variables."""

    risk: RiskFunction
    #: The same without the block's function.
    losses: RiskFunction
    #: The block's own, then any scenarios' expressions that are not linear, and last
    #: any shift.
    positions: list
    #: Where the matrix is made from expressions, a digest of it.
    identity: bytes = b""
    #: For each of those expressions, the first scenario that has it.
    curved: Sequence[int] = ()

    @property
    def key(self) -> bytes:
        """Differs between snapshots whose cuts do not carry over."""
        return self.identity + self.risk.fingerprint


@dataclass(frozen=True, eq=False)
class Definition:
    """``measure(losses) + shift rate * shift <= limit``.

    A block keeps the user's components in here, because assigning one to an attribute
    of the block itself would move it there.
    """

    #: The matrix, or None where each scenario has an expression.
    table: LabelledScenarios | None
    #: The positions, or the scenarios' expressions, and their labels if they have any.
    terms: list
    term_labels: pd.Index | None
    #: 1 for losses and -1 for profits.
    sign: float
    #: None if the block only serves as a term.
    limit: Any
    #: The offset as a loss, if it is the same in all scenarios.
    shift: Any
    measure: MeasureKeywords
    #: The keywords that go with the scenarios as given, Params and all.
    numbers: dict[str, Any]
    #: On the containers that the terms and the other keywords came in.
    watches: dict[str, Watch] = field(default_factory=dict)
    #: The positions that the matrix lacks, by label. They must stay fixed at 0.
    without_column: dict[Any, Any] = field(default_factory=dict)
    #: Variables that were in the positions until they left their Var's set.
    departed: tuple[Any, ...] = ()
    #: For each keyword that came from a dict by index: that, the index and the entry.
    entries: dict[str, tuple[dict, Any, Any]] = field(default_factory=dict)
    formula: Formula | None = None

    def __getstate__(self) -> dict[str, Any]:
        stored: dict[str, Any] = vars(self) | {"entries": {}}
        return {key: item for key, item in stored.items() if key != "constant_risk"}

    @cached_property
    def constant_risk(self) -> RiskFunction | None:
        """That of the plain losses, if nothing in the block can change."""
        is_live = self._live_numbers() or (self.formula and self.formula.is_live)
        return None if self.table is None or is_live else self.plain_risk(self.table)

    @property
    def function(self) -> SumOfAtoms | None:
        """Each use reads it anew, at the current values of its Params."""
        return None if self.formula is None else self.formula.read()

    @property
    def direction(self) -> int:
        """1 if the risk never falls as a loss rises, -1 if it never rises, else 0."""
        return 1 if (function := self.function) is None else function.direction

    @property
    def scenario_labels(self) -> pd.Index | None:
        return self.term_labels if self.table is None else self.table.index

    @property
    def has_shift(self) -> bool:
        return not (isinstance(self.shift, float) and self.shift == 0)

    @property
    def shift_as_position(self) -> list:
        """Along periods or in a function, the shift is one more position, on ones."""
        is_position = self.measure.is_sequential or self.formula is not None
        return [self.sign * self.shift] if is_position and self.has_shift else []

    @property
    def shift_of_risk(self) -> Any:
        """The shift, unless it is a position."""
        return 0.0 if self.shift_as_position else self.shift

    def is_edited(self, name: str) -> bool:
        """Whether the user has edited the container that this keyword came in."""
        return name in self.watches and self.watches[name].is_edited()

    def are_terms_edited(self) -> bool:
        """Raises ``InputError`` if a Var has outgrown expressions written in it."""
        if self.is_edited(TERMS):
            return True
        if (watch := self.watches.get(SPANNED_VAR)) is not None:
            refuse_growth(watch.given, watch.seen)
        return self.is_edited(WHOLE_VAR)

    def without_scenarios(self) -> Iterator[Any]:
        """The variables that must stay fixed at 0, since their risk is not known."""
        yield from variables_by_id(*self.without_column.values()).values()
        if (watch := self.watches.get(SPANNED_VAR)) is not None:
            yield from (v for i, v in watch.given.items() if i not in watch.seen)

    def current_terms(self) -> Any:
        """The container to read them from again."""
        has_grown = self.is_edited(WHOLE_VAR) and not self.is_edited(TERMS)
        return self.watches[WHOLE_VAR if has_grown else TERMS].given

    def current_positions(self) -> tuple[Any, pd.Index | None]:
        """As those of another definition, and what this one's columns stand for."""
        labels = self.term_labels
        if not (self.are_terms_edited() or self.without_column):
            own = {n: w for n, w in self.watches.items() if n in TERM_WATCHES}
            return Expressions(self.terms, labels, own), None
        if labels is None and WHOLE_VAR in self.watches:
            labels = as_index(term.index() for term in self.terms)
        return self.current_terms(), labels

    def position_labels(self, positions: list) -> pd.Index:
        """For a snapshot's positions that are the block's own, or its variables."""
        positions = positions[: len(positions) - len(self.shift_as_position)]
        if self.table is None:
            return pd.Index([e.name for e in positions if isinstance(e, VarData)])
        labels = self.term_labels
        return pd.RangeIndex(len(positions)) if labels is None else labels

    def numbers_digest(self) -> bytes:
        """Changes with a Param in the measure, function, probabilities or offsets."""
        live = [evaluate(given, name) for name, given in self._live_numbers().items()]
        if self.formula is not None and self.formula.is_live:
            live.append(self.formula.read().fingerprint)
        return hashlib.sha256(repr(live).encode()).digest()

    def snapshot(self) -> Snapshot:
        """All reads through one snapshot see the same rows in the same order."""
        if (table := self.table) is None:
            return self._snapshot_of_expressions()

        def pinned() -> Snapshot:
            losses = self.constant_risk or self.plain_risk(table)
            return self._snapshot(losses.pinned(self._pairing()), self.terms)

        if self.constant_risk is None:
            return pinned()
        # A solve that reads its model again knows the same function by identity.
        return current_meter().once(self.constant_risk, pinned)

    def _snapshot(self, losses: RiskFunction, positions: list) -> Snapshot:
        function = self.function
        risk = losses if function is None else composed(losses, function)
        return Snapshot(risk, losses, positions + self.shift_as_position)

    def root_of(self, snapshot: Snapshot) -> Snapshot:
        """With the root of its risk, for a function that is a sum of like powers."""
        function = self.function
        assert function is not None and function.root is not None
        (norm, order), losses = function.root, snapshot.losses
        losses = replace(losses, measure=PowerMean(losses.measure, order))
        return snapshot._replace(risk=composed(losses, norm))

    def _snapshot_of_expressions(self) -> Snapshot:
        """One that is not linear is a position of its own scenario."""
        columns, name = Columns(), self.scenario_name
        rows = [linear_terms(e, partial(name, i)) for i, e in enumerate(self.terms)]
        curved = [place for place, row in enumerate(rows) if row is None]
        if curved:  # The variables come first, whatever they are in.
            variables = variables_by_id(*self.terms).values()
            columns.number_all([each for each in variables if not each.fixed])
        pairs = zip(rows, self.terms, strict=True)
        matrix, constants = columns.assemble(
            [row or Terms([term], [1.0]) for row, term in pairs], name
        )
        losses = self.plain_risk(LabelledScenarios(SparseScenarios(matrix)), constants)
        identity = hashlib.sha256(np.array(list(map(id, columns.variables))).tobytes())
        for part in (matrix.data, matrix.indices, matrix.indptr):
            identity.update(part.tobytes())
        firsts = list({id(self.terms[j]): j for j in reversed(curved)}.values())
        found = self._snapshot(losses, columns.variables)
        return found._replace(identity=identity.digest(), curved=sorted(firsts))

    def check_curvature(self) -> None:
        """Refuse a function, or an expression of a scenario, that is not convex."""
        reader, side = PartReader(), int(self.sign) * self.direction
        if self.table is None:
            for place, term in enumerate(self.terms):
                if not is_linear(term):
                    reader.side(term, side, self.scenario_name(place))

    def for_solving(self, risk: RiskFunction) -> RiskFunction:
        """Cuts on expressions refer to their rows, so those all stay."""
        return risk if self.table is None else risk.condensed()

    @property
    def _is_in_memory(self) -> bool:
        """Whether its rows come from a matrix that is quick to read again."""
        return self.table is not None and not self.table.source.lazy

    def has_cuts(self, cuts: Sequence[Cut]) -> bool:
        """False if an edit in place has changed the rows that they were made from."""
        if not (cuts and self._is_in_memory):
            return True
        risk = self.for_solving(self.snapshot().risk)
        return risk.has_cuts(cuts, survey_of(risk).column_sizes)

    def uneven_sums(self) -> Vector:
        """Numbers that change if any does that a reformulation has copied."""
        terms = self.terms if self.table is None else []
        curved = [term for term in terms if not is_linear(term)]
        if curved or self.formula:  # Only linear expressions keep their Params then.
            curved += [each for each in self.shift_as_position if not is_linear(each)]
        leaves = [own for term in curved for own, _ in outline(term) if is_real(own)]
        return np.append(self._sums_of_matrix(), np.array(leaves, float))

    def _sums_of_matrix(self) -> Vector:
        if self.table is None:
            return np.zeros(1)
        if not self._is_in_memory:  # Its rows may come in any order.
            is_paired = any(given is not None for given in self.numbers.values())
            source = self.snapshot().losses.source if is_paired else self.table.source
            return np.sort(source.product(uneven_shares(source.shape[1])))
        count = self.table.source.shape[0]
        return self.table.source.weighted_sum(np.arange(count), uneven_shares(count))

    def ranges(self) -> Vector:
        """The least and the most that the variables' bounds let each term be."""
        pairs = (
            compute_bounds_on_expr(term) if is_pyomo_number(term) else (term, term)
            for term in self.terms
        )
        ends = np.array(list(pairs), float)
        return np.where(np.isnan(ends), [-np.inf, np.inf], ends)

    def _live_numbers(self) -> dict[str, Any]:
        """The keywords that hold Params."""
        numbers = self.measure.given | self.numbers
        return {
            name: given for name, given in numbers.items() if holds_components(given)
        }

    def _pairing(self) -> Pairing:
        given = self.numbers.values()
        if any(has_labels(vector) or is_indexed(vector) for vector in given):
            return pairing_with(self.scenario_labels)
        return Pairing.by_place

    def scenario_name(self, place: int) -> str:
        label = place if self.term_labels is None else self.term_labels[place]
        return f"The expression for scenario {show(label)}"

    @property
    def scenario_count(self) -> int:
        if self.table is None:
            return len(self.terms)
        starts = self.table.starts
        return self.table.source.shape[0] if starts is None else len(starts) - 1

    def scenario_offsets(self) -> Vector | None:
        """The offset as losses, if it is one number per scenario."""
        if self.numbers["offset"] is None:
            return None
        given = evaluate(self.numbers["offset"], "offset")
        return self.sign * scenario_vector(
            given, "offset", self.scenario_labels, self.scenario_count
        )

    def measure_numbers(self) -> dict[str, Any]:
        """The measure's keywords, at the current values of their Params."""
        return {
            name: evaluate(given, name) for name, given in self.measure.given.items()
        }

    def plain_risk(
        self, table: LabelledScenarios, constants: Vector | None = None
    ) -> RiskFunction:
        """That of the losses themselves, without the function."""
        given = {name: evaluate(item, name) for name, item in self.numbers.items()}
        data = ScenarioData(
            table, self.scenario_count, self.scenario_labels, self.sign, given
        )
        loss_map, probabilities = self.measure.arrange(data)
        if isinstance(loss_map, LargestEvent) and self.direction < 1:
            raise InputError(
                "occurrence() has only each year's largest event, so the function must "
                "never fall as the loss rises. Give aggregate(), or another function."
            )
        if (offsets := self.scenario_offsets()) is not None:
            offsets = offsets[loss_map.owners(np.arange(table.source.shape[0]))]
        if constants is not None and constants.any():
            offsets = self.sign * constants + (0.0 if offsets is None else offsets)
        return RiskFunction(
            WithOnes(table.source) if self.shift_as_position else table.source,
            self.measure.build(data, probabilities, **self.measure_numbers()),
            probabilities,
            self.sign,
            offsets,
            loss_map,
        )
