"""What a solve's duals say of a block, for as long as that solve stands."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._blocks.guard import is_active
from pyomo_cvarcut._risk.function import Cut

NOT_SOLVED = "it has not been solved with cvarcut yet, so solve the model first"


class PricedSolve(Protocol):
    """The last solve of a model. All its blocks share it."""

    #: If not, the blocks get their prices when it is first confirmed.
    is_priced: bool

    def confirm(self) -> str | None:
        """Why it has no prices, if so. This reads the model and its scenarios."""


class DualTail(NamedTuple):
    """The cuts that carried a risk's price at some positions, each with its share."""

    fingerprint: bytes
    positions: Vector
    shares: list[tuple[float, Cut]]


def shadow_prices(states: Iterable[Any]) -> list[float | str]:
    """Each block's, or why it has none. A solve that they share is confirmed once."""
    reasons: dict[int, str | None] = {}

    def price(state: Any) -> float | str:
        if not is_active(state.block):
            return "it is not active"
        if isinstance(solve := state.last_solve, str):
            return solve
        if state.definition.limit is None:
            return "it has no limit"
        if id(solve) not in reasons:
            reasons[id(solve)] = solve.confirm()
        return reasons[id(solve)] or float(state.price)

    return list(map(price, states))
