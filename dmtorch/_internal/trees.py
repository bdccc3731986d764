"""The tensors inside tuples, lists, dicts and dataclasses, however these are nested."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torch import Tensor


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """A copy of `tree`, with `function` of each tensor in its place."""
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, tuple | list):
        items = [map_tensors(function, item) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if isinstance(tree, dict):
        return {key: map_tensors(function, item) for key, item in tree.items()}
    if is_dataclass(tree) and not isinstance(tree, type):
        return replace(tree, **{field.name: map_tensors(function, getattr(tree, field.name)) for field in fields(tree)})
    return tree


def tensors_in(tree: Any) -> list[Tensor]:
    """The tensors of `tree`, in order."""
    if isinstance(tree, Tensor):
        return [tree]
    if is_dataclass(tree) and not isinstance(tree, type):
        tree = [getattr(tree, field.name) for field in fields(tree)]
    items = tree.values() if isinstance(tree, dict) else tree if isinstance(tree, tuple | list) else ()
    return [tensor for item in items for tensor in tensors_in(item)]


def with_tensors(tree: Any, tensors: Iterable[Tensor]) -> Any:
    """A copy of `tree`, with `tensors` in place of those that `tensors_in` gives."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree)


def layout_of(tree: Any) -> Hashable:
    """All of `tree` but the values and the strides of its tensors."""
    if isinstance(tree, Tensor):
        return tree.shape, tree.dtype, tree.device
    if is_dataclass(tree) and not isinstance(tree, type):
        return type(tree), *(layout_of(getattr(tree, field.name)) for field in fields(tree))
    items = tree.items() if isinstance(tree, dict) else tree if isinstance(tree, tuple | list) else None
    return tree if items is None else tuple(map(layout_of, items))
