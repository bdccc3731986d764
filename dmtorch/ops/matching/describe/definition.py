"""The paper's pixel descriptor (section 3.2), fused with its reduction to the working resolution."""

import math
from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.filters import along, blur, shrink
from dmtorch.ops.backends.registry import operator, pull_back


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


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.options = inputs[2:]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    (to_grey,) = pull_back(lambda grey: oriented_gradients(grey, *ctx.options), ctx.saved_tensors, gradient)
    return None, to_grey, *(None for _ in ctx.options)


torch.library.register_autograd(describe, _backward, setup_context=_save)
