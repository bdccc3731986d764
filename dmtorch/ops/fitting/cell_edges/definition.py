"""The contrast between neighbouring cells of an image."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.gradients import differentiate
from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.fitting.bin_matches.definition import grid_size
from dmtorch.ops.image.resize.definition import grey_levels

NOISE = 2.0  # Grey levels of contrast that are no edge.


def _edges(image: Tensor, stride: int) -> Tensor:
    real = image.to(torch.promote_types(image.dtype, torch.float32))
    means = F.avg_pool2d(real, stride, ceil_mode=True) * grey_levels(image)
    steps = torch.stack([means.diff(dim=dim, append=means.narrow(dim, -1, 1)) for dim in (3, 2)], dim=1)
    return (steps**2).mean(2).clamp(min=NOISE**2).sqrt() - NOISE


def empty_edges(image: Tensor, stride: int) -> Tensor:
    """The output of `cell_edges`, not yet filled."""
    size = grid_size(image.shape[2], image.shape[3], stride)
    return image.new_empty(image.shape[0], 2, *size, dtype=torch.promote_types(image.dtype, torch.float32))


@operator(empty_edges)
def cell_edges(image: Tensor, stride: int) -> Tensor:
    """(B, 2, h, w): the contrast, in grey levels, from each cell to the next across and down; zero for the last.

    Args:
        image: (B, C, H, W), uint8, or float32 or float64 in [0, 1].
        stride: side of a cell, in pixels.
    """
    return _edges(image, stride)


@operator(lambda gradient, image, *others: image.new_empty(image.shape), kernels=["triton"])
def cell_edges_backward(gradient: Tensor, image: Tensor, edges: Tensor, stride: int) -> Tensor:
    """The gradient of a floating-point `image`, given that of its `edges`."""
    return pull_back(lambda leaf: _edges(leaf, stride), [image], gradient)[0]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend, image, ctx.stride = inputs
    ctx.save_for_backward(image, output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return None, cell_edges_backward(ctx.backend, gradient, *ctx.saved_tensors, ctx.stride), None


differentiate(cell_edges, _save, _backward)
