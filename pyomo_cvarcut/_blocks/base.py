"""What all blocks share.

A convex risk is the largest of many linear functions of the positions. So a limit on it
stands for one linear constraint, a cut, for each of those. They are far too many to
write down, but at any point the most violated one is easy to find. A block finds these
cuts on demand.
"""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.environ import Constraint

from pyomo_cvarcut._blocks.arguments.by_index import Arguments
from pyomo_cvarcut._blocks.arguments.defining import define
from pyomo_cvarcut._blocks.arguments.function import Formula
from pyomo_cvarcut._blocks.arguments.keywords import (
    LEVELS,
    FixedMeasure,
    MeasureKeywords,
)
from pyomo_cvarcut._blocks.arguments.replacement import on_other_scenarios, replaced
from pyomo_cvarcut._blocks.arguments.universe import is_zero
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._blocks.guard import Guard, refuse_disjunct
from pyomo_cvarcut._blocks.pyomo_bases import Block, BlockData
from pyomo_cvarcut._blocks.reports.overview import as_html, display
from pyomo_cvarcut._blocks.reports.prices import shadow_prices
from pyomo_cvarcut._blocks.reports.report import RiskReport
from pyomo_cvarcut._blocks.state import BlockState, CutList
from pyomo_cvarcut._errors import NO_KERNEL, InputError, is_real, show
from pyomo_cvarcut._expressions.body import Body
from pyomo_cvarcut._expressions.linear import Columns, current_value, linear_terms
from pyomo_cvarcut._expressions.summands import Terms
from pyomo_cvarcut._expressions.trees import is_from_kernel
from pyomo_cvarcut._risk.measure import Measure

if TYPE_CHECKING:
    from typing_extensions import Self

#: The keywords of every kind of block. Any other describes its measure.
SHARED_KEYWORDS = (
    "positions",
    "profits",
    "losses",
    "limit",
    "probabilities",
    "offset",
    "function",
)


