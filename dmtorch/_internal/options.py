"""What decides a module's results, as plain data, for the keys of caches and of batch folders."""

import hashlib
import inspect
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor, nn

from dmtorch._internal.private.of_torch import forward_hooks, has_hooks

_PLAIN = bool, int, float, str, tuple, type(None)


def digest(tensor: Tensor) -> str:
    """Tells tensors apart by type, shape and content."""
    data = tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy()
    return f"{tensor.dtype} {tuple(tensor.shape)} {hashlib.sha256(data.data).hexdigest()}"


def options_of(value: Any) -> Any:
    """A module's options and weights as JSON data.

    For dmtorch's modules these are the options that differ from their defaults, so that an option added later
    does not change the description. The back end is left out: all compute the same thing. A module whose options
    are not all plain attributes corrects the result in a method `_amend_options(options)`.
    """
    if isinstance(value, Tensor):
        return digest(value)
    if isinstance(value, (tuple, list)):
        return [options_of(item) for item in value]
    if not isinstance(value, nn.Module):
        return value
    kind = type(value)
    if not kind.__module__.startswith("dmtorch."):
        plain = {
            k: v for k, v in vars(value).items() if isinstance(v, bool | int | float | str) and not k.startswith("_")
        }
        weights = {name: digest(tensor) for name, tensor in value.state_dict().items() if isinstance(tensor, Tensor)}
        return {"class": kind.__qualname__, "layers": repr(value), "attributes": plain, "weights": weights}
    options = {"class": kind.__name__}
    for name, parameter in inspect.signature(kind).parameters.items():
        named = parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if named and name != "backend" and (option := options_of(getattr(value, name))) != parameter.default:
            options[name] = option
    if hasattr(kind, "_amend_options"):
        kind._amend_options(value, options)
    return options


def plain_attributes(module: nn.Module) -> Hashable:
    """The type of `module`, and its own numbers, flags and names."""
    return type(module), *(item for item in vars(module).items() if isinstance(item[1], _PLAIN))


def has_own_forward(module: Any, kind: type[nn.Module]) -> bool:
    """Whether calling `module` enters `kind.forward`, so that it takes all that this does."""
    return isinstance(module, kind) and type(module).forward is kind.forward and "forward" not in module.__dict__


def is_stock(module: Any, kind: type[nn.Module]) -> bool:
    """Whether calling `module` runs `kind.forward` and nothing else, so that a kernel may stand in for it."""
    return type(module) is kind and "forward" not in module.__dict__ and not has_hooks(module)


def hook_names(module: nn.Module) -> list[str]:
    """The functions that were attached to `module` or its children, and so may change what they return."""
    return [
        f"{path}:{getattr(hook, '__qualname__', type(hook).__qualname__)}"
        for path, child in module.named_modules()
        for hook in (*forward_hooks(child), vars(child).get("forward"))
        if hook is not None
    ]
