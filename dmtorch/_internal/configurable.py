"""The base of dmtorch's modules: their options are checked whenever they are set, and they are saved by public name."""

import inspect
import pkgutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor, nn

from dmtorch._internal.migrations import upgrade_module, upgrade_state_dict

Check: TypeAlias = Callable[[str, Any], Any]  # From an option's name and value to the value to keep. It may raise.
_SHARED = "backend", "input_range"  # Set on a module, these are set on every module inside it too.


def rule(check: Callable[..., Any], *limits: Any, optional: bool = False, **named: Any) -> Check:
    """A `Check`, as in `rule(whole, 1, 100)`. None passes if it is `optional`."""
    return lambda name, value: None if optional and value is None else check(name, value, *limits, **named)


class Configurable(nn.Module):
    """A module whose constructor assigns each of its options, which `_CHECKS` lists, to an attribute.

    Properties would not do, since `nn.Module` takes a Parameter or a module before a property's setter sees it.
    """

    _CHECKS: ClassVar[dict[str, Check]] = {}
    _LEARNABLE: ClassVar[tuple[str, ...]] = ()  # The options that may be an nn.Parameter.
    _HOMES: ClassVar[dict[str, str]] = {}  # The options that live in a sub-module, with its path.

    def __init__(self) -> None:
        super().__init__()

    def _check_together(self) -> None:
        """Raise if options that are each valid do not go together."""

    def __getattr__(self, name: str) -> Any:
        if name in self._HOMES:
            return getattr(self.get_submodule(self._HOMES[name]), name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._CHECKS and name not in self._HOMES:
            super().__setattr__(name, value)
            return
        is_new, before = not hasattr(self, name), getattr(self, name, None)
        # Torch's own tools swap a learned weight for a copy or a loaded one, which may have left the option's range.
        if name in self._LEARNABLE and isinstance(value, Tensor) and isinstance(before, Tensor) and value.numel() == 1:
            self._keep(name, value)
            return
        self._set(name, value)
        if all(hasattr(self, option) for option in self._CHECKS):  # Otherwise the constructor is still at work.
            try:
                self._check_together()
            except (TypeError, ValueError):
                if not is_new:
                    self._set(name, before)
                raise

    def _set(self, name: str, value: Any) -> None:
        if name in self._HOMES:
            setattr(self.get_submodule(self._HOMES[name]), name, value)
            return
        value, spreads = self._CHECKS[name](name, value), name in _SHARED and name in vars(self)
        for module in self.modules() if spreads else [self]:
            if isinstance(module, Configurable) and name in module._CHECKS:
                module._keep(name, value)

    def _keep(self, name: str, value: Any) -> None:
        """Set one of its own options without a check."""
        for holder, kind in ((self._parameters, nn.Parameter), (self._modules, nn.Module)):
            if not isinstance(value, kind):
                holder.pop(name, None)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        options = {name: getattr(self, name) for name in self._CHECKS}
        return ", ".join(
            f"{name}={'learned' if isinstance(value, Tensor) else repr(value)}"
            for name, value in options.items()
            if not isinstance(value, nn.Module)
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any, **named: Any) -> None:
        upgrade_state_dict(state_dict, prefix, self._HOMES)
        for name in self._LEARNABLE:  # A weight that was trained loads into a module in which it is a number.
            if isinstance(stored := state_dict.get(prefix + name), Tensor) and isinstance(getattr(self, name), float):
                self._keep(name, nn.Parameter(torch.empty_like(stored)))
        super()._load_from_state_dict(state_dict, prefix, *others, **named)

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = _public_name(type(self))
        return super().__reduce_ex__(protocol) if name is None else (_PublicClass(name), (), self.__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An option that did not exist when the module was saved gets its default."""
        vars(self).clear()
        super().__setstate__(state)
        upgrade_module(self, self._HOMES)
        owner = next(kind for kind in type(self).__mro__ if "_CHECKS" in vars(kind))
        for name, check in self._CHECKS.items():
            if not hasattr(self, name):
                self._keep(name, check(name, inspect.signature(owner).parameters[name].default))


def _public_name(kind: type) -> str | None:
    """Such as "dmtorch.flow:DeepFlow", if one of dmtorch's packages exports `kind`."""
    package = ".".join(kind.__module__.split(".")[:2])
    exported = package.startswith("dmtorch.") and getattr(sys.modules[package], kind.__name__, None) is kind
    return f"{package}:{kind.__name__}" if exported else None


@dataclass(frozen=True)
class _PublicClass:
    """Stands for a class in a pickle, which then holds its public name and not the file that defines it."""

    name: str

    def __call__(self) -> Any:
        return pkgutil.resolve_name(self.name)()

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)
