"""What one block says: a risk of some positions, and a limit on it."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from pyomo_cvarcut._arrays import Vector, power_of_two, uneven_shares
from pyomo_cvarcut._blocks.arguments.keywords import MeasureKeywords, ScenarioData
from pyomo_cvarcut._blocks.arguments.params import (
    evaluate,
    holds_components,
    is_collection,
)
from pyomo_cvarcut._blocks.arguments.positions import (
    SPANNED_VAR,
    TERM_WATCHES,
    TERMS,
    WHOLE_VAR,
    Expressions,
    OpenMatrix,
    match_positions,
    read_expressions,
)
from pyomo_cvarcut._blocks.arguments.set_order import require_order, require_own_order
from pyomo_cvarcut._blocks.arguments.universe import refuse_growth
from pyomo_cvarcut._blocks.arguments.watch import Watch, own_copy
from pyomo_cvarcut._data.alignment import Pairing, are_places, as_index
from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._data.containers.vectors import has_labels, plain_vector
from pyomo_cvarcut._data.lazy.row_order import refuse_sorted_pair
from pyomo_cvarcut._data.storage.meter import current_meter
from pyomo_cvarcut._data.storage.sparse import SparseScenarios
from pyomo_cvarcut._data.storage.with_ones import WithOnes
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._expressions.linear import (
    Columns,
    as_expression,
    dot,
    is_indexed,
    is_pyomo_number,
)
from pyomo_cvarcut._expressions.trees import variables_by_id
from pyomo_cvarcut._risk.function import Cut, RiskFunction
from pyomo_cvarcut._risk.probabilities import pairing_with, scenario_vector
from pyomo_cvarcut._risk.survey import survey_of

PER_SCENARIO_KEYWORDS = ("probabilities", "offset")


class Snapshot(NamedTuple):
    """A definition at the current values of its Params and fixed variables."""

    risk: RiskFunction
    positions: list
    #: Where the matrix is made from expressions, a digest of it.
    identity: bytes = b""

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

    def __getstate__(self) -> dict[str, Any]:
        stored: dict[str, Any] = vars(self) | {"entries": {}}
        return {key: item for key, item in stored.items() if key != "constant_risk"}

    @cached_property
    def constant_risk(self) -> RiskFunction | None:
        """The risk function, if nothing in it can change."""
        if self.table is None or self._live_numbers():
            return None
        return self._risk(self.table)

    @property
    def scenario_labels(self) -> pd.Index | None:
        return self.term_labels if self.table is None else self.table.index

    @property
    def has_shift(self) -> bool:
        return not (isinstance(self.shift, float) and self.shift == 0)

    @property
    def shift_as_position(self) -> list:
        """Along periods the shift adds up, so it is one more position, on ones."""
        is_position = self.measure.is_sequential and self.has_shift
        return [self.sign * self.shift] if is_position else []

    @property
    def shift_of_risk(self) -> Any:
        """The shift, unless it is a position."""
        return 0.0 if self.measure.is_sequential else self.shift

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
        """For a snapshot's positions but a shift. Without a matrix, of variables."""
        positions = positions[: len(positions) - len(self.shift_as_position)]
        if self.table is None:
            return pd.Index([variable.name for variable in positions])
        labels = self.term_labels
        return pd.RangeIndex(len(positions)) if labels is None else labels

    def numbers_digest(self) -> bytes:
        """Changes when a Param in the measure, probabilities or offsets does."""
        live = [evaluate(given, name) for name, given in self._live_numbers().items()]
        return hashlib.sha256(repr(live).encode()).digest()

    def snapshot(self) -> Snapshot:
        """All reads through one snapshot see the same rows in the same order."""
        last = self.shift_as_position
        if self.constant_risk is not None:
            # A solve that reads its model again knows the same function by identity.
            pin = partial(self.constant_risk.pinned, self._pairing())
            return Snapshot(
                current_meter().once(self.constant_risk, pin), self.terms + last
            )
        if self.table is not None:
            return Snapshot(
                self._risk(self.table).pinned(self._pairing()), self.terms + last
            )
        columns = Columns()
        matrix, constants = columns.compile(self.terms, self._scenario_name)
        risk = self._risk(LabelledScenarios(SparseScenarios(matrix)), constants)
        identity = hashlib.sha256(np.array(list(map(id, columns.variables))).tobytes())
        for part in (matrix.data, matrix.indices, matrix.indptr):
            identity.update(part.tobytes())
        return Snapshot(risk, columns.variables + last, identity.digest())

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
        """Some sums over the matrix, which an edit changes."""
        if self.table is None:
            return np.zeros(1)
        if not self._is_in_memory:  # Its rows may come in any order.
            is_paired = any(given is not None for given in self.numbers.values())
            source = self.snapshot().risk.source if is_paired else self.table.source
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

    def row(self, cut: Cut, risk: RiskFunction, cap: Any) -> Any:
        """``cut <= cap`` in Pyomo's terms, scaled so that solvers keep them."""
        size = abs(cut.gradient).max(initial=0.0)
        scale = 1 / float(power_of_two(size)) if size else 1.0
        if self.table is None:
            # Built from the expressions themselves, it follows their Params.
            rows, weights, constant = risk.terms_of(cut)
            terms = [self.terms[row] for row in rows.tolist()] + self.shift_as_position
            factors = np.append(weights, [weights.sum()] * len(self.shift_as_position))
            body = dot(scale * self.sign * factors, terms)
            if (offsets := self.scenario_offsets()) is not None:
                constant += float(weights @ offsets[rows])
        else:
            body = dot(scale * cut.gradient, self.terms + self.shift_as_position)
            constant = cut.constant
        shift = risk.measure.shift_rate * self.shift_of_risk
        allowance = cap - shift - float(constant)
        return body - scale * allowance <= 0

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

    def _scenario_name(self, place: int) -> str:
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

    def _risk(
        self, table: LabelledScenarios, constants: Vector | None = None
    ) -> RiskFunction:
        given = {name: evaluate(item, name) for name, item in self.numbers.items()}
        data = ScenarioData(
            table, self.scenario_count, self.scenario_labels, self.sign, given
        )
        loss_map, probabilities = self.measure.arrange(data)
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


