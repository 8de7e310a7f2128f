"""Refuses to pair anything by the order of a Pyomo set that has none."""

from collections.abc import Iterable
from typing import Any

from pyomo.common.sorting import sorted_robust
from pyomo.core.base.component import ComponentData

from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.linear import is_indexed


def require_order(given: Any, partner: str) -> None:
    """For an indexed component that is to be paired by place."""
    if is_indexed(given) and not given.index_set().isordered():
        raise InputError(
            f"{given.name} is indexed by a set without an order, so it cannot be "
            f"paired by place with {partner}. Index it by a list, or label both."
        )


def require_own_order(items: Iterable[Any], partner: str) -> None:
    """For items that may have come from going through such a component, or a slice."""
    by_owner: dict[int, dict[int, Any]] = {}
    for item in items:
        if isinstance(item, ComponentData):
            by_owner.setdefault(id(item.parent_component()), {})[id(item)] = item
    for found in by_owner.values():
        owner = next(iter(found.values())).parent_component()
        if not is_indexed(owner) or owner.index_set().isordered():
            continue
        indices = [item.index() for item in found.values()]
        sets = list(owner.index_set().subsets())
        is_product = len(sets) > 1 and all(each.dimen == 1 for each in sets)
        parts = (
            zip(sets, zip(*indices, strict=True), strict=True)
            if is_product
            else [(owner.index_set(), indices)]
        )
        if any(_is_own_order(each, [*dict.fromkeys(order)]) for each, order in parts):
            require_order(owner, partner)


def _is_own_order(indices: Any, order: list[Any]) -> bool:
    """Whether it is the set's, and not by number, as the user listed it, or sorted."""
    if indices.isordered() or not indices.isfinite() or order != list(indices):
        return False
    initial = getattr(indices, "_init_values", None)
    listed = initial(None, None) if initial and initial.constant() else set()
    if isinstance(listed, set | frozenset):
        listed = sorted_robust(order)
    return order not in (list(range(len(order))), list(listed))