class RiskConstraintData(BlockData):
    """One limit on a risk.

    Attributes
    ----------
    cuts : ConstraintList
        The cuts that bound the last solve, and those that :meth:`separate` added since.
        Clearing it makes the next solve start cold.
    """

    cuts: CutList
    guard: Guard
    _state: BlockState | None = None
    #: What the risk is called where it is shown.
    _risk_name = "Risk"

    @property
    def limit(self) -> Any:
        """The limit as given, or None. To change it later, give a mutable Param."""
        return state_of(self).definition.limit

    @limit.setter
    def limit(self, new: Any) -> None:
        raise AttributeError(
            f"The limit of {self.name} cannot be replaced. Give the block a mutable "
            "Param as its limit, and change the value of that."
        )

    @cached_property
    def body(self) -> Any:
        """The risk, as a term for the objective or for a constraint.

        It may stand wherever a convex term may: where it is minimised or capped. After
        a solve, its value is the risk.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint, solve
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 1))
        >>> m.risk = CVaRConstraint(losses=[-m.x, 3 * m.x], confidence=0.5)
        >>> m.net = pyo.Objective(expr=2 * m.x - m.risk.body / 2, sense=pyo.maximize)
        >>> round(solve(m).objective, 6), round(pyo.value(m.risk.body), 6)
        (0.5, 3.0)
        """
        state, body = state_of(self), Body()
        if state.is_reformulated:
            raise InputError(
                f"{self.name} has been reformulated without a body. Use the body first."
            )
        self.add_component("body", body)
        if state.loss_unit is not None:  # It has been solved.
            set_body_to_risk(self)
        return body

    def risk(
        self,
        *,
        positions: Any = None,
        confidence: Any = None,
        return_period: Any = None,
        spectrum: Any = None,
        profits: Any = None,
        losses: Any = None,
        probabilities: Any = None,
        offset: Any = None,
        paths: Any = None,
        benchmark: Any = None,
    ) -> float:
        """The risk at the variables' current values, on all scenarios.

        The keywords ask what it would be if something were different. They change
        neither the block nor the model.

        Parameters
        ----------
        positions : dict, Series or array, optional
            Values by label, in place of the variables'. Those left out keep theirs. An
            offset that is written in the positions follows. An array has a value for
            each column of the matrix.
        confidence, return_period, spectrum : optional
            At most one, in place of the block's, for a kind of block that takes it.
        profits, losses : matrix, optional
            Other scenarios to measure it on. An optimised risk is biased low, and fresh
            scenarios show by how much.
        probabilities, offset : optional
            Those of the other scenarios, and needed if the block's differ by scenario.
            The offset takes the place of the block's.
        paths, benchmark : optional
            Theirs too, for a kind of block that has those.

        Returns
        -------
        float
            The risk, as a loss.

        Raises
        ------
        InputError
            If a variable has no value, or a keyword does not fit the block.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize=1)
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 1]], confidence=0.5, limit=3
        ... )
        >>> m.risk.risk()
        4.0
        >>> m.risk.risk(losses=[[0, 0], [5, 5]])
        10.0
        >>> m.risk.risk(positions={"a": 0}), m.risk.risk(return_period=1)
        (1.0, 3.0)
        """
        given, state = keywords_in(locals()), state_of(self)
        levels = {name: given.pop(name) for name in LEVELS}
        del given["positions"]
        if keywords := self._data_keywords(given):
            definition = on_other_scenarios(state.definition, keywords)
        else:
            definition = state.current()
        if levels := self._among(definition.measure.given, levels):
            measure = self.parent_component()._measure(**levels)
            definition = replace(definition, measure=measure)
        return RiskReport(definition, self.name, positions).total()

    def set_scenarios(
        self,
        *,
        profits: Any = None,
        losses: Any = None,
        probabilities: Any = None,
        offset: Any = None,
        paths: Any = None,
        benchmark: Any = None,
    ) -> None:
        """Replace the block's data. The next solve starts from the last positions.

        What is left out stays, if it still fits the scenarios. The block's own cuts and
        its shadow price go, since they belong to the old data.

        Parameters
        ----------
        profits, losses : matrix, optional
            At most one, as when the block was made, and with any number of rows. It has
            a column for each position that the Var has now, unless that is fixed at 0.
        probabilities, offset : optional
            As when the block was made.
        paths, benchmark : optional
            The same, for a kind of block that has those.

        Raises
        ------
        InputError
            If anything does not fit. The block is then as it was.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize=1)
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 1]], confidence=0.5, limit=3
        ... )
        >>> m.risk.set_scenarios(losses=[[0, 0], [1, 1], [2, 2], [4, 4]])
        >>> m.risk.risk()
        6.0
        """
        keywords, state = self._data_keywords(keywords_in(locals())), state_of(self)
        if not keywords:
            return
        try:
            if state.is_reformulated:
                raise InputError(
                    "it has been reformulated, and the rows hold the old scenarios. "
                    "Reformulate a copy of the model instead, with create_using."
                )
            state.redefine(replaced(state.definition, keywords))
        except InputError as error:
            raise InputError(f"{state.kind} {self.name}: {error}") from None

    def contributions(self, *, by: Any = None) -> pd.Series:
        """Each position's Euler contribution to the risk.

        While the variables hold a solve's answer, scenarios that tie are weighted by
        its duals. Otherwise they share their weight in proportion to probability.

        Parameters
        ----------
        by : dict or Series, optional
            Each position's group, such as its zone. The result is summed by group.

        Returns
        -------
        Series
            By label, with a last row ``"offset"`` if there is one. It sums to the risk.

        Raises
        ------
        InputError
            If a variable has no value, or a position has no group.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize=1)
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 1]], confidence=0.5, limit=3
        ... )
        >>> m.risk.contributions().to_dict()
        {'a': 3.0, 'b': 1.0}
        """
        return report_on(self).contributions(by)

    def marginal_risks(self) -> pd.Series:
        """The rate at which the risk changes with each position, held or not.

        It counts an offset that is written in the positions, such as a premium. Ties
        are weighted as in :meth:`contributions`.

        Returns
        -------
        Series
            By label. Times the positions, it gives :meth:`contributions`, except that
            those keep all of the offset in a row of its own.

        Raises
        ------
        InputError
            If a variable has no value.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize={"a": 1, "b": 0})
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 2]], confidence=0.5, limit=3
        ... )
        >>> m.risk.marginal_risks().to_dict()
        {'a': 3.0, 'b': 2.0}
        """
        return report_on(self).marginal_risks()

    def scenario_losses(self) -> pd.Series:
        """The loss in every scenario, offset included.

        Returns
        -------
        Series
            By the scenarios' labels.

        Raises
        ------
        InputError
            If a variable has no value.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize=1)
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 1]], confidence=0.5, limit=3
        ... )
        >>> m.risk.scenario_losses().tolist()
        [2.0, 4.0]
        """
        return report_on(self).losses()

    def shadow_price(self) -> float:
        """The rate at which the last solve's objective changes with the limit.

        Integers, and the scenarios that exceed a limit on value-at-risk, are held as
        that solve left them. Each call checks that the whole model is unchanged.
        :func:`summary` does that once for all blocks.

        Returns
        -------
        float
            It is 0 where the limit is slack.

        Raises
        ------
        InputError
            If that solve gave none, or the model, its data or its variables have
            changed since. The message says why.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize=1)
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 1]], confidence=0.5, limit=3
        ... )
        >>> m.size = pyo.Objective(expr=m.x["a"], sense=pyo.maximize)
        >>> m.x.setlb(0)
        >>> _ = pyo.SolverFactory("cvarcut").solve(m)
        >>> round(m.risk.shadow_price(), 6)
        0.333333
        """
        state = state_of(self)
        state.current()
        (price,) = shadow_prices([state])
        if isinstance(price, str):
            raise InputError(f"{self.name} has no shadow price: {price}.")
        return price

    def separate(self, tolerance: float = 1e-6) -> list[Any]:
        """Add to :attr:`cuts` the cut that the variables' current values violate most.

        Parameters
        ----------
        tolerance : float
            As for :func:`solve`, which judges a limit by the same rule.

        Returns
        -------
        list of constraints
            The new rows. It is empty if the limit holds.

        Raises
        ------
        InputError
            If a variable has no value.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize=1)
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 1]], confidence=0.5, limit=3
        ... )
        >>> len(m.risk.separate()), len(m.risk.cuts)
        (1, 1)
        """
        if not (is_real(tolerance) and tolerance >= 0):
            raise InputError(f"tolerance is {show(tolerance)}; expected at least 0.")
        state, added = state_of(self), []
        # In a loop, the point may have come from cuts that were too tight.
        must_go_on = state.remove_outdated_cuts() and not self.guard.active
        for cap in state.caps:
            columns = Columns()
            arrays = BlockArrays.read(state, columns, cap, self._side_as_it_stands)
            if not arrays.risk.measure.is_convex:
                raise InputError(
                    f"{self.name} is not convex, so it has no cuts to separate."
                )
            z = np.array([current_value(v, self.name) for v in columns.variables])
            limit = arrays.limit(len(z), tolerance)
            check = replace(limit, given_unit=state.loss_unit).check(z)
            if must_go_on or not check.holds or (arrays.is_term and cap.value is None):
                cut = limit.cut(check)
                added.append(state.add_cut(cut, limit.risk, cap))
        return added

    def _side_as_it_stands(self, expression: Any, side: int, name: str) -> Terms:
        if expression is state_of(self).body:
            return Terms(constant=expression.value or 0.0)
        terms = linear_terms(expression, lambda: name)
        return terms or Terms(constant=current_value(expression, self.name))

    @contextmanager
    def relaxed(self) -> Iterator[None]:
        """Let plain solvers and tools read the model, with only :attr:`cuts` so far.

        It is for diagnostics, and for a loop or callback of your own that calls
        :meth:`separate`.

        Returns
        -------
        context manager
            The limit is not enforced within it.

        Raises
        ------
        InputError
            If the block is not built yet.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize=1)
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 1]], confidence=0.5, limit=3
        ... )
        >>> m.size = pyo.Objective(expr=m.x["a"], sense=pyo.maximize)
        >>> m.x.setlb(0)
        >>> with m.risk.relaxed():
        ...     while m.risk.separate():
        ...         _ = pyo.SolverFactory("appsi_highs").solve(m)
        >>> round(m.risk.risk(), 6)
        3.0
        """
        state = state_of(self)
        state.remove_outdated_cuts()
        with nullcontext() if state.is_reformulated else self.guard.suspended():
            yield

    def display(
        self, filename: Any = None, ostream: Any = None, prefix: str = ""
    ) -> None:
        """Print the risk and the limit at the variables' current values.

        Parameters
        ----------
        filename, ostream, prefix
            As for any Pyomo component.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(["a", "b"], initialize=1)
        >>> m.risk = CVaRConstraint(
        ...     positions=m.x, losses=[[1, 1], [3, 1]], confidence=0.5, limit=3
        ... )
        >>> m.risk.display()
        risk : CVaR=4, Limit=3.0
        """
        display([self], filename, ostream, prefix)

    def _repr_html_(self) -> str | None:
        return None if self._state is None else as_html([self])

    def _data_keywords(self, given: dict[str, Any]) -> dict[str, Any]:
        """All that go with the scenarios, or none if none was given."""
        known = ["profits", "losses", *state_of(self).definition.numbers]
        return self._among(known, given)

    def _among(self, known: Iterable[str], given: dict[str, Any]) -> dict[str, Any]:
        """All the known keywords, or none if none was given. It refuses any other."""
        given = {name: item for name, item in given.items() if item is not None}
        for name in given.keys() - known:
            raise TypeError(f"{self.name} takes no keyword {name!r}.")
        return dict.fromkeys(known) | given if given else {}

    def _summary(self) -> list[Any]:
        state, limit = state_of(self), str(self.limit)
        definition = state.definition
        return [
            definition.scenario_count,
            None if definition.table is None else len(definition.terms),
            limit if len(limit) <= 30 else limit[:27] + "...",
            "reformulated" if state.is_reformulated else len(self.cuts),
            self.active,
        ]


