"""Erosion and dilation, with a radius for each plane."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator
from dmtorch.ops.frames.banks import empty_filtered, folded, repeated

MAX_RADIUS = 3


@operator(empty_filtered)
def extremum(planes: Tensor, radii: Tensor) -> Tensor:
    """The largest value of `planes` in a square around each pixel, or with a negative radius the smallest.

    `radii` (M, Q) are int32, up to MAX_RADIUS either way. Both arguments are repeated as `banks` says.
    """
    planes, radii = repeated(planes, radii[..., None, None])
    signs = torch.where(radii < 0, -1, 1).to(planes.dtype)
    planes = planes * signs
    for step in range(MAX_RADIUS):
        planes = torch.where(radii.abs() > step, F.max_pool2d(planes, 3, 1, 1), planes)
    return planes * signs


def _sum_where_equal(own: Tensor, others: Tensor, weights: Tensor, radii: Tensor) -> Tensor:
    """At each pixel, the sum of the `weights` within its radius at which `others` has the pixel's `own` value."""
    others, weights = (F.pad(planes, [MAX_RADIUS] * 4) for planes in (others, weights))
    total, (height, width) = torch.zeros_like(own), own.shape[2:]
    for i in range(2 * MAX_RADIUS + 1):
        for j in range(2 * MAX_RADIUS + 1):
            window = ..., slice(i, i + height), slice(j, j + width)
            near = radii.abs() >= max(abs(i - MAX_RADIUS), abs(j - MAX_RADIUS))
            total += weights[window].where(near & (others[window] == own), 0)
    return total


@operator(lambda gradient, *others: torch.empty_like(gradient, memory_format=torch.contiguous_format))
def extremum_backward(gradient: Tensor, planes: Tensor, radii: Tensor, result: Tensor) -> Tensor:
    """The gradient of the repeated planes. As in `torch.amax`, pixels that tie for a `result` share its gradient."""
    planes, radii = repeated(planes, radii[..., None, None])
    ties = _sum_where_equal(result, planes, torch.ones_like(planes), radii)
    return _sum_where_equal(planes, result, gradient / ties, radii)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend = inputs[0]
    ctx.save_for_backward(*inputs[1:], output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    return None, folded(extremum_backward(ctx.backend, gradient, *saved), saved[0].shape[1]), None


differentiate(extremum, _save, _backward)
