"""Declares operators, and chooses the back end that runs them."""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from inspect import signature
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from dmtorch._internal.errors import one_line

BACKENDS = ("auto", "torch", "numba", "triton")
_KERNEL_MODULES = {"numba": "cpu", "triton": "cuda"}
_HAS_TRITON = find_spec("triton") is not None
_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
_probe: dict[str, BaseException | None] = {}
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
    """The back end that runs on `device`; raises, with the reason, if the one asked for cannot."""
    if backend == "auto":
        if device.type == "cuda" and _HAS_TRITON and _triton_works(device):
            return "triton"
        return "numba" if device.type in ("cpu", "meta") else "torch"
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
    return backend


def _triton_works(device: torch.device) -> bool:
    """Whether Triton can launch on this GPU. It has to build its launcher first, so only a launch can tell."""
    if torch.cuda.get_device_properties(device).major < 7:
        return False
    if "failure" not in _probe:
        # In a new thread, the launch is not part of whatever the caller is tracing.
        with ThreadPoolExecutor(1) as thread:
            failure = thread.submit(lambda: import_module("dmtorch.ops.backends.cuda.probe").probe(device)).exception()
        if isinstance(failure, torch.OutOfMemoryError):
            raise failure
        if _probe.setdefault("failure", failure) is failure is not None:
            warnings.warn(
                f"Triton cannot launch kernels here ({one_line(failure)}), so backend='auto' runs plain torch, which "
                "is much slower. Triton needs a C compiler and Python's header files",
                RuntimeWarning,
                stacklevel=2,
            )
    return _probe["failure"] is None


# What `torch.compiler.assume_constant_result` does, without importing the compiler.
_triton_works._dynamo_marked_constant = True  # type: ignore[attr-defined]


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

        @cache
        def module_of(backend: str) -> ModuleType:
            return import_module(f"{package}.{_KERNEL_MODULES[backend]}{'_backward' * name.endswith('_backward')}")

        def run(backend: str, *arguments: Any) -> Any:
            first = next(a for a in arguments if isinstance(a, Tensor))
            # The Triton kernels are float32.
            fused = backend in kernels and not (backend == "triton" and first.dtype == torch.float64)
            function, tracking = getattr(module_of(backend), name) if fused else definition, torch.is_grad_enabled()
            torch._C._set_grad_enabled(False)
            try:
                converted = [kind(argument) for kind, argument in zip(kinds, arguments, strict=True)]
                if not torch._C._is_any_autocast_enabled():
                    return function(*converted)
                with no_autocast(first.device):
                    return function(*converted)
            finally:
                torch._C._set_grad_enabled(tracking)

        # `torch.library.custom_op` would import torch._dynamo, which takes seconds.
        schema = schema_of(definition)
        torch.library.define(f"dmtorch::{name}", schema)
        torch.library.impl(f"dmtorch::{name}", "CompositeExplicitAutograd", run)
        torch.library.register_fake(f"dmtorch::{name}", lambda backend, *arguments: fake(*arguments))
        registered = getattr(torch.ops.dmtorch, name).default

        def call(backend: str, *arguments: Any) -> Any:
            if torch.compiler.is_compiling() or _is_watched(arguments):
                return registered(backend, *arguments)
            return run(backend, *arguments)

        vars(call).update(registered=registered, kernels=tuple(kernels), schema=schema)
        return call

    return declare


def schema_of(definition: Callable[..., Any]) -> str:
    """The arguments and results of the operator that has this `definition`, as `torch.library` writes them."""
    return "(str backend, " + torch.library.infer_schema(definition, mutates_args=())[1:]


def _is_watched(arguments: Sequence[Any]) -> bool:
    """Whether autograd, a tracer, a profiler or a tensor subclass has to see a call.

    If none has, it is spared torch's dispatcher, which takes longer than many kernels.
    """
    tracking = torch.is_grad_enabled()
    for argument in arguments:
        for part in argument if isinstance(argument, list) else (argument,):
            if isinstance(part, Tensor) and (
                type(part) is not Tensor or part.is_meta or (tracking and part.requires_grad)
            ):
                return True
    return bool(
        torch._C._len_torch_dispatch_stack()
        or torch._C._is_torch_function_mode_enabled()
        or torch._C._are_functorch_transforms_active()
        or torch._C._get_tracing_state()
        or torch.autograd._profiler_enabled()
        or forward_ad._current_level >= 0
    )


def pull_back(function: Callable[..., Tensor], inputs: Sequence[Tensor], gradient: Tensor) -> tuple[Tensor, ...]:
    """Gradients of `function` at `inputs`, by running it again. Also works inside an operator."""
    keys = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.AutogradFunctionality, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.ADInplaceOrView, False),
        torch.enable_grad(),
        no_autocast(gradient.device),
    ):
        leaves = [tensor.detach().requires_grad_() for tensor in inputs]
        gradients = torch.autograd.grad(function(*leaves), leaves, gradient, materialize_grads=True)
    return tuple(g.contiguous() for g in gradients)


def spans(count: int, cost: int, budget: int = 1 << 23) -> list[slice]:
    """Cut `count` items of `cost` elements each into runs that keep a definition's temporaries small."""
    step = max(1, budget // max(cost, 1))
    return [slice(start, start + step) for start in range(0, count, step)]
