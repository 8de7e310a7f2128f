"""What a block knows beyond its Pyomo components, and all that a solve may touch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.environ import Constraint, ConstraintList

from pyomo_cvarcut._algorithms.warm_start import LimitStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._blocks.arguments.definition import Definition
from pyomo_cvarcut._blocks.arguments.replacement import followed
from pyomo_cvarcut._blocks.arguments.universe import refuse_deleted
from pyomo_cvarcut._blocks.cut_rows import cut_row
from pyomo_cvarcut._blocks.reports.prices import NOT_SOLVED, DualTail, PricedSolve
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.linear import is_indexed
from pyomo_cvarcut._expressions.trees import variables_in
from pyomo_cvarcut._risk.function import Cut, RiskFunction
from pyomo_cvarcut._threads import paused_gc


class CutList(ConstraintList):
    """A block's cuts. Clearing it also forgets all else that earlier solves left."""

    def clear(self) -> None:
        super().clear()
        if (block := self.parent_block()) is not None:
            block._state.forget()


def _are_close(now: Vector, then: Vector) -> bool:
    return now.shape == then.shape and np.allclose(now, then, 1e-9, 0)


class BlockState:
    """The one owner of a block's own cuts, its price and its warm start."""

    #: What one solve leaves for the next. Clones and pickles start without it.
    _warm_start: LimitStart | None = None
    #: The key of the block's snapshot that this was made for.
    start_key: bytes | None = None
    #: The sizes of the model's numbers then, and the units that it was solved in.
    known_units: tuple[Vector, Vector] | None = None
    #: The last solve, or why that has left no prices.
    last_solve: PricedSolve | str = NOT_SOLVED
    #: What its duals say. They count only once it has been confirmed.
    price = 0.0
    tail: DualTail | None = None
    #: The loss on one unit of a column, as the last solve scaled them.
    loss_unit: float | None = None
    #: The cuts that its own rows were made from.
    _made_from: tuple[Cut, ...] = ()
    #: An uneven sum of the matrix's rows as they were reformulated.
    _reformulated_sums: Vector | None = None
    #: The least and the most that each term could be, if the reformulation rests on it.
    _reformulated_ranges: Vector | None = None

    def __init__(self, block: Any, definition: Definition) -> None:
        self.block, self.definition = block, definition
        self.is_reformulated = False
        #: The indices in ``cuts`` of the block's own rows, and what they were made for.
        self._own_rows: set[int] = set()
        self._digest = definition.numbers_digest()

    def __getstate__(self) -> dict[str, Any]:
        passing = ("_warm_start", "start_key", "known_units", "_made_from")
        return {key: item for key, item in vars(self).items() if key not in passing}

    @property
    def name(self) -> str:
        return str(self.block.name)

    @property
    def kind(self) -> str:
        """The name of the block's class, as the user wrote it."""
        return str(self.block.parent_component()._kind)

    @property
    def body(self) -> Any:
        """The block's, or None if nobody has asked for it."""
        return vars(self.block).get("body")

    @property
    def caps(self) -> list[Any]:
        """What the risk may not exceed: its limit, its body or both."""
        caps = [cap for cap in (self.definition.limit, self.body) if cap is not None]
        if not caps:
            raise InputError(
                f"{self.kind} {self.name}: Give a limit, or use {self.name}.body in "
                "the objective or in a constraint."
            )
        return caps

    @property
    def warm_start(self) -> LimitStart | None:
        """What the last solve left, unless the user has since removed its cuts."""
        return self._warm_start if self._own_rows.issubset(self.block.cuts) else None

    @property
    def are_rows_outdated(self) -> bool:
        """Whether a Param that the rows hold as a number has changed since."""
        return self._digest != self.definition.numbers_digest()

    def remember(self, start: LimitStart | None, key: bytes, loss_unit: float) -> None:
        self._warm_start, self.start_key, self.loss_unit = start, key, loss_unit

    def forget(self) -> None:
        self._warm_start, self._own_rows, self._made_from = None, set(), ()

    def current(self) -> Definition:
        """The definition, once it has followed any edit of the user's container."""
        try:
            definition = followed(self.definition)
            # The first term is enough for a report. A solve checks them all.
            refuse_deleted(variables_in(definition.terms[0]), self.block)
        except InputError as error:
            raise InputError(f"{self.kind} {self.name}: {error}") from None
        if definition is not self.definition:
            self.redefine(definition)
        return definition

    def dual_tail(self) -> DualTail | None:
        """That of the last solve, which is priced now if it has not been yet."""
        if not isinstance(self.last_solve, str) and not self.last_solve.is_priced:
            self.last_solve.confirm()
        return self.tail

    def stop_watching_edited(self) -> None:
        """A rule may fill one buffer for each member of a block in turn."""
        watches = self.definition.watches
        for name, watch in watches.items():
            if not is_indexed(watch.given) and watch.is_edited():
                watches[name] = replace(watch, given=watch.seen)

    def redefine(self, definition: Definition) -> None:
        """Take other scenarios. Of the warm start, only what holds for any is left."""
        self._warm_start = self.warm_start and self.warm_start.for_new_scenarios()
        self.definition, self.tail = definition, None
        if self.is_reformulated:
            self._reformulated_sums = np.array(np.nan)  # It equals no sum.
            return
        self.last_solve = "its scenarios were replaced or edited since the last solve"
        self._remove_own_cuts()

    def own_cuts(self) -> list[Any]:
        """The rows of ``cuts`` that the user did not add."""
        cuts = self.block.cuts
        return [cuts[index] for index in sorted(self._own_rows.intersection(cuts))]

    def add_cut(self, cut: Cut, risk: RiskFunction, cap: Any) -> Any:
        row = cut_row(self.definition, cut, risk, cap)
        if isinstance(row, bool | np.bool_):
            row = Constraint.Feasible if row else Constraint.Infeasible
        added = self.block.cuts.add(row)
        self._own_rows.add(added.index())
        self._made_from += (cut,)
        return added

    def replace_cuts(self, cuts: Sequence[Cut], risk: RiskFunction, cap: Any) -> None:
        self._remove_own_cuts()
        with paused_gc():
            for cut in cuts:
                self.add_cut(cut, risk, cap)

    def remove_outdated_cuts(self) -> bool:
        """Those that an edit has made wrong. Returns whether there were any."""
        count, definition = len(self._own_rows), self.current()
        if self.is_reformulated:
            return False
        if self.are_rows_outdated or not definition.has_cuts(self._made_from):
            self._remove_own_cuts()
        return len(self._own_rows) < count

    def check_reformulation(self) -> None:
        """Refuse rows that hold numbers which have changed since."""
        definition, then = self.current(), self._reformulated_sums
        if self.are_rows_outdated:
            what = "A Param in the measure, function, probabilities or offsets"
        elif then is not None and not _are_close(definition.uneven_sums(), then):
            what = "The data"
        elif self._have_ranges_widened():
            what = "A bound, a fixed value or a Param behind the big M"
        else:
            return
        raise InputError(
            f"{what} of {self.name} has changed since it was reformulated, and the "
            "rows hold the old values. Reformulate a fresh copy of the original model. "
            "create_using keeps the original for that."
        )

    def forget_ranges(self) -> None:
        self._reformulated_ranges = None

    def _have_ranges_widened(self) -> bool:
        if (then := self._reformulated_ranges) is None:
            return False
        now = self.definition.ranges()
        rounding = 1e-9 * abs(np.nan_to_num(then, posinf=0, neginf=0))
        return bool((now * [-1, 1] > then * [-1, 1] + rounding).any())

    def reformulate(self, rows: Any, why_no_price: str, rests_on_bounds: bool) -> None:
        """Let this sub-block enforce the limit from now on."""
        self.block.reformulation = rows
        self._remove_own_cuts()
        self.block.del_component(self.block.guard)
        self.last_solve = why_no_price
        self.is_reformulated = True
        self._reformulated_sums = self.definition.uneven_sums()
        if rests_on_bounds:
            self._reformulated_ranges = self.definition.ranges()

    def _remove_own_cuts(self) -> None:
        cuts = self.block.cuts
        for index in self._own_rows.intersection(cuts):
            del cuts[index]
        if not len(cuts):
            cuts.index_set().clear()
        self._own_rows, self._made_from = set(), ()
        self._digest = self.definition.numbers_digest()
