"""Gaussian smoothing."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.filters import blur
from dmtorch.ops.registry import operator, pull_back


@operator(lambda images, taps: images.new_empty(images.shape))
def smooth(images: Tensor, taps: list[float]) -> Tensor:
    """Apply symmetric `taps` along both axes of `images` (B, C, H, W), replicating the border."""
    return blur(images, taps)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.taps = inputs[2]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    # The filter is linear, so any input of the right shape gives its transpose.
    return None, pull_back(lambda images: blur(images, ctx.taps), [gradient], gradient)[0], None


torch.library.register_autograd(smooth, _backward, setup_context=_save)
