"""Declares operators, and chooses the back end that runs them."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from inspect import signature
from operator import call as call_with
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from dmtorch._internal.private.of_torch import autograd_restored, is_any_autocast_enabled, is_observed, set_grad_enabled
from dmtorch.ops.backends.availability import can_compile, can_launch

BACKENDS = ("auto", "torch", "numba", "triton")
_KERNEL_MODULES = {"numba": "cpu", "triton": "cuda"}
_HAS_TRITON = find_spec("triton") is not None
_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
_NUMBERS = frozenset({bool, int, float, type(None)})
RUNNERS: dict[str, Callable[..., Any]] = {}  # Each operator by name, without torch's dispatcher.
# What a kernel gets for each type of argument.
_CONVERSIONS: dict[Any, Callable[[Any], Any]] = {
    Tensor: Tensor.contiguous,
    Tensor | None: lambda tensor: None if tensor is None else tensor.contiguous(),
    list[Tensor]: lambda tensors: [tensor.contiguous() for tensor in tensors],
    list[float]: lambda values: list(map(float, values)),
    list[int]: list,
    int | None: lambda value: value,
    **{kind: kind for kind in (bool, int, float)},
}


def resolve_backend(backend: str, device: torch.device) -> str:
    """The back end that runs on `device`: "torch" if a compiler does not work. Raises if `backend` does not fit."""
    if backend == "auto":
        if device.type == "cuda":
            return "triton" if _HAS_TRITON and can_launch(device) else "torch"
        backend = "numba" if device.type in ("cpu", "meta") else "torch"
    if backend == "numba" and device.type not in ("cpu", "meta"):
        raise RuntimeError(f"backend='numba' runs on the CPU, but the images are on {device}")
    if backend == "triton":
        if not _HAS_TRITON:
            raise RuntimeError("backend='triton' needs the triton package, which is not installed")
        if device.type not in ("cuda", "meta") and not (_INTERPRETED and device.type == "cpu"):
            raise RuntimeError(
                f"backend='triton' needs a CUDA device, but the images are on {device} "
                "(TRITON_INTERPRET=1, set before dmtorch is imported, emulates one slowly)"
            )
    return backend if backend == "torch" or can_compile(backend) else "torch"


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which every operation runs at the precision of its inputs."""
    # `torch.export` makes a subgraph of each autocast region, and cannot load some of them again.
    enabled = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if enabled else nullcontext()


def operator(
    fake: Callable[..., Any], kernels: Sequence[str] = ("numba", "triton")
) -> Callable[[Callable[..., Any]], Any]:
    """Turn a torch definition into the operator `dmtorch::<name>(backend, *arguments)`.

    `fake` gives the empty outputs. A back end in `kernels` runs the function of the same name in the
    sibling module `cpu` or `cuda` (`cpu_backward` for `<name>_backward`), imported on first use. Any other runs
    the definition. The function that it returns has torch's own operator as `registered`, and keeps `kernels`.
    """

    def declare(definition: Callable[..., Any]) -> Any:
        name, package = definition.__name__, definition.__module__.rpartition(".")[0]
        kinds = [_CONVERSIONS[parameter.annotation] for parameter in signature(definition).parameters.values()]
        defaults = tuple(parameter.default for parameter in signature(definition).parameters.values())

        @cache
        def module_of(backend: str) -> ModuleType:
            return import_module(f"{package}.{_KERNEL_MODULES[backend]}{'_backward' * name.endswith('_backward')}")

        def run(backend: str, *arguments: Any) -> Any:
            if len(arguments) > len(kinds):
                raise TypeError(f"{name} takes {len(kinds)} arguments after the back end, got {len(arguments)}")
            # The Triton kernels are float32.
            fused = backend in kernels and not (backend == "triton" and _first(arguments).dtype == torch.float64)
            fused = fused and can_compile(backend)  # An exported program names the back end of another machine.
            function, tracking = getattr(module_of(backend), name) if fused else definition, torch.is_grad_enabled()
            set_grad_enabled(False)
            try:
                converted = map(call_with, kinds, arguments + defaults[len(arguments) :])
                converted = map(_aligned, converted) if backend == "triton" else converted
                if not is_any_autocast_enabled():
                    return function(*converted)
                with no_autocast(_first(arguments).device):
                    return function(*converted)
            finally:
                set_grad_enabled(tracking)

        RUNNERS[name] = run

        # `torch.library.custom_op` would import torch._dynamo, which takes seconds.
        schema = "(str backend, " + torch.library.infer_schema(definition, mutates_args=())[1:]
        torch.library.define(f"dmtorch::{name}", schema)
        torch.library.impl(f"dmtorch::{name}", "CompositeExplicitAutograd", run)
        torch.library.register_fake(f"dmtorch::{name}", lambda backend, *arguments: fake(*arguments))
        registered = getattr(torch.ops.dmtorch, name).default

        def call(backend: str, *arguments: Any) -> Any:
            if torch.compiler.is_compiling() or is_observed() or _is_watched(arguments):
                return registered(backend, *arguments)
            return run(backend, *arguments)  # Torch's dispatcher takes longer than many kernels.

        vars(call).update(registered=registered, kernels=tuple(kernels))
        return call

    return declare


def _first(arguments: Sequence[Any]) -> Tensor:
    return next(argument for argument in arguments if isinstance(argument, Tensor))


def _aligned(argument: Any) -> Any:
    """A slice of a batch may begin anywhere, and Triton would compile again for an address that 16 does not divide."""
    return (
        argument.clone()
        if isinstance(argument, Tensor) and argument.storage_offset() * argument.itemsize % 16
        else argument
    )


def _is_watched(arguments: Sequence[Any]) -> bool:
    """Whether autograd or a tensor subclass has to see a call."""
    tracking = torch.is_grad_enabled()
    for argument in arguments:
        kind = type(argument)
        if kind is Tensor:
            if argument.is_meta or (tracking and argument.requires_grad):
                return True
        elif kind not in _NUMBERS and (_is_watched(argument) if kind is list else isinstance(argument, Tensor)):
            return True
    return False


def pull_back(function: Callable[..., Tensor], inputs: Sequence[Tensor], gradient: Tensor) -> tuple[Tensor, ...]:
    """Gradients of `function` at `inputs`, by running it again. Also works inside an operator."""
    with autograd_restored(), no_autocast(gradient.device):
        leaves = [tensor.detach().requires_grad_() for tensor in inputs]
        gradients = torch.autograd.grad(function(*leaves), leaves, gradient, materialize_grads=True)
    return tuple(g.contiguous() for g in gradients)


def spans(count: int, cost: int, budget: int = 1 << 23) -> list[slice]:
    """Cut `count` items of `cost` elements each into runs that keep a definition's temporaries small."""
    step = max(1, budget // max(cost, 1))
    return [slice(start, start + step) for start in range(0, count, step)]
