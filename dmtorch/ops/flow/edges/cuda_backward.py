"""Triton kernel of `cell_edges_backward`."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, or_zero, pixels, programs
from dmtorch.ops.flow.edges.cuda import cell_means
from dmtorch.ops.flow.edges.definition import NOISE

_NOISE = tl.constexpr(NOISE)


@kernel
def _to_pixels(
    gradient: tl.tensor,
    edges: tl.tensor,
    means: tl.tensor,
    out: tl.tensor,
    channels: int,
    stride: int,
    planes: int,
    height: int,
    width: int,
) -> None:
    item, y, x, live = pixels(height, width)
    b, channel, total = item // planes, item % planes, tl.zeros(y.shape, tl.float32)
    if channel < channels:
        rows, columns, row, column = tl.cdiv(height, stride), tl.cdiv(width, stride), y // stride, x // stride
        plane = means + (b * channels + channel) * rows * columns
        own = tl.load(plane + row * columns + column)
        for down in tl.static_range(2):
            links = (2 * b + down) * rows * columns
            for before in tl.static_range(2):
                link_y, link_x, sign = row - before * down, column - before * (1 - down), 1 - 2 * before
                edge = or_zero(edges + links, link_y, link_x, rows, columns)
                pull = or_zero(gradient + links, link_y, link_x, rows, columns) / (edge + _NOISE)
                step = own - clamped(plane, row + sign * down, column + sign * (1 - down), rows, columns)
                total += tl.where(edge > 0, pull * step, 0.0)
        total /= channels * tl.minimum(stride, height - row * stride) * tl.minimum(stride, width - column * stride)
    tl.store(out + (item * height + y) * width + x, total, mask=live)


def cell_edges_backward(gradient: Tensor, images: Tensor, edges: Tensor, channels: int, stride: int) -> Tensor:
    means, out = cell_means(images, channels, stride), torch.empty_like(images)
    grid = programs(out, len(out) * out.shape[1])
    launch(_to_pixels, grid, gradient, edges, means, out, channels, stride, *out.shape[1:])
    return out
