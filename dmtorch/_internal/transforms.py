"""Autograd's modes, and the transforms of `torch.func` for modules whose operators know only ordinary autograd."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import plain
from dmtorch._internal.private.of_torch import is_transforming
from dmtorch._internal.trees import tensors_in, with_tensors

_Method = TypeVar("_Method", bound=Callable[..., Any])
_Flat = Callable[..., tuple[Tensor, ...]]


def is_tracked(*tensors: Tensor) -> bool:
    """Whether autograd records what is computed from any of `tensors`."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def untracked(when: bool = True) -> torch.set_grad_enabled:
    """`torch.no_grad()` if `when`, except under `torch.export`, which cannot load every such region again.

    So a result that must have no gradient has to be detached too.
    """
    return torch.set_grad_enabled(torch.is_grad_enabled() and (not when or torch.compiler.is_exporting()))


def takes_tv_tensors(function: _Method) -> _Method:
    """Give `function` plain tensors for torchvision's, whose types would clash, or pass on to its results."""

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return function(*[plain(value) for value in arguments], **{name: plain(named[name]) for name in named})

    return cast(_Method, call)


def transformable(method: _Method) -> _Method:
    """Make a module's method one step for the transforms of `torch.func`. Outside them, it is called as it is.

    The method also `takes_tv_tensors`.
    """
    method = takes_tv_tensors(method)

    @wraps(method)
    def call(module: nn.Module, *arguments: Any, **named: Any) -> Any:
        if torch.compiler.is_compiling() or not is_transforming():
            return method(module, *arguments, **named)
        return _as_one_step(_Calling(module, method), arguments, named)

    return cast(_Method, call)


class _Calling(nn.Module):
    """Has any method of a module as its `forward`, which is all that `functional_call` can run."""

    def __init__(self, module: nn.Module, method: Callable[..., Any]) -> None:
        super().__init__()
        self.module, self.method = module, method

    def forward(self, *arguments: Any, **named: Any) -> Any:
        return self.method(self.module, *arguments, **named)


def _as_one_step(module: nn.Module, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    # A transform may have put its own tensors in place of the weights, so those are inputs too.
    state = dict(module.named_parameters()) | dict(module.named_buffers())
    inputs, outputs = (state, arguments, named), list[Any]()

    def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
        outputs[:] = [torch.func.functional_call(module, *with_tensors(inputs, tensors))]
        return tuple(tensors_in(outputs))

    results = _Step.apply(flat, *tensors_in(inputs))
    return with_tensors(outputs.pop(), results)


class _Step(torch.autograd.Function):
    """Runs a function on plain tensors: once for each entry that is mapped over, and again for its gradients."""

    @staticmethod
    def forward(function: _Flat, *tensors: Tensor) -> tuple[Tensor, ...]:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if isinstance(ctx.function, partial):
            raise RuntimeError("dmtorch has no second derivatives")
        wanted = ctx.needs_input_grad[1:]
        found = iter(_Step.apply(partial(_gradients, ctx.function, wanted), *ctx.saved_tensors, *gradients))
        return None, *(next(found) if needed else None for needed in wanted)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        raise RuntimeError("dmtorch has no forward-mode derivatives; use torch.func.grad, vjp or jacrev")

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], function: _Flat, *tensors: Tensor) -> tuple[Any, Any]:
        def entry(index: int) -> list[Tensor]:
            return [t if axis is None else t.select(axis, index) for t, axis in zip(tensors, axes[1:], strict=True)]

        results = [_Step.apply(function, *entry(index)) for index in range(info.batch_size)]
        return tuple(torch.stack(parts) for parts in zip(*results, strict=True)), 0


@torch.enable_grad()
def _gradients(function: _Flat, wanted: tuple[bool, ...], *tensors: Tensor) -> tuple[Tensor, ...]:
    """The gradients of the `wanted` inputs. `tensors` are all the inputs, and then the outputs' gradients."""
    inputs = [tensor.detach().requires_grad_(needed) for tensor, needed in zip(tensors, wanted, strict=False)]
    tracked = [pair for pair in zip(function(*inputs), tensors[len(wanted) :], strict=True) if pair[0].requires_grad]
    leaves = [tensor for tensor in inputs if tensor.requires_grad]
    if not tracked:
        return tuple(torch.zeros_like(leaf) for leaf in leaves)
    outputs, gradients = zip(*tracked, strict=True)
    return torch.autograd.grad(outputs, leaves, gradients, materialize_grads=True)
