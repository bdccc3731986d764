"""Ways to make an operator differentiable."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.registry import pull_back


def differentiate(operator: Any, save: Callable[..., None], backward: Callable[..., Any]) -> None:
    """Give `operator` the `setup_context` and the `backward` of a `torch.autograd.Function`."""
    torch.library.register_autograd(operator.registered, backward, setup_context=save)


def padded_gradients(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
    """`gradients`, and None for each later argument. Torch leaves out the last ones while they have their defaults."""
    return *gradients, *[None] * (len(ctx.needs_input_grad) - len(gradients))


def differentiate_by(operator: Any, backward: Any) -> None:
    """Make `operator` differentiable by the operator `backward`, which takes the gradient and then the same arguments.

    It gives the gradients of the first few of them.
    """

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*(value if isinstance(value, Tensor) else None for value in inputs))
        ctx.options = [None if isinstance(value, Tensor) else value for value in inputs]

    def pull(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        saved = zip(ctx.saved_tensors, ctx.options, strict=True)
        backend, *arguments = (option if tensor is None else tensor for tensor, option in saved)
        found = backward(backend, gradient, *arguments)
        return padded_gradients(ctx, None, *(found if isinstance(found, tuple) else (found,)))

    differentiate(operator, save, pull)


def empty_gradients(count: int) -> Callable[..., tuple[Tensor, ...]]:
    """The fake of a backward operator that takes one gradient, and gives those of its next `count` arguments."""
    return lambda gradient, *arguments: tuple(tensor.new_empty(tensor.shape) for tensor in arguments[:count])


def differentiate_by_rerunning(operator: Any, formula: Callable[..., Tensor]) -> None:
    """Make the first output of `operator` differentiable. `formula` gives that output from the same arguments.

    Those begin with the back end, so a formula can call operators whose backward passes are deterministic.
    """

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*(value if isinstance(value, Tensor) else None for value in inputs))
        ctx.options = [None if isinstance(value, Tensor) else value for value in inputs]
        if isinstance(output, tuple):
            ctx.mark_non_differentiable(*output[1:])

    def backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        saved = zip(ctx.saved_tensors, ctx.options, strict=True)
        inputs: list[Any] = [option if tensor is None else tensor.detach() for tensor, option in saved]
        wanted = [place for place, needed in enumerate(ctx.needs_input_grad) if needed]

        def rerun(*leaves: Tensor) -> Tensor:
            tracked = dict(zip(wanted, leaves, strict=True))
            return formula(*(tracked.get(place, value) for place, value in enumerate(inputs)))

        found = dict(zip(wanted, pull_back(rerun, [inputs[place] for place in wanted], gradient), strict=True))
        return tuple(found.get(place) for place in range(len(inputs)))

    differentiate(operator, save, backward)