# A block without an index is also its own member. A checker has to take any for one.
if TYPE_CHECKING:
    Members = RiskConstraintData
else:
    Members = object


class RiskConstraint(Block, Members):
    """A limit on a risk. Each kind is a subclass, declared with :func:`block_kind`."""

    _ComponentDataClass: type = RiskConstraintData
    _kind: ClassVar[str]
    _scalar_class: ClassVar[type]
    _indexed_class: ClassVar[type]

    def __new__(cls, *index_sets: Any, **keywords: Any) -> "Self":
        if "_scalar_class" in vars(cls):
            return super().__new__(
                cls._indexed_class if index_sets else cls._scalar_class
            )
        return super().__new__(cls)

    def __init__(
        self,
        *index_sets: Any,
        name: str | None = None,
        doc: str | None = None,
        **keywords: Any,
    ) -> None:
        if any(map(is_from_kernel, keywords.values())):
            raise InputError(NO_KERNEL)
        named = {} if name is None else {"name": name}
        Block.__init__(self, *index_sets, rule=self._build_member, doc=doc, **named)
        self._arguments: Arguments | None = Arguments(
            dict.fromkeys(SHARED_KEYWORDS) | keywords
        )

    def _measure(self, **keywords: Any) -> Measure | MeasureKeywords:
        """The measure for one member's own keywords."""
        raise NotImplementedError

    def construct(self, data: Any = None) -> None:
        try:
            super().construct(data)
            if self._arguments is not None:
                self._refuse_an_index_of_scenarios()
                for member in list(self.values())[:-1]:
                    state_of(member).stop_watching_edited()
        except BaseException:
            # Pyomo would leave the half-built block on the model.
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise
        self._arguments = None  # Rules may be lambdas, which do not pickle.

    def display(
        self, filename: Any = None, ostream: Any = None, prefix: str = ""
    ) -> None:
        """Print each member's risk and limit, as a member's ``display`` does."""
        display(self.values(), filename, ostream, prefix)

    def _repr_html_(self) -> str | None:
        return as_html(self.values()) if self.is_constructed() else None

    def _build_member(self, member: RiskConstraintData, *index: Any) -> None:
        if self._arguments is None:
            raise InputError(
                f"{member.name} cannot be added after its block was built."
            )
        try:
            keywords = self._arguments.at(member)
            if any(given is Constraint.Skip for given in keywords.values()):
                self._skip(member)
                return
            own = {
                n: given for n, given in keywords.items() if n not in SHARED_KEYWORDS
            }
            measure = self._measure(**own)
            measure = FixedMeasure(measure) if isinstance(measure, Measure) else measure
            if (function := keywords.get("function")) is not None:
                keywords["function"] = Formula.of(function, member)
            definition = define(keywords, measure, self._arguments.open)
            definition = replace(definition, entries=self._arguments.entries(member))
            refuse_disjunct(member)
        except InputError as error:
            raise InputError(f"{self._kind} {member.name}: {error}") from None
        member._state = BlockState(member, definition)
        member.guard, member.cuts = Guard(), CutList()

    def _skip(self, member: RiskConstraintData) -> None:
        if not self.is_indexed():
            raise InputError("only a member of an indexed block can be skipped.")
        del self[member.index()]

    def _refuse_an_index_of_scenarios(self) -> None:
        counts = {state_of(block).definition.scenario_count for block in self.values()}
        if len(self) > 1 and counts == {1}:
            raise InputError(
                f"Each member of the {self._kind} {self.name} has one scenario, so "
                "together they would limit the worst case. Give one block all the "
                f"scenarios, as in {self._kind}(losses=[loss(s) for s in scenarios], "
                "...). To limit each scenario's loss, use a plain Constraint."
            )

    def _pprint(self) -> Any:
        return (
            [
                ("Size", len(self)),
                ("Index", self.index_set() if self.is_indexed() else None),
                ("Active", self.active),
            ],
            self._data.items() if self.is_constructed() else (),
            ("Scenarios", "Positions", "Limit", "Cuts", "Active"),
            lambda index, member: member._summary(),
        )


