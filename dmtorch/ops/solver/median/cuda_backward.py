"""Triton kernels of `median_backward`. They gather, so they need no atomics.

Each pixel first retraces its own steps. Then each pixel of the image and of its replicated border collects from the
windows that sample it, and last the border is folded back.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import accumulate, nearest, pixels, programs
from dmtorch.ops.solver.median.cuda import falloff, improve, nearness, window_sample
from dmtorch.ops.solver.median.definition import Window

_TRAIL = tl.constexpr(4)  # Planes for each step: the estimate, and its gradient over the sum of the step's weights.


@kernel
def _retrace(
    gradient: tl.tensor,
    planes: tl.tensor,
    trails: tl.tensor,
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
    trail = trails + b * _TRAIL * (steps + 1) * size + at
    u, v = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for step in range(steps + 1):
        u, v, total = improve(window, u, v, step)
        for k in tl.static_range(3):
            tl.store(trail + (_TRAIL * step + k) * size, (u, v, total)[k], mask=live)
    to_u, to_v = tl.load(gradient + 2 * b * size + at), tl.load(gradient + (2 * b + 1) * size + at)
    for step in range(steps, -1, -1):
        own = trail + _TRAIL * step * size
        total = tl.load(own + 2 * size, mask=live, other=1)
        along_u, along_v = to_u / total, to_v / total
        tl.store(own + 2 * size, along_u, mask=live)
        tl.store(own + 3 * size, along_v, mask=live)
        if step > 0:
            last = own - _TRAIL * size
            last_u, last_v = tl.load(last, mask=live, other=0), tl.load(last + size, mask=live, other=0)
            to_u, to_v = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
            for i in range(-radius, radius + 1):
                for j in range(-radius, radius + 1):
                    du, dv, prior = window_sample(window, i, j)
                    near = nearness(du - last_u, dv - last_v)
                    push = (along_u * (du - u) + along_v * (dv - v)) * prior * near * near * near
                    to_u, to_v = to_u + push * (du - last_u), to_v + push * (dv - last_v)
            u, v = last_u, last_v


@triton.jit
def _owed(scene: tl.tuple, sample: tl.tensor, centre: tl.tensor) -> tl.tuple:
    """From one window: the gradients of a sample's flow and trust, and of half its squared difference in colour."""
    planes, trails, steps, contrast, channels, size = scene
    u, v, trust = [tl.load(planes + k * size + sample) for k in (0, 1, 2)]
    root = falloff(planes + 3 * size + sample, planes + 3 * size + centre, channels, size, contrast)
    zero = tl.zeros(u.shape, tl.float32)
    to_u, to_v, to_prior, du, dv = zero, zero, zero, zero, zero
    for step in range(steps + 1):
        own_u, own_v, along_u, along_v = [tl.load(trails + (_TRAIL * step + k) * size + centre) for k in (0, 1, 2, 3)]
        near = tl.where(step > 0, nearness(du, dv), 1)
        to_weight = (along_u * (u - own_u) + along_v * (v - own_v)) * near
        to_u += near * (along_u - to_weight * near * du)
        to_v += near * (along_v - to_weight * near * dv)
        to_prior, du, dv = to_prior + to_weight, u - own_u, v - own_v
    prior = trust / (root * root)
    to_difference = -4 * to_prior * prior / (root * channels * contrast * contrast)
    return to_u * prior, to_v * prior, to_prior / (root * root), to_difference


@kernel
def _collect(
    planes: tl.tensor,
    trails: tl.tensor,
    bordered: tl.tensor,
    radius: int,
    spacing: int,
    steps: int,
    contrast: float,
    channels: int,
    height: int,
    width: int,
) -> None:
    reach = spacing * radius
    b, row, column, live = pixels(height + 2 * reach, width + 2 * reach)
    y, x, size = row - reach, column - reach, tl.cast(height, tl.int64) * width
    area = tl.cast(height + 2 * reach, tl.int64) * (width + 2 * reach)
    planes, own = planes + b * (3 + channels) * size, nearest(y, x, height, width)
    scene = planes, trails + b * _TRAIL * (steps + 1) * size, steps, contrast, channels, size
    out = bordered + b * (3 + channels) * area + row * (width + 2 * reach) + column
    inside, zero = (y >= 0) & (y < height) & (x >= 0) & (x < width), tl.zeros(y.shape, tl.float32)
    totals = zero, zero, zero
    for i in range(-radius, radius + 1):
        for j in range(-radius, radius + 1):
            v, u = y + i * spacing, x + j * spacing
            other, exists = nearest(v, u, height, width), (v >= 0) & (v < height) & (u >= 0) & (u < width)
            as_sample = _owed(scene, own, other)
            totals = [totals[k] + tl.where(exists, as_sample[k], 0) for k in (0, 1, 2)]  # type: ignore[assignment]
            as_centre = _owed(scene, other, own)[3]
            pull = tl.where(exists, as_sample[3], 0) + tl.where(inside, as_centre, 0)
            for c in range(3, 3 + channels):
                change = tl.load(planes + c * size + own) - tl.load(planes + c * size + other)
                accumulate(out + c * area, pull * change, live)
    for k in tl.static_range(3):
        tl.store(out + k * area, totals[k], mask=live)


@kernel
def _fold(bordered: tl.tensor, out: tl.tensor, reach: int, height: int, width: int) -> None:
    plane, y, x, live = pixels(height, width)
    bordered += plane * (height + 2 * reach) * (width + 2 * reach)
    top, bottom = tl.where(y > 0, y + reach, 0), tl.where(y < height - 1, y, y + reach) + reach
    left, right = tl.where(x > 0, x + reach, 0), tl.where(x < width - 1, x, x + reach) + reach
    total = tl.zeros(y.shape, tl.float32)
    for i in range(tl.max(bottom - top) + 1):
        for j in range(tl.max(right - left) + 1):
            wanted = (top + i <= bottom) & (left + j <= right)
            total += tl.load(bordered + (top + i) * (width + 2 * reach) + left + j, mask=wanted, other=0)
    tl.store(out + (plane * height + y) * width + x, total, mask=live)


def filtered_backward(gradient: Tensor, planes: Tensor, window: Window) -> Tensor:
    """`median_backward`, in any window."""
    (batch, count, height, width), reach = planes.shape, window.reach
    trails, out = planes.new_empty(batch, _TRAIL.value * (window.steps + 1), height, width), torch.empty_like(planes)
    bordered = planes.new_zeros(batch, count, height + 2 * reach, width + 2 * reach)
    # Left to itself, the assembler spills a little to fit one more program on a multiprocessor.
    launch(_retrace, programs(planes), gradient, planes, trails, *window, count - 3, height, width)
    launch(_collect, programs(bordered), planes, trails, bordered, *window, count - 3, height, width)
    launch(_fold, programs(planes, batch * count), bordered, out, reach, height, width)
    return out


def median_backward(gradient: Tensor, planes: Tensor, radius: int) -> Tensor:
    return filtered_backward(gradient, planes, Window(radius))
