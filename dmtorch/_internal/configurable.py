"""Modules whose options are declared once, checked whenever they are set, and saved by their public names."""

import inspect
import pkgutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import NoneType
from typing import Any, ClassVar, NamedTuple, dataclass_transform, get_args

from torch import Tensor, nn

from dmtorch._internal.presets import nearest

_SHARED = "backend", "input_range"  # Set on a module, these are set on every module inside it too.


class _Option(NamedTuple):
    default: Any
    check: Callable[[str, Any], Any]
    annotation: Any = None

    def checked(self, name: str, value: Any) -> Any:
        return None if value is None and NoneType in get_args(self.annotation) else self.check(name, value)


def option(default: Any, check: Callable[..., Any], *limits: Any, **named: Any) -> Any:
    """Declare an option of a `Configurable`, as in `sweeps: int = option(25, whole, 1, 10_000)`.

    `check(name, value, *limits, **named)` gives the value to keep, or raises. None passes if the annotation allows it.
    """
    return _Option(default, lambda name, value: check(name, value, *limits, **named))


@dataclass_transform(kw_only_default=True, eq_default=False)
class Configurable(nn.Module):
    """Each `option` of the class is a keyword of its constructor and an attribute.

    A module that was saved before an option existed loads with that option's default.
    """

    _OPTIONS: ClassVar[dict[str, _Option]] = {}
    # Sub-modules that hold their own options, which the whole also takes, reads and sets.
    _PARTS: ClassVar[dict[str, type["Configurable"]]] = {}

    def __init__(self) -> None:
        super().__init__()

    def __init_subclass__(cls, **named: Any) -> None:
        super().__init_subclass__(**named)
        if own := {name: value for name, value in vars(cls).items() if isinstance(value, _Option)}:
            options = {name: own[name]._replace(annotation=inspect.get_annotations(cls)[name]) for name in own}
            for base in cls.__bases__:
                options |= {name: value for name, value in getattr(base, "_OPTIONS", {}).items() if name not in options}
            for name in own:
                delattr(cls, name)
            cls._OPTIONS, cls.__init__ = options, _constructor(options)  # type: ignore[method-assign]

    def _assemble(self, options: dict[str, Any]) -> None:
        """Take the constructor's unchecked `options`, and build the parts."""
        for name, value in options.items():
            if not self._holders(name):
                self._keep(name, self._OPTIONS[name].checked(name, value))
        for part, kind in self._PARTS.items():
            self.add_module(part, kind(**{name: options[name] for name in kind._OPTIONS}))

    def _check_together(self) -> None:
        """Raise if options that are each valid do not go together."""

    def _holders(self, name: str) -> list[str]:
        return [part for part, kind in self._PARTS.items() if name in kind._OPTIONS]

    def _keep(self, name: str, value: Any) -> None:
        """Set an option whose `value` has been checked."""
        for holders, kind in ((self._parameters, nn.Parameter), (self._modules, nn.Module)):
            if not isinstance(value, kind):
                holders.pop(name, None)
        super().__setattr__(name, value)

    def _spread(self, name: str, value: Any) -> None:
        holders = [getattr(self, part) for part in self._holders(name)] or [self]
        for module in self.modules() if name in _SHARED else holders:
            if isinstance(module, Configurable) and name in module._OPTIONS and not module._holders(name):
                module._keep(name, value)
            elif module in holders and module is not self:  # A part that has been replaced by anyone's module.
                setattr(module, name, value)

    def __getattr__(self, name: str) -> Any:
        for part, kind in self._PARTS.items():
            if name in kind._OPTIONS:
                return getattr(super().__getattr__(part), name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._OPTIONS:
            super().__setattr__(name, value)
            return
        before = getattr(self, name, None)
        # Torch's own tools swap a learned weight for a copy or a loaded one, which may have left the option's range.
        swapped = isinstance(value, Tensor) and (isinstance(before, Tensor) or not hasattr(self, name))
        self._spread(name, value if swapped and value.numel() == 1 else self._OPTIONS[name].checked(name, value))
        try:
            for module in () if swapped else (self, *(getattr(self, part) for part in self._holders(name))):
                if isinstance(module, Configurable):
                    module._check_together()
        except (TypeError, ValueError):
            self._spread(name, before)
            raise

    def extra_repr(self) -> str:
        own = {name: getattr(self, name) for name in self._OPTIONS if not self._holders(name)}
        return ", ".join(
            f"{name}={'learned' if isinstance(value, Tensor) else repr(value)}"
            for name, value in own.items()
            if not isinstance(value, nn.Module)
        )

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = _public_name(type(self))
        return super().__reduce_ex__(protocol) if name is None else (_PublicClass(name), (), self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        private = [part for part, kind in self._PARTS.items() if type(getattr(self, part)) is kind]
        private = [part for part in private if _public_name(self._PARTS[part]) is None]
        return state | {"_modules": self._modules | {part: getattr(self, part).__getstate__() for part in private}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).clear()
        super().__setstate__(state)
        for part, kind in self._PARTS.items():
            stored: Any = self._modules.get(part)
            if not isinstance(stored, nn.Module):
                self._modules[part] = module = kind()
                if stored is not None:
                    module.__setstate__(stored)
        # Version 0.1 kept the options of the parts in the whole.
        for holders in (vars(self), self._parameters, self._modules):
            for name in [name for name in holders if self._holders(name)]:
                value = holders.pop(name)
                for part in self._holders(name):
                    getattr(self, part)._keep(name, value)
        for name, declared in self._OPTIONS.items():
            if not hasattr(self, name):
                self._keep(name, declared.checked(name, declared.default))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any, **named: Any) -> None:
        # So did its state dicts, where a learned option such as "alpha" lies directly under the whole.
        for key in [key for key in state_dict if key.startswith(prefix)]:
            path = key.removeprefix(prefix)
            if parts := self._holders(path.partition(".")[0]):
                state_dict[f"{prefix}{parts[0]}.{path}"] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *others, **named)


def _constructor(options: dict[str, _Option]) -> Any:
    def __init__(self: Configurable, **given: Any) -> None:
        super(Configurable, self).__init__()
        for name in given:
            if name not in options:
                message = f"{type(self).__name__} got an unexpected keyword argument {name!r}; {nearest(name, options)}"
                raise TypeError(message)
        self._assemble({name: given.get(name, declared.default) for name, declared in options.items()})
        self._check_together()

    keywords = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=declared.default, annotation=declared.annotation
        )
        for name, declared in options.items()
    ]
    first = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    vars(__init__)["__signature__"] = inspect.Signature([first, *keywords], return_annotation=None)
    return __init__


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
