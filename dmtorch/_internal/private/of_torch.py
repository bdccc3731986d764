"""The private names of torch. Each has a slower or more cautious stand-in, which is used if the name is gone."""

import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

_Function = TypeVar("_Function", bound=Callable[..., Any])
MISSING: list[str] = []


def _find(name: str, stand_in: Any) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        MISSING.append(name.replace(":", "."))
        return stand_in


set_grad_enabled = _find("torch:_C._set_grad_enabled", torch.set_grad_enabled)
is_any_autocast_enabled = _find("torch:_C._is_any_autocast_enabled", lambda: True)
is_transforming = _find("torch:_C._are_functorch_transforms_active", lambda: False)  # Inside one of `torch.func`.
is_fake = _find("torch._subclasses.fake_tensor:is_fake", lambda tensor: tensor.untyped_storage().device.type == "meta")
assert_in_graph = _find("torch:_assert_async", lambda passed, message: None)
collate_functions = _find("torch.utils.data._utils.collate:default_collate_fn_map", {})

_count_modes = _find("torch:_C._len_torch_dispatch_stack", lambda: 1)
_has_function_mode = _find("torch:_C._is_torch_function_mode_enabled", lambda: True)
_is_tracing = _find("torch:_C._get_tracing_state", lambda: True)
_is_profiling = _find("torch:autograd._profiler_enabled", lambda: True)
_find("torch.autograd.forward_ad:_current_level", None)
_mode_of = _find("torch:_C._get_dispatch_mode", None)
_FAKE = _find("torch:_C._TorchDispatchModeKey.FAKE", None)
_exclude = _find("torch:_C._SetExcludeDispatchKeyGuard", None)
_AUTOGRAD = _find("torch:_C.DispatchKey.AutogradFunctionality", None)
_VIEWS = _find("torch:_C.DispatchKey.ADInplaceOrView", None)
_Mode: Any = _find("torch.utils._python_dispatch:TorchDispatchMode", object)
_find("torch:_C.FunctionSchema.is_mutable", None)
_has_global_hooks = _find("torch.nn.modules.module:_has_any_global_hook", lambda: True)
_FORWARD_HOOKS, _BACKWARD_HOOKS = ("_forward_pre_hooks", "_forward_hooks"), ("_backward_pre_hooks", "_backward_hooks")
MISSING += [f"torch.nn.Module.{name}" for name in _FORWARD_HOOKS + _BACKWARD_HOOKS if not hasattr(nn.Module(), name)]


class DispatchMode(_Mode):
    """Sees each of torch's operations. Unlike its base, it does not import the compiler, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def writes_in_place(operation: Any) -> bool:
    """Whether one of torch's operations changes an argument."""
    return bool(operation._schema.is_mutable)


def has_global_hooks() -> bool:
    """Whether a function is attached to all modules."""
    return bool(_has_global_hooks())


def is_observed() -> bool:
    """Whether a mode, a tracer, a profiler or a transform has to see the operations that this thread runs."""
    return bool(
        MISSING
        or _count_modes()
        or _has_function_mode()
        or is_transforming()
        or _is_tracing()
        or _is_profiling()
        or forward_ad._current_level >= 0
    )


def is_faking() -> bool:
    """Whether new tensors are fake ones, which have only a shape."""
    return type(torch.empty(0)) is not Tensor if MISSING else _mode_of(_FAKE) is not None


@contextmanager
def autograd_restored() -> Iterator[None]:
    """Let autograd record again inside an operator, where torch's dispatcher has switched it off."""
    if MISSING:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    else:
        with _exclude(_AUTOGRAD, False), _exclude(_VIEWS, False), torch.enable_grad():
            yield


def forward_hooks(module: nn.Module) -> list[Any]:
    """The functions that run before and after `module.forward`."""
    return [hook for name in _FORWARD_HOOKS for hook in getattr(module, name, {}).values()]


def has_hooks(module: nn.Module) -> bool:
    """Whether any function is attached to the forward or the backward pass of `module`."""
    return any(getattr(module, name, None) for name in _FORWARD_HOOKS + _BACKWARD_HOOKS)


def mark_static(tensor: Tensor, axis: int) -> None:
    """While `torch.compile` traces, make each length of this axis a graph of its own."""
    if hasattr(torch._dynamo, "mark_static"):
        torch._dynamo.mark_static(tensor, axis)


def constant_result(function: _Function) -> _Function:
    """`torch.compiler.assume_constant_result`, without the seconds that importing the compiler takes."""
    vars(function)["_dynamo_marked_constant"] = True
    return function
