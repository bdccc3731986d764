"""The contrast between neighbouring cells of an image."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator, pull_back
from dmtorch.ops.flow.bins.definition import grid_size

NOISE = 2.0  # Grey levels of contrast that are no edge.


def _edges(images: Tensor, channels: int, stride: int) -> Tensor:
    means = F.avg_pool2d(images[:, :channels], stride, ceil_mode=True)
    steps = torch.stack([means.diff(dim=dim, append=means.narrow(dim, -1, 1)) for dim in (3, 2)], dim=1)
    return (steps**2).mean(2).clamp(min=NOISE**2).sqrt() - NOISE


def empty_edges(images: Tensor, channels: int, stride: int) -> Tensor:
    """The output of `cell_edges`, not yet filled."""
    return images.new_empty(images.shape[0], 2, *grid_size(images.shape[2], images.shape[3], stride))


@operator(empty_edges)
def cell_edges(images: Tensor, channels: int, stride: int) -> Tensor:
    """(B, 2, h, w): the contrast, in grey levels, from each cell to the next across and down; zero for the last.

    Args:
        images: (B, C, H, W) on a 0 to 255 scale.
        channels: how many of the first channels count, so that the first image of a pair needs no copy.
        stride: side of a cell, in pixels.
    """
    return _edges(images, channels, stride)


@operator(lambda gradient, images, *others: images.new_empty(images.shape), kernels=["triton"])
def cell_edges_backward(gradient: Tensor, images: Tensor, edges: Tensor, channels: int, stride: int) -> Tensor:
    """The gradient of `images`, given that of their `edges`."""
    return pull_back(lambda leaf: _edges(leaf, channels, stride), [images], gradient)[0]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend, ctx.options = inputs[0], inputs[2:]
    ctx.save_for_backward(inputs[1], output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return None, cell_edges_backward(ctx.backend, gradient, *ctx.saved_tensors, *ctx.options), None, None


torch.library.register_autograd(cell_edges, _backward, setup_context=_save)
