"""Measures smoothness against a base motion, and lets it give way at motion boundaries."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate, empty_gradients
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.image.filters import squared_slope

LEVEL = 1e-6  # Under the root of a squared slope, so that a constant flow has a derivative.


def _softened(local: Tensor, relative: Tensor, yielding: float) -> Tensor:
    return local * (1 + (squared_slope(relative) + LEVEL).sqrt() * yielding).rsqrt()


@operator(lambda local, prior, flow, *others: tuple(tensor.new_empty(tensor.shape) for tensor in (local, prior, flow)))
def subtract_base(
    local: Tensor, prior: Tensor, flow: Tensor, base: Tensor, yielding: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The inputs of `relax`, for a flow that is relative to `base` (B, 2, H, W).

    Args:
        local, prior, flow: (B, 1, H, W), (B, 3, H, W) and (B, 2, H, W), as `relax` takes them.
        base: is subtracted from the flow, and from the prior's displacements.
        yielding: a slope s of the relative flow divides the local weight by √(1 + s · yielding).
    """
    relative = flow - base
    return _softened(local, relative, yielding), torch.cat([prior[:, :1], prior[:, 1:] - base], dim=1), relative


@operator(empty_gradients(2), kernels=["triton"])
def subtract_base_backward(gradient: Tensor, local: Tensor, relative: Tensor, yielding: float) -> tuple[Tensor, Tensor]:
    """Gradients of the local weight and the relative flow, given that of the softened weight."""
    to_local, to_relative = pull_back(
        lambda *inputs: _softened(inputs[0], inputs[1], yielding), [local, relative], gradient
    )
    return to_local, to_relative


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.backend, ctx.yielding = inputs[0], inputs[5]
    ctx.save_for_backward(inputs[1], output[2])


def _backward(ctx: Any, to_softened: Tensor, to_prior: Tensor, to_relative: Tensor) -> tuple[Tensor | None, ...]:
    to_local, to_flow = to_softened, to_relative
    if ctx.yielding:
        to_local, through_slope = subtract_base_backward(ctx.backend, to_softened, *ctx.saved_tensors, ctx.yielding)
        to_flow = to_relative + through_slope
    return None, to_local, to_prior, to_flow, -to_flow - to_prior[:, 1:] if ctx.needs_input_grad[4] else None, None


differentiate(subtract_base, _save, _backward)
