"""The ``CVaRConstraint`` block.

For losses ``L x`` with probabilities p and a tail of probability a::

    CVaR(x) = max { w' L x :  0 <= w <= p / a,  sum(w) = 1 }

So ``CVaR(x) <= limit`` stands for one linear constraint ``(w' L) x <= limit`` for each
such w. Those are far too many to write down, but at any x the most violated one is easy
to find: it weights the worst losses. The block finds these cuts on demand.
"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.environ import Constraint, ConstraintList, value

from pyomo_cvarcut._component.arguments import Arguments
from pyomo_cvarcut._component.definition import Definition, define
from pyomo_cvarcut._component.expressions import is_from_kernel
from pyomo_cvarcut._component.guard import Guard, is_active, refuse_disjunct
from pyomo_cvarcut._component.linear import current_value
from pyomo_cvarcut._component.reading import Reading
from pyomo_cvarcut._errors import NO_KERNEL, InputError, warn
from pyomo_cvarcut._risk import Cut, RiskFunction
from pyomo_cvarcut._scenarios.intake import open_scenarios
from pyomo_cvarcut._threads import paused_gc


class Scratch:
    """What one solve leaves for the next. Clones and pickles start without it."""

    def __init__(self) -> None:
        self.content: Any = None

    def __reduce__(self) -> tuple[type, tuple]:
        return Scratch, ()


class CutList(ConstraintList):
    """A block's cuts. Clearing it also forgets all else that earlier solves left."""

    def clear(self) -> None:
        super().clear()
        if (block := self.parent_block()) is not None:
            block._scratch.content = None
            block._own_rows = set()


