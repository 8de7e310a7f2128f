"""The format of pickles, and the migrations from earlier ones.

A pickle names each of our classes by a lasting name in :data:`CLASSES`, and with the
format's version. So classes may move or be renamed, and :func:`restore` is the only
private name that a pickle holds. When stored attributes change, raise
:data:`FORMAT`, and let :func:`restore` give a class that migrates the earlier state.
"""

import copyreg
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

from pyomo.core.base.initializer import Initializer
from pyomo.environ import value

from pyomo_cvarcut._analysis.frontier.api import Frontier
from pyomo_cvarcut._blocks.arguments.by_index import Arguments
from pyomo_cvarcut._blocks.arguments.definition import Definition
from pyomo_cvarcut._blocks.arguments.function import Formula
from pyomo_cvarcut._blocks.arguments.keywords import LEVELS, FixedMeasure
from pyomo_cvarcut._blocks.arguments.positions import TERMS, var_watches
from pyomo_cvarcut._blocks.arguments.watch import Watch
from pyomo_cvarcut._blocks.base import RiskConstraintData
from pyomo_cvarcut._blocks.guard import Guard, ReformulatedLimit
from pyomo_cvarcut._blocks.kinds.cdar import CDaRConstraint, CDaRKeywords
from pyomo_cvarcut._blocks.kinds.cvar import (
    CVaRConstraint,
    CVaRConstraintData,
    CVaRKeywords,
)
from pyomo_cvarcut._blocks.kinds.dominance import DominanceConstraint, DominanceKeywords
from pyomo_cvarcut._blocks.kinds.evar import EVaRConstraint, EVaRKeywords
from pyomo_cvarcut._blocks.kinds.expectation import (
    ExpectationConstraint,
    ExpectationKeywords,
)
from pyomo_cvarcut._blocks.kinds.var import VaRConstraint, VaRKeywords
from pyomo_cvarcut._blocks.reports.prices import NOT_SOLVED, DualTail
from pyomo_cvarcut._blocks.state import BlockState, CutList
from pyomo_cvarcut._data.containers.factor_model import FactorProduct, FactorScenarios
from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._data.containers.loss_view import LossView
from pyomo_cvarcut._data.lazy.checksums import ChunkChecksum, ColumnChecksum
from pyomo_cvarcut._data.lazy.chunked import ChunkedScenarios
from pyomo_cvarcut._data.loss_tables.loss_table import LossRows, LossTable
from pyomo_cvarcut._data.storage.dense import ColumnScenarios, DenseScenarios
from pyomo_cvarcut._data.storage.sparse import SparseScenarios
from pyomo_cvarcut._data.storage.stacked import StackedScenarios
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.body import Body
from pyomo_cvarcut._expressions.quad_form_node import QuadForm
from pyomo_cvarcut._expressions.sums import Loss
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._solve.pricing.last_solve import LastSolve
from pyomo_cvarcut._solve.pricing.stamp import Stamp
from pyomo_cvarcut._solve.pricing.unstamped import UnstampedSolve
from pyomo_cvarcut._solve.progress import Progress
from pyomo_cvarcut._solve.result import Certificate, Result, SolveError


def _block_classes(name: str, kind: Any, keywords: type) -> dict[str, type]:
    return {
        f"scalar {name}": kind._scalar_class,
        f"indexed {name}": kind._indexed_class,
        f"{name} member": kind._ComponentDataClass,
        f"{name} keywords": keywords,
    }


