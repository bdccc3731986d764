"""Triton kernel of `cell_edges`, after torch's pooling."""

import torch.nn.functional as F
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, pixels, programs
from dmtorch.ops.flow.edges.definition import NOISE, empty_edges

_NOISE = tl.constexpr(NOISE)


@kernel
def _contrast(means: tl.tensor, out: tl.tensor, channels: int, rows: int, columns: int) -> None:
    item, y, x, live = pixels(rows, columns)
    down, total = (item % 2).to(tl.int32), tl.zeros(y.shape, tl.float32)
    for channel in range(channels):
        plane = means + (item // 2 * channels + channel) * rows * columns
        step = clamped(plane, y + down, x + 1 - down, rows, columns) - tl.load(plane + y * columns + x)
        total += step * step
    tl.store(out + (item * rows + y) * columns + x, tl.maximum(tl.sqrt(total / channels) - _NOISE, 0.0), mask=live)


def cell_means(images: Tensor, channels: int, stride: int) -> Tensor:
    """(B, channels, h, w)."""
    return F.avg_pool2d(images[:, :channels], stride, ceil_mode=True).contiguous()


def cell_edges(images: Tensor, channels: int, stride: int) -> Tensor:
    means, out = cell_means(images, channels, stride), empty_edges(images, channels, stride)
    launch(_contrast, programs(out, 2 * len(out)), means, out, *means.shape[1:])
    return out