class CVaRConstraintData(BlockData):
    """One CVaR limit. See :class:`CVaRConstraint`.

    Attributes
    ----------
    cuts : ConstraintList
        The cuts that bound the last solve, and those that :meth:`separate` added since.
        Clearing it makes the next solve start cold.
    """

    _built: Definition | None = None

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        if type(cuts := vars(self).get("cuts")) is ConstraintList:  # From 0.1.0.
            cuts.__class__ = CutList

    @property
    def _definition(self) -> Definition:
        if self._built is None:
            raise InputError(
                f"{self.name} is not built yet. Add it to a ConcreteModel, or use the "
                "block of model.create_instance()."
            )
        return self._built

    def _build(self, definition: Definition) -> None:
        refuse_disjunct(self)
        self._built = definition
        self._scratch = Scratch()
        self._price: float | str = "the model has not been solved with cvarcut yet"
        self._reformulated = False
        #: The indices in ``cuts`` of the block's own rows, and what they were made for.
        self._own_rows: set[int] = set()
        self._digest = definition.numbers_digest()
        self.guard = Guard()
        self.cuts = CutList()

    @property
    def limit(self) -> Any:
        """The limit as given. To change it between solves, give a mutable Param."""
        return self._definition.limit

    @limit.setter
    def limit(self, new: Any) -> None:
        raise AttributeError(
            f"The limit of {self.name} cannot be replaced. Give the block a mutable "
            "Param as its limit, and change the value of that."
        )

    def cvar(
        self,
        *,
        profits: Any = None,
        losses: Any = None,
        probabilities: Any = None,
        offset: Any = None,
    ) -> float:
        """The risk at the variables' current values, on all scenarios.

        Given ``profits`` or ``losses``, it is the risk on those scenarios instead. An
        optimised CVaR is biased low, and fresh scenarios show by how much. They take
        their own ``probabilities``, and an ``offset`` in place of the block's.
        """
        keywords = {
            "profits": profits,
            "losses": losses,
            "probabilities": probabilities,
            "offset": offset,
        }
        definition = self._definition
        if any(given is not None for given in keywords.values()):
            definition = definition.with_scenarios(keywords, open_scenarios)
        return Reading(definition, self.name).cvar()

    def value_at_risk(self) -> float:
        """The least loss that is exceeded with at most the tail's probability.

        For a mix or a spectrum, it is the weighted mean of each level's value-at-risk.
        So its weights are normalised, where those of :meth:`cvar` are not.
        """
        return self._read().value_at_risk()

    def contributions(self) -> pd.Series:
        """Each position's Euler contribution to :meth:`cvar`, by label.

        They sum to the risk, with a last row ``"offset"`` if there is one. Scenarios
        that tie at the value-at-risk share their weight in proportion to probability.
        """
        return self._read().contributions()

    def scenario_losses(self) -> pd.Series:
        """The loss in every scenario, offset included."""
        return self._read().losses()

    def tail(self) -> pd.DataFrame:
        """The scenarios that make up :meth:`cvar`, worst first.

        The columns are ``loss``, ``probability`` and ``weight``, and
        ``loss @ weight`` is the risk.
        """
        return self._read().tail()

    def shadow_price(self) -> float:
        """d objective / d limit at the last solve. It is 0 where the limit is slack.

        Raises
        ------
        InputError
            If that solve gave none. The message says why.
        """
        is_in_use = self._definition and is_active(self)
        price = self._price if is_in_use else "it is not active"
        if isinstance(price, str):
            raise InputError(f"{self.name} has no shadow price: {price}.")
        return price

    def separate(self, tolerance: float = 1e-6) -> list[Any]:
        """Add to :attr:`cuts` the cut that the variables' current values violate most.

        Returns
        -------
        list of constraints
            The new rows. It is empty if the limit holds to the relative ``tolerance``.
        """
        reading = self._read()
        self._clear_outdated_cuts()
        limit = current_value(self.limit, self.name)
        if reading.cvar() - limit <= tolerance * reading.scale(limit):
            return []
        return [self._add_cut(reading.cut(), reading.risk)]

    @contextmanager
    def relaxed(self) -> Iterator[None]:
        """Let plain solvers and tools read the model, with only :attr:`cuts` so far.

        The limit is not enforced within this context. It is for diagnostics, and for a
        loop or callback of your own that calls :meth:`separate`.
        """
        self._clear_outdated_cuts()
        with nullcontext() if self._reformulated else self.guard.suspended():
            yield

    def display(
        self, filename: Any = None, ostream: Any = None, prefix: str = ""
    ) -> None:
        """Print the risk and the limit at the variables' current values."""
        _display([self], filename, ostream, prefix)

    def _read(self) -> Reading:
        return Reading(self._definition, self.name)

    def _add_cut(self, cut: Cut, risk: RiskFunction) -> Any:
        row = self._definition.row(cut, risk)
        if isinstance(row, bool | np.bool_):
            row = Constraint.Feasible if row else Constraint.Infeasible
        added = self.cuts.add(row)
        self._own_rows.add(added.index())
        return added

    def _replace_cuts(self, cuts: Sequence[Cut], risk: RiskFunction) -> None:
        self._clear_cuts()
        with paused_gc():
            for cut in cuts:
                self._add_cut(cut, risk)

    def _clear_cuts(self) -> None:
        """Rows that the user added stay."""
        for index in self._own_rows.intersection(self.cuts):
            del self.cuts[index]
        if not len(self.cuts):
            self.cuts.index_set().clear()
        self._own_rows, self._digest = set(), self._definition.numbers_digest()

    def _clear_outdated_cuts(self) -> None:
        if not self._reformulated and self._digest != self._definition.numbers_digest():
            self._clear_cuts()

    def _own_cuts(self) -> list[Any]:
        return [self.cuts[i] for i in sorted(self._own_rows.intersection(self.cuts))]

    def _recall(self) -> Any:
        """What the last solve left, unless the user has since removed its cuts."""
        return self._scratch.content if self._own_rows.issubset(self.cuts) else None

    def _summary(self) -> list[Any]:
        definition = self._definition
        table, limit = definition.table, str(self.limit)
        return [
            definition.scenario_count,
            None if table is None else len(definition.terms),
            limit if len(limit) <= 30 else limit[:27] + "...",
            "reformulated" if self._reformulated else len(self.cuts),
            self.active,
        ]