FORMAT = 3
CLASSES: dict[str, type] = {
    **_block_classes("cvar", CVaRConstraint, CVaRKeywords),
    **_block_classes("cdar", CDaRConstraint, CDaRKeywords),
    **_block_classes("evar", EVaRConstraint, EVaRKeywords),
    **_block_classes("dominance", DominanceConstraint, DominanceKeywords),
    **_block_classes("var", VaRConstraint, VaRKeywords),
    **_block_classes("expectation", ExpectationConstraint, ExpectationKeywords),
    "formula": Formula,
    "loss": Loss,
    "fixed measure": FixedMeasure,
    "arguments": Arguments,
    "block state": BlockState,
    "last solve": LastSolve,
    "unstamped solve": UnstampedSolve,
    "stamp": Stamp,
    "dual tail": DualTail,
    "cut": Cut,
    "definition": Definition,
    "watch": Watch,
    "guard": Guard,
    "reformulated limit": ReformulatedLimit,
    "body": Body,
    "quad form": QuadForm,
    "cuts": CutList,
    "table": LabelledScenarios,
    "dense": DenseScenarios,
    "columns": ColumnScenarios,
    "sparse": SparseScenarios,
    "stacked": StackedScenarios,
    "factor product": FactorProduct,
    "chunks": ChunkedScenarios,
    "imprint": ChunkChecksum,
    "checksum": ColumnChecksum,
    "factors": FactorScenarios,
    "loss table": LossTable,
    "loss rows": LossRows,
    "loss view": LossView,
    "result": Result,
    "status": Status,
    "certificate": Certificate,
    "progress": Progress,
    "frontier": Frontier,
}
_NAMES = {kind: name for name, kind in CLASSES.items()}


def restore(version: int, name: str, is_call: bool, *arguments: Any) -> Any:
    """A stored object, before pickle gives it its state."""
    if version > FORMAT:
        raise InputError(
            f"This was stored in format {version}, by a later release of pyomo_cvarcut "
            f"than this one, which reads formats up to {FORMAT}. Upgrade to open it."
        )
    kind: Any = (CLASSES | _FORMAT_2 if version == 2 else CLASSES)[name]
    return kind(*arguments) if is_call else kind.__new__(kind, *arguments)


def _reduce(stored: Any) -> tuple[Any, ...]:
    make, arguments, *rest = stored.__reduce_ex__(2)
    is_call = make is type(stored)
    arguments = arguments if is_call else arguments[1:]
    return restore, (FORMAT, _NAMES[type(stored)], is_call, *arguments), *rest


# Libraries such as tblib take over the pickling of exceptions, so use public names.
InputError.__module__ = SolveError.__module__ = "pyomo_cvarcut"
for _kind in _NAMES:
    copyreg.pickle(_kind, _reduce)


def _migrating(kind: type, migrate: Callable[[Any], None]) -> type:
    """A class whose objects turn into ``kind`` as they get their stored state."""

    def set_state(block: Any, state: Any) -> None:
        block.__class__ = kind
        block.__setstate__(state)
        migrate(block)

    return type(kind)(
        kind.__name__, (kind,), {"__setstate__": set_state, "__slots__": ()}
    )


# Format 2, of releases 0.2.0 and 0.3.0.


class _BlockState2:
    """It kept a price, or why it had none, but not what that rested on."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        price, charges = state.pop("price", NOT_SOLVED), state.pop("charges", "")
        vars(self).update(state, last_solve=price)
        if not (isinstance(price, str) and isinstance(charges, str)):
            solve = UnstampedSolve(state["block"])
            price = 0.0 if isinstance(price, str) else price
            with suppress(AttributeError):  # Its Param may be what is being loaded.
                solve.limit = value(state["definition"].limit, exception=False)
            vars(self).update(last_solve=solve, price=price)
        self.__class__ = BlockState  # type: ignore[assignment]


class _Definition2:
    """It watched no containers, and had a column for every position."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, without_column={}, entries={})
        vars(self)["watches"] = _watches_on_positions(state)
        self.__class__ = Definition  # type: ignore[assignment]


def _watches_on_positions(definition: dict[str, Any]) -> dict[str, Watch]:
    if definition["table"] is None:
        return {}
    terms, labels = definition["terms"], definition["term_labels"]
    given = terms if labels is None else dict(zip(labels, terms, strict=True))
    watches = {TERMS: Watch("positions", given, given)}
    with suppress(AttributeError):  # The Var itself may be what is being loaded.
        watches |= var_watches(terms, labels)
    return watches


