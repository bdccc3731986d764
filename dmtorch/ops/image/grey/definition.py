"""Images of any number of channels as grey ones."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate, padded_gradients
from dmtorch.ops.backends.registry import operator


def empty_grey(images: Tensor, grey_mix: Tensor | None = None) -> Tensor:
    return images.new_empty(images.shape[0], 1, *images.shape[2:], dtype=torch.float32)


@operator(empty_grey)
def grey(images: Tensor, grey_mix: Tensor | None = None) -> Tensor:
    """The mean (B, 1, H, W) float32, from 0 to 255, of the channels of uint8 `images`, or of float32 ones in [0, 1].

    The channels are added once more, times the `grey_mix` (B, C) of `image_statistics`.
    """
    channels = (images.float() / 255 if images.dtype == torch.uint8 else images).split(1, dim=1)
    # Measured from the middle channel, so that equal channels give exactly the grey image.
    middle = channels[len(channels) // 2]
    mean = middle + sum(channel - middle for channel in channels) / len(channels)
    if grey_mix is not None:
        mean = mean + sum(channel * grey_mix[:, c, None, None, None] for c, channel in enumerate(channels))
    return mean * 255


def spread_over_channels(gradient: Tensor, channels: int, grey_mix: Tensor | None) -> Tensor:
    """The gradient (B, C, H, W) of the channels, given that of their mixed sum."""
    return (
        gradient.expand(-1, channels, -1, -1)
        if grey_mix is None
        else gradient * (1 + channels * grey_mix)[..., None, None]
    )


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.channels = inputs[1].shape[1]
    ctx.save_for_backward(inputs[2])


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    to_images = spread_over_channels(gradient * (255 / ctx.channels), ctx.channels, *ctx.saved_tensors)
    return padded_gradients(ctx, None, to_images)


differentiate(grey, _save, _backward)