def define(
    keywords: dict[str, Any], measure: MeasureKeywords, open_matrix: OpenMatrix
) -> Definition:
    """Check the keywords of one block."""
    definition = bare(keywords, measure, open_matrix)
    watches = _watches({name: keywords[name] for name in measure.given}, measure.given)
    definition = replace(definition, watches=definition.watches | watches)
    return with_numbers(definition, keywords)


def bare(
    keywords: dict[str, Any],
    measure: MeasureKeywords,
    open_matrix: OpenMatrix,
    earlier_columns: pd.Index | None = None,
) -> Definition:
    """Without the keywords that go with the scenarios."""
    if (keywords["profits"] is None) == (keywords["losses"] is None):
        raise InputError("Give exactly one of profits and losses.")
    name, sign = ("profits", -1.0) if keywords["losses"] is None else ("losses", 1.0)
    if (limit := keywords["limit"]) is not None:
        limit = as_expression(plain_vector(limit, "limit"), lambda: "limit")

    table, given = None, keywords[name]
    lacking: dict[Any, Any] = {}
    if keywords["positions"] is not None:
        table, (terms, labels, watches), lacking = match_positions(
            keywords["positions"], given, name, open_matrix, earlier_columns
        )
    elif len(getattr(given, "shape", ())) > 1:
        raise InputError(f"{name} is a matrix, so give positions: one for each column.")
    else:
        each = "The expression for scenario"
        terms, labels, watches = read_expressions(given, name, each)
    numbers = dict.fromkeys([*PER_SCENARIO_KEYWORDS, *measure.by_scenario])
    return Definition(
        table, terms, labels, sign, limit, 0.0, measure, numbers, watches, lacking
    )


def with_measure(definition: Definition, keywords: dict[str, Any]) -> Definition:
    """With some of its measure's keywords read again."""
    plain = {name: plain_vector(given, name) for name, given in keywords.items()}
    measure = type(definition.measure)(definition.measure.given | plain)
    watches = definition.watches | _watches(keywords, measure.given)
    return replace(definition, measure=measure, watches=watches)


def with_numbers(definition: Definition, keywords: dict[str, Any]) -> Definition:
    """With the keywords that go with its scenarios, checked against them."""
    given = {name: keywords[name] for name in definition.numbers}
    by_scenario = pairing_with(definition.scenario_labels)
    numbers = {n: own_copy(plain_vector(v, n, by_scenario)) for n, v in given.items()}
    shift = definition.shift
    if numbers["offset"] is not None and not is_collection(numbers["offset"]):
        shift = definition.sign * as_expression(numbers["offset"], lambda: "offset")
        numbers["offset"] = None
    others = {name: w for name, w in definition.watches.items() if name not in numbers}
    watches = others | _watches(given, numbers)
    definition = replace(definition, shift=shift, numbers=numbers, watches=watches)
    _check_orders(definition, given)
    # Bad numbers are reported now, even where each solve will read them again.
    if definition.constant_risk is None:
        blank = SparseScenarios((len(definition.terms), 1))
        definition._risk(definition.table or LabelledScenarios(blank))
    return definition


def _watches(given: dict[str, Any], seen: dict[str, Any]) -> dict[str, Watch]:
    """On those that are containers. A Param needs none: each use reads it."""
    return {
        name: Watch(name, container, seen[name])
        for name, container in given.items()
        if is_collection(seen[name]) and not is_indexed(container)
    }


def _check_orders(definition: Definition, given: dict[str, Any]) -> None:
    """What is paired by place, for want of labels on one side, needs an order."""
    table, has_rows = definition.table, definition.scenario_labels is not None
    is_sorted = table is not None and table.is_sorted
    is_lazy = table is not None and table.source.lazy
    watch = definition.watches.get(TERMS)
    expressions = watch.given if table is None and watch else None
    listed = definition.terms if table is None and not is_indexed(expressions) else ()
    if definition.measure.is_sequential:
        require_order(expressions, "the periods of a path")
        require_own_order(listed, "the periods of a path")
    if not has_rows:
        _check_same_order(*(definition.numbers[name] for name in PER_SCENARIO_KEYWORDS))
    for name, vector in definition.numbers.items():
        if vector is None or (has_rows and (has_labels(vector) or is_indexed(vector))):
            continue
        require_order(expressions, name)
        require_own_order(listed, name)
        if is_indexed(vector) and not are_places(
            as_index(vector.index_set()), definition.scenario_count
        ):
            require_order(vector, "unlabelled scenarios")
        refuse_sorted_pair("the scenarios", is_sorted, is_lazy, given[name], name)


def _check_same_order(probabilities: Any, offset: Any) -> None:
    """By place, two vectors in different orders cannot both fit the scenarios."""
    if not (has_labels(probabilities) and has_labels(offset)):
        return
    first, second = as_index(probabilities.keys()), as_index(offset.keys())
    is_reordered = not first.equals(second) and set(first) == set(second)
    if is_reordered and not are_places(first, len(first)):
        raise InputError(
            "probabilities and offset have the same labels in different orders, and "
            "the scenarios have no labels. Label the rows, or put both in their order."
        )
