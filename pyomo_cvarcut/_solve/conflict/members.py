"""What a conflict can be made of: the user's limits, constraints and bounds."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._blocks.base import state_of
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.components import is_users, sides_of
from pyomo_cvarcut._expressions.convex.parts import PartReader
from pyomo_cvarcut._expressions.trees import variables_by_id
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._solve.conflict.deletion_filter import NOBODY
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays


class Role(IntEnum):
    """What a component contributes to a conflict."""

    limit = auto()
    #: A block's body is at least its risk.
    body = auto()
    constraint = auto()
    bounds = auto()
    #: The objective is defined only in some places, as a logarithm is.
    domain = auto()


class Member(NamedTuple):
    role: Role
    component: Any

    @property
    def expressions(self) -> list[tuple[Any, int]]:
        """What rewriting may have read of it, each with a side.

        That is 1 where it may be convex, -1 where concave, and 0 for a whole component.
        """
        if self.role not in (Role.limit, Role.body):
            return [(self.component, 0)]
        definition = state_of(self.component).definition
        side = definition.direction or 1
        sides = [(definition.limit, -1)] * (self.role is Role.limit)
        if definition.table is None:
            sides += [(term, int(definition.sign) * side) for term in definition.terms]
        return [(definition.shift, side), *sides]


def members_of(arrays: ModelArrays, program: Program) -> tuple[list[Member], Indices]:
    """With the number of the member that owns each part, as ``ByPart`` has them."""
    members: list[Member] = []
    numbers: dict[tuple[Role, int], int] = {}

    def number(member: Member | None) -> int:
        if member is None:
            return NOBODY
        if (key := (member.role, id(member.component))) not in numbers:
            numbers[key] = len(members)
            members.append(member)
        return numbers[key]

    return members, np.array(list(map(number, _owners(arrays, program))))


def _owners(arrays: ModelArrays, program: Program) -> Iterator[Member | None]:
    is_bounded = np.isfinite(program.lower) | np.isfinite(program.upper)
    for variable, has_bounds in zip(arrays.variables, is_bounded, strict=True):
        is_member = has_bounds and not arrays.has_placeholder
        yield Member(Role.bounds, variable) if is_member else None
    blocks = [
        Member(Role.body if entry.is_term else Role.limit, entry.state.block)
        for entry in arrays.blocks
    ]
    others = [*blocks, Member(Role.domain, arrays.objective)]
    owner_of = {id(part): each for each in others for part, _ in each.expressions}
    for label in [*program.row_labels, *arrays.general]:
        part = label if is_users(label) else getattr(label, "domain_of", None)
        usual = Member(Role.constraint, part)
        yield None if part is None else owner_of.get(id(part), usual)
    yield from blocks


def bounds_for_convexity(arrays: ModelArrays, members: list[Member]) -> list[Member]:
    """Those by which a member was read as convex, as ``t >= 0`` in ``x**2 <= t**2``.

    The member's rows imply such bounds, so a search can do without them.
    """
    named, needed = {id(member.component) for member in members}, []
    for member in (each for each in members if each.role is not Role.domain):
        for part, side in (
            e for e in member.expressions if id(e[0]) in arrays.rewritten
        ):
            others = [v for v in variables_by_id(part).values() if id(v) not in named]
            for group in by_component(filter(_has_bounds, others)):
                if not _is_convex_without_bounds(part, side, group):
                    named.update(map(id, group))
                    needed += [Member(Role.bounds, variable) for variable in group]
    return needed


def _has_bounds(variable: Any) -> bool:
    return not variable.fixed and variable.bounds != (None, None)


def _is_convex_without_bounds(part: Any, side: int, variables: list[Any]) -> bool:
    free = pyo.Var(range(len(variables)))
    free.construct()
    stand_ins = dict(zip(map(id, variables), free.values(), strict=True))
    try:
        if side:
            found = PartReader().side(replace_expressions(part, stand_ins), side, "")
        else:
            lower, body, upper = sides_of(part)
            body = replace_expressions(body, stand_ins)
            found = PartReader().constraint(part, lower, body, upper)
    except InputError:
        return False
    return found.reason is None


def by_component(parts: Iterable[Any]) -> list[list[Any]]:
    """Together if they belong to one indexed component."""
    groups = defaultdict(list)
    for part in parts:
        groups[id(part.parent_component())].append(part)
    return list(groups.values())
