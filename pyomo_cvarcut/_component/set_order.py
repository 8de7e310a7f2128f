"""Refuses to pair anything by the order of a Pyomo set that has none."""

from collections.abc import Iterable
from typing import Any

from pyomo.common.sorting import sorted_robust
from pyomo.core.base.component import ComponentData

from pyomo_cvarcut._component.linear import is_indexed
from pyomo_cvarcut._errors import InputError


def require_order(given: Any, partner: str) -> None:
    """For an indexed component that is to be paired by place."""
    if is_indexed(given) and not given.index_set().isordered():
        raise InputError(
            f"{given.name} is indexed by a set without an order, so it cannot be "
            f"paired by place with {partner}. Index it by a list, or label both."
        )


def require_own_order(items: Iterable[Any], partner: str) -> None:
    """For items that may have come from going through such a component."""
    by_owner: dict[int, dict[int, Any]] = {}
    for item in items:
        if isinstance(item, ComponentData):
            by_owner.setdefault(id(item.parent_component()), {})[id(item)] = item
    for found in by_owner.values():
        owner = next(iter(found.values())).parent_component()
        is_unordered = is_indexed(owner) and not owner.index_set().isordered()
        is_gone_through = is_unordered and [*found] == [*map(id, owner.values())]
        if is_gone_through and list(owner) not in _visible_orders(owner):
            require_order(owner, partner)


def _visible_orders(component: Any) -> list[list[Any]]:
    """By their numbers from 0, and as the user listed the indices or else sorted."""
    initial = getattr(component.index_set(), "_init_values", None)
    listed = initial(None, None) if initial and initial.constant() else set()
    if isinstance(listed, set | frozenset):
        listed = sorted_robust(component)
    return [list(range(len(component))), list(listed)]
