"""Notices edits of a container that the user gave a block."""

from collections.abc import Iterable, Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from operator import is_
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._blocks.arguments.params import holds_components
from pyomo_cvarcut._data.alignment import Pairing
from pyomo_cvarcut._data.containers.unpacking import unpack
from pyomo_cvarcut._data.containers.vectors import agree, plain_vector
from pyomo_cvarcut._data.optional_types import is_lazy
from pyomo_cvarcut._expressions.linear import is_indexed, members


@dataclass(frozen=True, eq=False)
class Watch:
    """The container, and a copy of what it held when the block read it."""

    name: str
    given: Any
    seen: Any
    #: Whether it is in profits while the matrix is in losses, or the other way round.
    is_negated: bool = False
    #: For a slice: the sizes of its component when it was last found to be unedited.
    _sizes: list[int] = field(default_factory=list)
    #: Whether it looks into the members of an indexed Expression.
    is_opened: bool = False

    @classmethod
    def on_expressions(cls, name: str, given: Any) -> "Watch":
        """For an indexed Expression whose members have been taken apart."""
        return cls(name, given, None, is_opened=True).read_again(flips=False)

    def is_edited(self) -> bool:
        if (sizes := self._sizes_behind_slice()) and sizes == self._sizes:
            return False
        now = self._contents()
        if _is_computed(self.given, self.name):
            return not agree(self.seen, now, Pairing.by_label)
        if is_unedited := _are_same(now, self.seen):
            self._sizes[:] = sizes
        return not is_unedited

    def _sizes_behind_slice(self) -> list[int]:
        """To go through a slice takes as long as going through the whole component."""
        if self.is_opened or not (is_indexed(self.given) and self.given.is_reference()):
            return []
        owner = next(iter(self.seen.values())).parent_component()
        if not (is_indexed(owner) and owner.index_set().isfinite()):
            return []
        owners = (member.parent_component() for member in self.seen.values())
        if len(owner) <= len(self.seen) or any(each is not owner for each in owners):
            return []
        return [len(owner), len(owner.index_set())]

    def current(self) -> Any:
        """What to read again."""
        return negated(self.seen) if self.is_negated else self.given

    def read_again(self, flips: bool) -> "Watch":
        """A watch from now on. ``flips`` if the matrix changes its sign."""
        seen = own_copy(self._contents())
        return replace(self, seen=seen, is_negated=self.is_negated != flips, _sizes=[])

    def _contents(self) -> Any:
        if self.is_opened:
            return {index: each.expr for index, each in members(self.given).items()}
        if is_indexed(self.given):
            return members(self.given)
        return plain_vector(self.given, self.name, Pairing.none)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Watch":
        """Clones of a model follow the same numbers, but have their own components."""
        if not _holds_components(self.seen):
            return self
        now = self.given if is_indexed(self.given) else self._contents()
        given, seen = (_cloned(each, memo) for each in (now, self.seen))
        return replace(self, given=given, seen=seen, _sizes=[])

    def __getstate__(self) -> dict[str, Any]:
        """The contents as they are now, without the container."""
        if is_indexed(self.given):
            return vars(self)
        now = own_copy(self._contents()) if self.is_edited() else self.seen
        return vars(self) | {"given": now}


def own_copy(given: Any) -> Any:
    """One that stays as it is when the user edits the container."""
    is_mutable = isinstance(given, Mapping | list | np.ndarray | pd.Series)
    if isinstance(given, Mapping) and not isinstance(given, dict):
        return dict(given)
    return copy(given) if is_mutable else given


def negated(given: Any) -> Any:
    """A vector of numbers or Params, with the opposite signs."""
    if is_indexed(given):
        return negated(members(given))
    if isinstance(given, Mapping):
        return {label: -item for label, item in given.items()}
    if isinstance(given, np.ndarray | pd.Series):
        return -(given if given.dtype == object else given.astype(np.float64))
    return [-item for item in given]


def _cloned(contents: Any, memo: dict[int, Any]) -> Any:
    if isinstance(contents, pd.Series):  # Its own deep copy would keep the items.
        return pd.Series(deepcopy(contents.to_numpy(), memo), contents.index)
    return deepcopy(contents, memo)


def _is_computed(given: Any, name: str) -> bool:
    is_plain = is_indexed(given) or type(given) in (dict, list, tuple)
    return not is_plain and is_lazy(unpack(given, name).values)


def _holds_components(seen: Any) -> bool:
    if isinstance(seen, np.ndarray | pd.Series):
        return seen.dtype == object and holds_components(list(seen))
    return holds_components(seen)


def _are_same(now: Any, seen: Any) -> bool:
    if now is seen:
        return True
    if not isinstance(now, Mapping | list | np.ndarray | pd.Series):
        return False
    if len(now) != len(seen):
        return False
    if isinstance(now, Mapping):
        return list(now) == list(seen) and _have_same_items(now.values(), seen.values())
    if isinstance(now, pd.Series) and not now.index.equals(seen.index):
        return False
    if isinstance(now, list) or now.dtype == object:
        return _have_same_items(now, seen)
    return np.array_equal(now, seen)


def _have_same_items(now: Iterable[Any], seen: Iterable[Any]) -> bool:
    return all(map(is_, now, seen)) or all(map(is_same, now, seen))


def is_same(one: Any, other: Any) -> bool:
    """Whether they are one object, or equal numbers or labels."""
    return one is other or (all(map(_is_plain, (one, other))) and bool(one == other))


def _is_plain(item: Any) -> bool:
    is_label = pd.api.types.is_scalar(item) or isinstance(item, tuple)
    return is_label and not holds_components([item])
