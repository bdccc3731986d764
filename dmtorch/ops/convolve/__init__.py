"""Separable filtering."""

from typing import Any

import torch
from torch import Tensor

from dmtorch.ops.filters import along
from dmtorch.ops.registry import operator, pull_back


def _separable(images: Tensor, across: list[float], down: list[float]) -> Tensor:
    return along(along(images, down, -2), across, -1)


@operator(lambda images, across, down: images.new_empty(images.shape))
def convolve(images: Tensor, across: list[float], down: list[float]) -> Tensor:
    """Correlate `images` (B, C, H, W) with symmetric or antisymmetric taps along x and y, replicating the border."""
    return _separable(images, across, down)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.taps = inputs[2:]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    # The filter is linear, so any input of the right shape gives its transpose.
    return None, pull_back(lambda images: _separable(images, *ctx.taps), [gradient], gradient)[0], None, None


torch.library.register_autograd(convolve, _backward, setup_context=_save)