Kind = TypeVar("Kind", bound=type[RiskConstraint])


def block_kind(kind: Kind) -> Kind:
    """Give a kind of block the scalar and the indexed class that Pyomo expects."""

    def initialise(self: Any, *index_sets: Any, **keywords: Any) -> None:
        BlockData.__init__(self, component=self)
        kind.__init__(self, *index_sets, **keywords)
        self._data[None] = self
        self._index = UnindexedComponent_index

    def variant(prefix: str, bases: tuple[type, ...], **members: Any) -> type:
        members |= {"__module__": kind.__module__, "__doc__": kind.__doc__}
        made = cast(Any, type(kind))(prefix + kind.__name__, bases, members)
        setattr(sys.modules[kind.__module__], made.__name__, made)  # For pickle.
        return cast(type, made)

    kind._kind, kind.__doc__ = kind.__name__, _with_methods(kind)
    bases = (kind._ComponentDataClass, kind)
    kind._scalar_class = variant("Scalar", bases, __init__=initialise)
    kind._indexed_class = variant("Indexed", (kind,))
    return kind


def _with_methods(kind: type[RiskConstraint]) -> str:
    """Its docstring. ``help`` would miss the methods, which its members have."""
    lines = ["Methods", "-------"]
    for name, method in inspect.getmembers(
        kind._ComponentDataClass, inspect.isfunction
    ):
        if method.__module__.startswith(__package__) and not name.startswith("_"):
            lines += [name, "    " + (method.__doc__ or "").partition("\n")[0]]
    text = inspect.cleandoc(kind.__doc__ or "")
    return text.replace("Raises\n---", "\n".join([*lines, "", "Raises\n---"]), 1)


