"""Describes all that decides a module's results, for the key of a cache.

dmtorch's own modules are known by their options, and installed code by its name and version. Of a user's module, every
attribute counts, and so does its code, with the closures and the global variables that it reads.
"""

import copyreg
import hashlib
import inspect
import sys
from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmtorch._internal.options import digest
from dmtorch._internal.private.of_torch import forward_hooks

_BOOKKEEPING = vars(nn.Module()).keys()


def module_key(module: nn.Module) -> Any:
    """JSON data that is the same in every process, and differs between modules whose results may differ.

    Options count even at their defaults, which a release may change. The back end does not: all compute the same.

    Raises:
        TypeError: if the module holds something whose state cannot be read, such as an open file.
    """
    try:
        return _Walk().key(module)
    except Exception as error:  # An object may refuse to be copied with any kind of error.
        raise TypeError(f"not all of its state can be read ({error})") from error


def is_ours(module: nn.Module) -> bool:
    """Whether the class of `module` is one of dmtorch's."""
    return type(module).__module__.startswith("dmtorch.")


class _Walk:
    """Follows references. An object that it meets again is known by its turn."""

    def __init__(self) -> None:
        self._met: dict[int, tuple[int, Any]] = {}  # It holds each object, so that no other gets its id.

    def key(self, module: nn.Module) -> Any:
        parts = dict(module.named_modules())
        for part in parts.values():
            self._met.setdefault(id(part), (len(self._met), part))
        hooks = [[path, self._plain(hook)] for path, part in parts.items() for hook in _attached(part)]
        return [{path: self._own(part) for path, part in parts.items()}, hooks]

    def _own(self, module: nn.Module) -> Any:
        kind = type(module)
        values: dict[str, Any] = dict([*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)])
        for base in kind.__mro__:
            values |= {name: getattr(module, name, None) for name in _option_names(base)}
        # A child has a key of its own.
        values |= {name: type(value).__qualname__ for name, value in values.items() if isinstance(value, nn.Module)}
        if not is_ours(module):
            values |= {name: value for name, value in vars(module).items() if name not in _BOOKKEEPING}
            values["__class__"] = kind
        return [kind.__qualname__, self._plain(values)]

    def _plain(self, value: Any) -> Any:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, Tensor):
            return digest(value)
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()
        if isinstance(value, PurePath | torch.dtype | complex | np.generic):
            return str(value)
        if type(value) in (tuple, list):
            return [self._plain(item) for item in value]
        if type(value) is dict:
            return {
                name if isinstance(name, str) else str(self._plain(name)): self._plain(v) for name, v in value.items()
            }
        if isinstance(value, set | frozenset):
            return sorted(str(self._plain(item)) for item in value)
        if id(value) in self._met:
            return {"again": self._met[id(value)][0]}
        self._met[id(value)] = len(self._met), value
        return self.key(value) if isinstance(value, nn.Module) else self._plain(_contents(value))


def _attached(module: nn.Module) -> list[Any]:
    """The hooks of `module`, and the functions that replace its methods."""
    own = [value for name, value in vars(module).items() if callable(value) and hasattr(type(module), name)]
    return [*forward_hooks(module), *(value for value in own if not isinstance(value, nn.Module))]


@cache
def _option_names(kind: type) -> list[str]:
    """The options of one of dmtorch's classes."""
    ours = kind.__module__.startswith("dmtorch.")
    return [name for name in inspect.signature(kind).parameters if name != "backend"] if ours else []


def _contents(value: Any) -> Any:
    """What an object consists of."""
    match value:
        case ModuleType():
            return value.__name__, _version(value.__name__)
        case type() if (version := _version(value.__module__)) is not None:
            return value.__module__, value.__qualname__, version
        case type():
            # Python and `abc` keep notes in a class, some of them only once it has been pickled.
            own = {n: v for n, v in vars(value).items() if callable(v) or not n.startswith(("__", "_abc_"))}
            return value.__qualname__, own, value.__bases__
        case FunctionType():
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, value.__defaults__, value.__kwdefaults__, closure, _globals_of(value)
        case CodeType():
            return value.co_code, value.co_consts, value.co_names
        case MethodType():
            return value.__func__, value.__self__
        case property():
            return value.fget
        case cached_property():
            return value.func
        case Mapping():
            return type(value), list(value.items()), getattr(value, "__dict__", None)
    if callable(value) and "__wrapped__" in dir(value) and not isinstance(value.__wrapped__, type):
        return type(value), value.__wrapped__, getattr(value, "__dict__", None)
    state = copyreg.dispatch_table.get(type(value), lambda own: own.__reduce_ex__(4))(value)  # As pickle reads it.
    return state if isinstance(state, str) else [*state[:3], *(list(items or ()) for items in state[3:5])]


def _globals_of(function: FunctionType) -> Any:
    """The global variables that a user's function names, also those in the user's other files."""
    if (version := _version(function.__globals__.get("__name__", ""))) is not None:
        return version
    names, spaces, found = sorted(_names_in(function.__code__)), [function.__globals__], []
    for space in spaces:
        for name, value in ((name, space[name]) for name in names if name in space):
            found.append((name, value))
            is_users = isinstance(value, ModuleType) and _version(value.__name__) is None
            if is_users and not any(vars(value) is known for known in spaces):
                spaces.append(vars(value))
    return found


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


@cache
def _version(module: str) -> str | None:
    """The version of an installed `module`, or None for the user's own code. dmtorch has its revision instead."""
    name = module.partition(".")[0]
    if name == "dmtorch" or name in sys.stdlib_module_names:
        return ""
    package = sys.modules.get(name)
    folders = PurePath(getattr(package, "__file__", None) or "").parts
    installed = "site-packages" in folders or "dist-packages" in folders
    return str(package.__version__) if installed and package and hasattr(package, "__version__") else None
