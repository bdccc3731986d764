"""The paper's pixel descriptor (section 3.2), fused with its reduction to the working resolution."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator
from dmtorch.ops.image.convolve.definition import convolve, convolve_backward
from dmtorch.ops.image.filters import along, blur, shrink


def oriented_gradients(
    grey: Tensor, taps1: list[float], taps2: list[float], taps3: list[float], slope: float, bias: float, downscale: int
) -> Tensor:
    """Descriptors (B, 9, H >> downscale, W >> downscale) of float32 images (B, 1, H, W) on a 0 to 255 scale.

    The taps smooth the image, the eight oriented gradients, and those again after the sigmoid of `slope`.
    The ninth channel is the constant `bias`.
    """
    smooth = blur(grey, taps1)
    dx, dy = along(smooth, (-1.0, 0.0, 1.0), -1), along(smooth, (-1.0, 0.0, 1.0), -2)
    half_turn = [dx, (dx + dy) * math.sqrt(0.5), dy, (dy - dx) * math.sqrt(0.5)]
    channels = []
    for projection in [*half_turn, *(-p for p in half_turn)]:
        capped = torch.tanh(slope / 2 * blur(projection.relu(), taps2))  # 2 / (1 + exp(-slope x)) - 1
        channels.append(shrink(blur(capped, taps3), downscale))
    return torch.cat([*channels, torch.full_like(channels[0], bias)], dim=1)


def _empty(grey: Tensor, *options: Any) -> Tensor:
    factor = 2 ** options[-1]
    return grey.new_empty(grey.shape[0], 9, grey.shape[2] // factor, grey.shape[3] // factor)


@operator(_empty)
def describe(
    grey: Tensor, taps1: list[float], taps2: list[float], taps3: list[float], slope: float, bias: float, downscale: int
) -> Tensor:
    """See `oriented_gradients`."""
    return oriented_gradients(grey, taps1, taps2, taps3, slope, bias, downscale)


@planned
def _directions(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """The x, the y and 1 / the length of each orientation, all (8, 1, 1). Whole steps project without rounding."""
    steps = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
    table = torch.tensor([(x, y, 1 / math.hypot(x, y)) for x, y in steps], dtype=dtype, device=device)
    return table[..., None, None].unbind(1)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.backend, ctx.options = inputs[0], inputs[2:]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """Runs up to the sigmoid again, and then every step in reverse, on all eight orientations at once."""
    (grey,), backend, (taps1, taps2, taps3, slope, _, downscale) = ctx.saved_tensors, ctx.backend, ctx.options
    difference, same, block = [-1.0, 0.0, 1.0], [1.0], 1 << downscale
    x, y, scale = _directions(grey.dtype, grey.device)
    gain = scale * (slope / 2)
    smooth = convolve(backend, grey, taps1, taps1)
    dx, dy = convolve(backend, smooth, difference, same), convolve(backend, smooth, same, difference)
    positive = torch.addcmul(x * dx, y, dy).relu_()
    capped = convolve(backend, positive, taps2, taps2).mul_(gain).tanh_()

    height, width = (side * block for side in gradient.shape[2:])
    blocks = (gradient[:, :8] * (gain / block**2))[:, :, :, None, :, None].expand(-1, -1, -1, block, -1, block)
    to_blurred = F.pad(blocks.reshape(-1, 8, height, width), (0, grey.shape[3] - width, 0, grey.shape[2] - height))
    to_smoothed = torch.ops.aten.tanh_backward(convolve_backward(backend, to_blurred, taps3, taps3), capped)
    to_projected = convolve_backward(backend, to_smoothed, taps2, taps2).mul_(positive.sign_())
    to_dx, to_dy = ((to_projected * step).sum(1, keepdim=True) for step in (x, y))
    across = convolve_backward(backend, to_dx, difference, same)
    to_smooth = across + convolve_backward(backend, to_dy, same, difference)
    return None, convolve_backward(backend, to_smooth, taps1, taps1), *(None for _ in ctx.options)


differentiate(describe, _save, _backward)
