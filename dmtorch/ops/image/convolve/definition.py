"""Separable filtering."""

from itertools import accumulate
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator
from dmtorch.ops.image.filters import along


@operator(lambda images, across, down: images.new_empty(images.shape))
def convolve(images: Tensor, across: list[float], down: list[float]) -> Tensor:
    """Correlate `images` (B, C, H, W) with symmetric or antisymmetric taps along x and y, replicating the border."""
    return along(along(images, down, -2), across, -1)


def transposed_taps(taps: list[float]) -> tuple[tuple[float, ...], ...]:
    """The taps of `convolve_backward` on a border of zeros: inside, at the first pixel, at the last, and at a lone one.

    A pixel at the border also stood in for those beyond it, so it collects their taps too.
    """
    mirrored = taps[::-1]
    first, last = reversed(list(accumulate(taps))), accumulate(mirrored)
    return tuple(mirrored), tuple(first), tuple(last), (sum(taps),) * len(taps)


@operator(lambda gradient, across, down: gradient.new_empty(gradient.shape))
def convolve_backward(gradient: Tensor, across: list[float], down: list[float]) -> Tensor:
    """The gradient of `convolve`'s images: the mirrored filter, with what spills over the border added to its edge."""
    x, y = len(across) // 2, len(down) // 2
    spread = along(along(F.pad(gradient, (x, x, y, y)), down[::-1], -2), across[::-1], -1)
    for dim, margin in ((2, y), (3, x)):
        before, spread, after = spread.tensor_split((margin, spread.shape[dim] - margin), dim)
        spread.select(dim, 0).add_(before.sum(dim))
        spread.select(dim, -1).add_(after.sum(dim))
    return spread.clone(memory_format=torch.contiguous_format)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend, _, ctx.across, ctx.down = inputs


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return None, convolve_backward(ctx.backend, gradient, ctx.across, ctx.down), None, None


differentiate(convolve, _save, _backward)
