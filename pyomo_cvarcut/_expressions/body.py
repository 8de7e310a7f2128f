"""A block's risk as a term of Pyomo expressions."""

from typing import Any

from pyomo.core.base.var import ScalarVar

from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.trees import variables_in


class Body(ScalarVar):
    """A solve holds it at or above the risk, and then gives it the risk as its value.

    That is exact wherever a convex term may stand, which the solve checks.
    """

    @property
    def order(self) -> float | None:
        """Its root of this order is convex, if its function is a sum of such powers."""
        block = self.parent_block()
        function = None if block is None else block._state.current().function
        return None if function is None or not function.root else function.root[1]

    def check(self, *, is_block_active: bool) -> None:
        """Refuse anything that would let its value differ from the risk."""
        if not is_block_active:
            raise InputError(
                f"{self.name} is used, but {self.parent_block().name} is not an active "
                "part of the model. Activate it, or take the term out. For a term "
                "without a limit, leave the limit out."
            )
        if self.fixed or self.lb is not None or not self.is_continuous():
            raise InputError(
                f"{self.name} is fixed, or has a lower bound or another domain. It is "
                "the risk, which is convex, so it can only be capped or minimised."
            )


def is_body(node: Any) -> bool:
    """Whether it is a body. That of a reformulated block is an ordinary variable."""
    if type(node) is not Body:
        return False
    block = node.parent_block()
    return block is None or not block._state.is_reformulated


def has_body(variables: list[Any]) -> bool:
    """Quicker than asking each of them."""
    return Body in map(type, variables) and any(map(is_body, variables))


def holds_a_body(part: Any) -> bool:
    """Of a constraint or an expression."""
    return any(map(is_body, variables_in(part)))
