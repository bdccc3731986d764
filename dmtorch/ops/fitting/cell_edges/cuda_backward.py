"""Triton kernel of `cell_edges_backward`, after torch's pooling."""

import torch
import torch.nn.functional as F
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, or_zero, pixels, programs
from dmtorch.ops.fitting.cell_edges.definition import NOISE
from dmtorch.ops.image.resize.definition import grey_levels

_NOISE = tl.constexpr(NOISE)


@kernel
def _to_pixels(
    gradient: tl.tensor,
    edges: tl.tensor,
    means: tl.tensor,
    out: tl.tensor,
    scale: float,
    channels: int,
    height: int,
    width: int,
    stride: int,
) -> None:
    item, y, x, live = pixels(height, width)
    rows, columns, row, column = tl.cdiv(height, stride), tl.cdiv(width, stride), y // stride, x // stride
    plane, total = means + item * rows * columns, tl.zeros(y.shape, tl.float32)
    own = tl.load(plane + row * columns + column)
    for down in tl.static_range(2):
        links = (item // channels * 2 + down) * rows * columns
        for before in tl.static_range(2):
            link_y, link_x, sign = row - before * down, column - before * (1 - down), 1 - 2 * before
            edge = or_zero(edges + links, link_y, link_x, rows, columns)
            pull = or_zero(gradient + links, link_y, link_x, rows, columns) / (edge + _NOISE)
            step = own - clamped(plane, row + sign * down, column + sign * (1 - down), rows, columns)
            total += tl.where(edge > 0, pull * step, 0.0)
    count = channels * tl.minimum(stride, height - row * stride) * tl.minimum(stride, width - column * stride)
    tl.store(out + (item * height + y) * width + x, total * (scale * scale) / count, mask=live)


def cell_edges_backward(gradient: Tensor, image: Tensor, edges: Tensor, stride: int) -> Tensor:
    means, out = F.avg_pool2d(image, stride, ceil_mode=True).contiguous(), torch.empty_like(image)
    grid = programs(out, len(out) * out.shape[1])
    launch(_to_pixels, grid, gradient, edges, means, out, grey_levels(image), *out.shape[1:], stride)
    return out