def _guard_reformulation(block: Any) -> None:
    """Its rows did not notice edits, and the bounds behind a big M were not noted."""
    # There may be none, or a suffix may have led here before its rows were loaded.
    with suppress(AttributeError):
        state, rows = block._state, block.reformulation
        if (table := state.definition.table) is not None and table.source.lazy:
            state._reformulated_sums = None  # None were taken of a lazy matrix.
        if type(state.definition.measure) is VaRKeywords:
            state._reformulated_ranges = state.definition.ranges()
        rows.limit.__class__ = ReformulatedLimit
        rows.limit._is_as_built = True


class _LossRows2:
    """It only warned of some occurrences that may be told apart wrongly."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        doubt = state.pop("caution", "").replace(" They were taken as one event.", "")
        vars(self).update(state, refusal=state.get("refusal") or doubt)
        self.__class__ = LossRows  # type: ignore[assignment]


_FORMAT_2: dict[str, type] = {
    name: _migrating(kind, _guard_reformulation)
    for name, kind in CLASSES.items()
    if issubclass(kind, RiskConstraintData)
} | {"block state": _BlockState2, "definition": _Definition2, "loss rows": _LossRows2}


# Format 1, of release 0.1.0, names classes by their paths at that time.


class _Unused:
    """What is worked out again from the rest."""


def _migrate_block(block: Any) -> None:
    stored = vars(block)
    if "_rule" in stored:
        stored["_rule"] = Initializer(block._build_member)
    if (old := stored.pop("_built", None)) is None:
        return
    parts = {key: item for key, item in vars(old).items() if key != "constant_risk"}
    numbers = parts["numbers"] = dict(parts["numbers"])
    levels = {key: numbers.pop(key) for key in LEVELS}
    # The model's components may not have their own state yet.
    watches = _watches_on_positions(parts)
    definition = Definition(**parts, measure=CVaRKeywords(levels), watches=watches)
    state = _BlockState2()
    state.__setstate__(
        {
            "block": block,
            "definition": definition,
            "price": stored.pop("_price"),
            "is_reformulated": stored.pop("_reformulated"),
            "_own_rows": stored.pop("_own_rows"),
            "_digest": stored.pop("_digest"),
        }
    )
    del stored["_scratch"]
    stored["_state"], stored["cuts"].__class__ = state, CutList
    _guard_reformulation(block)


_format_1 = partial(_migrating, migrate=_migrate_block)
_MOVED = {
    "_analysis.frontier.Frontier": Frontier,
    "_component.arguments.Arguments": Arguments,
    "_component.block.ScalarCVaRConstraint": _format_1(CLASSES["scalar cvar"]),
    "_component.block.IndexedCVaRConstraint": _format_1(CLASSES["indexed cvar"]),
    "_component.block.CVaRConstraintData": _format_1(CVaRConstraintData),
    "_component.block._build_member": _Unused,
    "_component.block.Scratch": _Unused,
    "_component.definition.Definition": Definition,
    "_component.guard.Guard": Guard,
    "_measures.Measure": _Unused,
    "_readers.loss_table.LossRows": LossRows,
    "_readers.loss_table.LossTable": LossTable,
    "_risk.RiskFunction": _Unused,
    "_scenarios.chunked.ChunkedScenarios": ChunkedScenarios,
    "_scenarios.dense.ColumnScenarios": ColumnScenarios,
    "_scenarios.dense.DenseScenarios": DenseScenarios,
    "_scenarios.factors.FactorScenarios": FactorScenarios,
    "_scenarios.factors._Product": FactorProduct,
    "_scenarios.sparse.SparseScenarios": SparseScenarios,
    "_scenarios.stacked.StackedScenarios": StackedScenarios,
    "_scenarios.tables.LabelledScenarios": LabelledScenarios,
    "_scenarios.view.LossView": LossView,
    "_solving.certificate.Certificate": Certificate,
    "_solving.monitor.Progress": Progress,
    "_solving.result.Result": Result,
    "_solving.result.SolveError": SolveError,
    "_solving.status.Status": Status,
}
for _path, _successor in _MOVED.items():
    _module, _, _name = f"{__package__}.{_path}".rpartition(".")
    setattr(sys.modules.setdefault(_module, ModuleType(_module)), _name, _successor)
