"""Triton kernel of `sample_at`, and the bilinear reads that other kernels share."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.slots import programs, slots


@triton.jit
def between(position: tl.tensor, size: tl.tensor) -> tl.tuple:
    """The two pixels around `position` on an axis with a replicated border, and the second one's share."""
    inside = tl.where(position > 0, tl.minimum(position, size - 1.0), 0.0)
    first = inside.to(tl.int32)
    return first, tl.minimum(first + 1, size - 1), inside - first


@triton.jit
def bilinear(plane: tl.tensor, rows: tl.tuple, columns: tl.tuple, width: tl.tensor) -> tl.tensor:
    """`plane` at the points that `between` found."""
    top, bottom = plane + rows[0] * width, plane + rows[1] * width
    upper, lower = tl.load(top + columns[0]), tl.load(bottom + columns[0])
    upper += columns[2] * (tl.load(top + columns[1]) - upper)
    lower += columns[2] * (tl.load(bottom + columns[1]) - lower)
    return upper + rows[2] * (lower - upper)


@kernel
def _sample(
    planes: tl.tensor, points: tl.tensor, out: tl.tensor, count: int, channels: int, height: int, width: int
) -> None:
    b, n, live = slots(count)
    point = points + 2 * (b * count + n)
    rows, columns = between(tl.load(point + 1), height), between(tl.load(point), width)
    for channel in range(channels):
        plane = b * channels + channel
        tl.store(out + plane * count + n, bilinear(planes + plane * height * width, rows, columns, width), mask=live)


def sample_at(planes: Tensor, points: Tensor) -> Tensor:
    batch, count, _ = points.shape
    out = planes.new_empty(batch, planes.shape[1], count)
    launch(_sample, programs(batch, count), planes, points, out, count, *planes.shape[1:])
    return out
