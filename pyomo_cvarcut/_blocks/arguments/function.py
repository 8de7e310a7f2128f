"""The keyword ``function``: a convex function of each scenario's loss."""

from dataclasses import dataclass
from typing import Any

from pyomo_cvarcut._errors import InputError, show, takes_arguments
from pyomo_cvarcut._expressions.convex.parts import PartReader
from pyomo_cvarcut._expressions.linear import as_expression
from pyomo_cvarcut._expressions.loss_function import SumOfAtoms
from pyomo_cvarcut._expressions.sums import Loss
from pyomo_cvarcut._expressions.trees import nodes, variables_in

IN_PYOMO_TERMS = (
    "Write it with Pyomo's functions, such as pyo.log, and with maximum() and "
    "minimum() in place of max, min and if."
)


@dataclass(frozen=True, eq=False)
class Formula:
    """The user's function, as the expression that it made of a :class:`Loss`."""

    expression: Any

    @classmethod
    def of(cls, function: Any, block: Any) -> "Formula":
        """Like a rule, it may take the model and the block's index before the loss."""
        if not callable(function) or hasattr(function, "is_expression_type"):
            raise InputError(
                f"function is {show(function)[:60]}; expected a function of one loss, "
                "such as lambda loss: maximum(loss, 0)."
            )
        index, before = block.index(), []
        if not takes_arguments(function, 1):
            indices = index if isinstance(index, tuple) else (index,)
            before = [block.parent_block()]
            before += indices if block.parent_component().is_indexed() else ()
        try:
            found = function(*before, Loss())
        except Exception as error:
            raise InputError(
                f"function failed on a Pyomo term that stands for the loss. "
                f"{IN_PYOMO_TERMS} It raised {type(error).__name__}: {error}"
            ) from error
        return cls(as_expression(found, lambda: "The result of function"))

    @property
    def is_live(self) -> bool:
        """Whether it holds anything that can change."""
        parts = (each for each in nodes(self.expression) if type(each) is not Loss)
        return any(hasattr(part, "parent_component") for part in parts)

    def read(self) -> SumOfAtoms:
        """At the current values of its Params."""
        for variable in variables_in(self.expression):
            if not (variable.fixed or type(variable) is Loss):
                raise InputError(
                    f"function holds the variable {variable.name}, but may hold only "
                    "the loss and Params. Put the variable in the offset, which is "
                    "part of the loss."
                )
        return SumOfAtoms(PartReader().convex_sum(self.expression, "function"))