@ModelComponentFactory.register("A limit on conditional value-at-risk.")
class CVaRConstraint(Block):
    """A limit on the conditional value-at-risk of a linear loss.

    Solve a model that has one with :func:`solve` or ``SolverFactory("cvarcut")``.
    On an indexed block or an AbstractModel, each keyword may be a rule or a dict by
    index. Labelled data is matched by label. Risk is a loss: positive is bad.

    Parameters
    ----------
    *index_sets
        As for any Pyomo component.
    positions : indexed Var, or sequence or mapping of linear expressions, optional
        One for each column of the matrix.
    profits, losses : matrix of shape (scenarios, positions)
        Exactly one. An array, DataFrame, memory map, SciPy sparse matrix, Dask array,
        :class:`FactorScenarios` or view of a :class:`LossTable`. It is read in place.
        Without ``positions``: an indexed Expression or Var, or a sequence or mapping of
        linear expressions, one for each scenario.
    confidence, return_period, spectrum
        Exactly one. The first two take a number, or ``{level: weight}`` for a mix.
        ``spectrum`` is the non-negative, non-increasing weights on the losses sorted
        worst first, padded with zeros.
    limit : number, Param, Var or linear expression
        To minimise the risk, give a Var and put it in the objective.
    probabilities : array, Series, dict or Param of shape (scenarios,), optional
        By default scenarios are equally likely.
    offset : number, linear expression, or one number per scenario, optional
        Added to each scenario's profit or loss, whichever the matrix holds.
    name, doc : str, optional
        As for any Pyomo component.
    """

    _ComponentDataClass = CVaRConstraintData

    def __new__(cls, *index_sets: Any, **keywords: Any) -> Any:
        if cls is CVaRConstraint:
            cls = IndexedCVaRConstraint if index_sets else ScalarCVaRConstraint
        return super().__new__(cls)

    def __init__(
        self,
        *index_sets: Any,
        positions: Any = None,
        profits: Any = None,
        losses: Any = None,
        confidence: Any = None,
        return_period: Any = None,
        spectrum: Any = None,
        limit: Any = None,
        probabilities: Any = None,
        offset: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        if any(map(is_from_kernel, (positions, profits, losses, limit))):
            raise InputError(NO_KERNEL)
        named = {} if name is None else {"name": name}
        Block.__init__(self, *index_sets, rule=_build_member, doc=doc, **named)
        self._arguments: Arguments | None = Arguments(
            {
                "positions": positions,
                "profits": profits,
                "losses": losses,
                "confidence": confidence,
                "return_period": return_period,
                "spectrum": spectrum,
                "limit": limit,
                "probabilities": probabilities,
                "offset": offset,
            }
        )

    def construct(self, data: Any = None) -> None:
        try:
            super().construct(data)
        except BaseException:
            # Pyomo would leave the half-built block on the model.
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise
        if self._arguments is not None:
            self._warn_if_indexed_by_scenario()
        self._arguments = None  # Rules may be lambdas, which do not pickle.

    def _warn_if_indexed_by_scenario(self) -> None:
        counts = {member._definition.scenario_count for member in self.values()}
        if len(self) > 1 and counts == {1}:
            warn(
                f"Each member of the CVaRConstraint {self.name} has one scenario, so "
                "together they limit the worst case and not the CVaR. Do not index the "
                "block by scenario: give one block all the scenarios, as in "
                "CVaRConstraint(losses=[loss(s) for s in scenarios], ...)."
            )

    def _skip(self, member: CVaRConstraintData) -> None:
        if not self.is_indexed():
            raise InputError("only a member of an indexed block can be skipped.")
        del self[member.index()]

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

    def display(
        self, filename: Any = None, ostream: Any = None, prefix: str = ""
    ) -> None:
        """Print each member's risk and limit at the variables' current values."""
        _display(self.values(), filename, ostream, prefix)


class ScalarCVaRConstraint(CVaRConstraintData, CVaRConstraint):
    def __init__(self, *index_sets: Any, **keywords: Any) -> None:
        BlockData.__init__(self, component=self)
        CVaRConstraint.__init__(self, *index_sets, **keywords)
        self._data[None] = self
        self._index = UnindexedComponent_index


class IndexedCVaRConstraint(CVaRConstraint):
    pass


def _display(members: Any, filename: Any, ostream: Any, prefix: str) -> None:
    lines = []
    for member in members:
        try:
            risk = f"{member.cvar():.8g}"
        except InputError:
            risk = "None"
        limit = value(member.limit, exception=False)
        lines.append(f"{prefix}{member.name} : CVaR={risk}, Limit={limit}\n")
    if filename is None:
        (ostream or sys.stdout).writelines(lines)
    else:
        Path(filename).write_text("".join(lines), encoding="utf-8")


def _build_member(member: CVaRConstraintData, *index: Any) -> None:
    arguments = member.parent_component()._arguments
    if arguments is None:
        raise InputError(f"{member.name} cannot be added after its block was built.")
    try:
        keywords = arguments.at(member)
        if any(given is Constraint.Skip for given in keywords.values()):
            member.parent_component()._skip(member)
        else:
            member._build(define(keywords, arguments.open))
    except InputError as error:
        raise InputError(f"CVaRConstraint {member.name}: {error}") from None


def active_blocks(model: Any) -> list[CVaRConstraintData]:
    """The model's active CVaR limits that have not been reformulated."""
    blocks = model.block_data_objects(active=True)
    limits = [block for block in blocks if isinstance(block, CVaRConstraintData)]
    for block in limits:
        refuse_disjunct(block)
        if block._reformulated and block._digest != block._definition.numbers_digest():
            raise InputError(
                f"A Param in the measure, probabilities or offsets of {block.name} has "
                "changed since it was reformulated, and the rows hold the old values. "
                "Reformulate a fresh copy of the model, with create_using."
            )
    return [block for block in limits if not block._reformulated]
