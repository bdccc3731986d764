"""Images of any number of channels as grey ones."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator


def empty_grey(images: Tensor) -> Tensor:
    return images.new_empty(images.shape[0], 1, *images.shape[2:], dtype=torch.float32)


@operator(empty_grey)
def grey(images: Tensor) -> Tensor:
    """The mean (B, 1, H, W) float32, from 0 to 255, of the channels of uint8 `images`, or of float32 ones in [0, 1]."""
    channels = (images.float() / 255 if images.dtype == torch.uint8 else images).split(1, dim=1)
    # Measured from the middle channel, so that equal channels give exactly the grey image.
    middle = channels[len(channels) // 2]
    return (middle + sum(channel - middle for channel in channels) / len(channels)) * 255


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.channels = inputs[1].shape[1]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return None, gradient.expand(-1, ctx.channels, -1, -1) * (255 / ctx.channels)


differentiate(grey, _save, _backward)
