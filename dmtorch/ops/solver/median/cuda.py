"""Triton kernel of `median`. Each step weighs the samples again, since registers cannot hold them."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import nearest, pixels, programs
from dmtorch.ops.solver.median.definition import SOFTNESS, Window

_SOFTNESS = tl.constexpr(SOFTNESS)


@triton.jit
def falloff(
    sample: tl.tensor, centre: tl.tensor, channels: tl.tensor, size: tl.tensor, contrast: tl.tensor
) -> tl.tensor:
    """Given pointers to two pixels of an image: the root of the factor by which their colours divide a trust."""
    difference = tl.zeros(sample.shape, tl.float32)
    for c in range(channels):
        change = tl.load(sample + c * size) - tl.load(centre + c * size)
        difference += change * change
    return 1 + difference * (1 / (channels * contrast * contrast))


@triton.jit
def nearness(du: tl.tensor, dv: tl.tensor) -> tl.tensor:
    """Weiszfeld's weight of a sample that is this far from the estimate."""
    return tl.rsqrt(du * du + dv * dv + _SOFTNESS)


@triton.jit
def window_sample(window: tl.tuple, i: tl.tensor, j: tl.tensor) -> tl.tuple:
    """The flow and the prior weight of a sample, counted from the middle of each pixel's window."""
    planes, y, x, _, spacing, contrast, channels, height, width = window
    sample = planes + nearest(y + i * spacing, x + j * spacing, height, width)
    size = tl.cast(height, tl.int64) * width
    root = falloff(sample + 3 * size, planes + 3 * size + (y * width + x), channels, size, contrast)
    return tl.load(sample), tl.load(sample + size), tl.load(sample + 2 * size) / (root * root)


@triton.jit
def improve(window: tl.tuple, u: tl.tensor, v: tl.tensor, step: tl.tensor) -> tl.tuple:
    """The estimate after one more step, and the sum of its weights. Step 0 takes the weighted mean."""
    radius = window[3]
    total = tl.zeros(u.shape, tl.float32)
    step_u = tl.zeros(u.shape, tl.float32)
    step_v = tl.zeros(u.shape, tl.float32)
    for i in range(-radius, radius + 1):
        for j in range(-radius, radius + 1):
            du, dv, weight = window_sample(window, i, j)
            du, dv = du - u, dv - v
            if step > 0:
                weight *= nearness(du, dv)
            total, step_u, step_v = total + weight, step_u + weight * du, step_v + weight * dv
    return u + step_u / total, v + step_v / total, total


@kernel
def _median(
    planes: tl.tensor,
    out: tl.tensor,
    radius: int,
    spacing: int,
    steps: int,
    contrast: float,
    channels: int,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    window = planes + b * (3 + channels) * size, y, x, radius, spacing, contrast, channels, height, width
    u, v = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for step in range(steps + 1):
        u, v, _ = improve(window, u, v, step)
    tl.store(out + 2 * b * size + at, u, mask=live)
    tl.store(out + (2 * b + 1) * size + at, v, mask=live)


def median(planes: Tensor, radius: int) -> Tensor:
    batch, count, height, width = planes.shape
    out = planes.new_empty(batch, 2, height, width)
    launch(_median, programs(planes), planes, out, *Window(radius), count - 3, height, width)
    return out