def keywords_in(arguments: dict[str, Any]) -> dict[str, Any]:
    """From a method's ``locals()``, so that only its signature lists them."""
    others = "self", "index_sets", "__class__"
    return {name: given for name, given in arguments.items() if name not in others}


def state_of(block: RiskConstraintData) -> BlockState:
    if block._state is None:
        raise InputError(
            f"{block.name} is not built yet. Add it to a ConcreteModel, or use the "
            "block of model.create_instance()."
        )
    return block._state


def report_on(block: RiskConstraintData) -> RiskReport:
    """One pass over the block's scenarios, at the variables' current values."""
    state = state_of(block)
    return RiskReport(state.current(), block.name, dual_tail=state.dual_tail)


def set_body_to_risk(block: RiskConstraintData) -> None:
    """If the variables have values."""
    with suppress(InputError):
        block.body.set_value(block.risk(), skip_validation=True)


def active_blocks(model: Any) -> list[RiskConstraintData]:
    blocks = model.block_data_objects(active=True)
    return [block for block in blocks if isinstance(block, RiskConstraintData)]


def refuse_departed(model: Any, is_used: Callable[[Any], bool]) -> None:
    """A name that has left a block's positions must have left the whole model."""
    for block in active_blocks(model):
        for variable in state_of(block).definition.departed:
            if not is_zero(variable) and (variable.fixed or is_used(variable)):
                raise InputError(
                    f"{variable.name} has left its Var's set, and so {block.name}, but "
                    "is still in the model. Take it out of the objective and the "
                    "constraints, or fix it at 0."
                )


def active_states(model: Any) -> list[BlockState]:
    """Those of the model's active blocks that have not been reformulated."""
    states = list(map(state_of, active_blocks(model)))
    for state in states:
        refuse_disjunct(state.block)
        if state.is_reformulated:
            state.check_reformulation()
    return [state for state in states if not state.is_reformulated]
