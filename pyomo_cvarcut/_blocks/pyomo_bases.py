"""Pyomo's block classes, and stand-ins that tell type checkers of their members.

Pyomo has no annotations. To a checker, a class that derives from one of its classes has
every member, misspelt or not.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from typing_extensions import Self

    Method = Callable[..., Any]

    class BlockData:
        name: str
        local_name: str
        active: bool
        doc: str | None
        ctype: type
        add_component: Method
        block_data_objects: Method
        clone: Method
        collect_ctypes: Method
        component: Method
        component_data_objects: Method
        component_map: Method
        component_objects: Method
        del_component: Method
        find_component: Method
        getname: Method
        index: Method
        model: Method
        parent_block: Method
        parent_component: Method
        pprint: Method

        def __init__(self, *arguments: Any, **keywords: Any) -> None: ...
        def __setattr__(self, name: str, value: Any) -> None: ...
        def activate(self) -> None: ...
        def deactivate(self) -> None: ...
        def is_constructed(self) -> bool: ...
        def is_indexed(self) -> bool: ...

    class Block(BlockData):
        """Its members have its type, since a checker cannot tell if it is indexed."""

        _data: dict[Any, Any]
        dim: Method
        index_set: Method

        def __contains__(self, index: Any) -> bool: ...
        def __delitem__(self, index: Any) -> None: ...
        def __getitem__(self, index: Any) -> Self: ...
        def __iter__(self) -> Iterator[Any]: ...
        def __len__(self) -> int: ...
        def construct(self, data: Any = None) -> None: ...
        def items(self, sort: Any = ...) -> Iterator[tuple[Any, Self]]: ...
        def keys(self, sort: Any = ...) -> Iterator[Any]: ...
        def values(self, sort: Any = ...) -> Iterator[Self]: ...

else:
    from pyomo.core.base.block import Block, BlockData

__all__ = ["Block", "BlockData"]
