"""Refuses a model whose positions have changed in a way that a block cannot follow."""

from collections.abc import Iterable
from itertools import takewhile
from typing import Any

from pyomo.core.base.PyomoModel import Model
from pyomo.core.base.var import VarData
from pyomo.environ import value

from pyomo_cvarcut._errors import InputError, some
from pyomo_cvarcut._expressions.linear import is_indexed
from pyomo_cvarcut._expressions.trees import variables_by_id, variables_in


def is_zero(position: Any) -> bool:
    """Whether it is fixed at 0, so that it needs no scenarios."""
    is_fixed = isinstance(position, float) or position.is_fixed()
    return bool(is_fixed and value(position, exception=False) == 0)


def spanned_var(terms: list) -> Any:
    """An indexed Var of which each term holds one member, and all are held."""
    variables = (each for each in variables_in(terms[0]) if isinstance(each, VarData))
    owners: list[Any] = [variable.parent_component() for variable in variables]
    for owner in {id(owner): owner for owner in owners}.values():
        if not is_indexed(owner) or len(owner) != len(terms) or _is_one_slice(owner):
            continue
        members = set(map(id, owner.values()))
        held = (members.intersection(variables_by_id(term)) for term in terms)
        if set().union(*takewhile(lambda own: len(own) == 1, held)) == members:
            return owner
    return None


def _is_one_slice(owner: Any) -> bool:
    """Whether it has one period, say, so far. The next is for another block."""
    parts = zip(*owner, strict=True) if (owner.dim() or 0) > 1 else ()
    return any(len(set(part)) == 1 for part in parts)


def refuse_growth(owner: Any, known: dict[Any, Any]) -> None:
    """For positions that were written out for the ``known`` members of a Var."""
    if joined := [
        v.name for i, v in owner.items() if i not in known and not is_zero(v)
    ]:
        raise InputError(
            f"{some(joined, show=str)} joined {owner.name}, and the positions were "
            "written for its earlier members. Add to the list or dict that holds the "
            "positions, or fix the new members at 0, or build the block again."
        )


def refuse_deleted(variables: Iterable[Any], block: Any) -> None:
    """A limit on variables that the model no longer has would limit nothing."""
    if not isinstance(block.model(), Model):  # The block may have outlived its model.
        return
    owners = (v.parent_component() for v in variables if isinstance(v, VarData))
    for owner in {id(owner): owner for owner in owners}.values():
        if owner is None or not isinstance(owner.model(), Model):
            raise InputError(
                f"{'A variable' if owner is None else owner.name} is no longer part of "
                "the model. If you replaced it, build the block again."
            )


def departed(terms: Iterable[Any]) -> tuple[Any, ...]:
    """The variables in these whose index has left their Var's set."""
    variables = variables_by_id(*terms).values()
    owned = ((v, v.parent_component()) for v in variables if isinstance(v, VarData))
    return tuple(
        v
        for v, owner in owned
        if is_indexed(owner) and v.index() not in owner.index_set()
    )
