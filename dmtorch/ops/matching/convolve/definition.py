"""Separable filtering."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.filters import along
from dmtorch.ops.backends.registry import operator


@operator(lambda images, across, down: images.new_empty(images.shape))
def convolve(images: Tensor, across: list[float], down: list[float]) -> Tensor:
    """Correlate `images` (B, C, H, W) with symmetric or antisymmetric taps along x and y, replicating the border."""
    return along(along(images, down, -2), across, -1)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend, _, ctx.across, ctx.down = inputs


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """The mirrored filter on a border of zeros. What spills over the border belongs to the pixels it replicated."""
    x, y = len(ctx.across) // 2, len(ctx.down) // 2
    spread = convolve(ctx.backend, F.pad(gradient, (x, x, y, y)), ctx.across[::-1], ctx.down[::-1])
    for dim, margin in ((2, y), (3, x)):
        before, spread, after = spread.tensor_split((margin, spread.shape[dim] - margin), dim)
        spread.select(dim, 0).add_(before.sum(dim))
        spread.select(dim, -1).add_(after.sum(dim))
    return None, spread, None, None


torch.library.register_autograd(convolve, _backward, setup_context=_save)
