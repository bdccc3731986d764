"""Triton kernels of `sharpen_backward`. They gather, so they need no atomics.

Each pixel finds its trust, and then its mean again. Each pixel of the image and of its replicated border collects from
the windows that sample it. Last, the border is folded back, and the trust's gradient is passed on to the flow.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.differences import neighbour, slopes
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import accumulate, nearest, pixels, programs
from dmtorch.ops.solver.linearize.definition import adaptation_or_paper
from dmtorch.ops.solver.sharpen.cuda import falloff, linear, trust_at
from dmtorch.ops.solver.sharpen.definition import CONTRAST, STEEPNESS, side_tap

_CONTRAST2, _STEEPNESS2 = tl.constexpr(CONTRAST**2), tl.constexpr(STEEPNESS**2)


@kernel
def _join(flow: tl.tensor, image: tl.tensor, planes: tl.tensor, channels: int, height: int, width: int) -> None:
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    flow, planes = flow + 2 * b * size, planes + b * (3 + channels) * size + at
    for axis in tl.static_range(2):
        tl.store(planes + axis * size, tl.load(flow + axis * size + at), mask=live)
    tl.store(planes + 2 * size, trust_at(flow, y, x, (height, width)), mask=live)
    for c in range(channels):
        tl.store(planes + (3 + c) * size, tl.load(image + (b * channels + c) * size + at), mask=live)


@kernel
def _retrace(
    gradient: tl.tensor, planes: tl.tensor, means: tl.tensor, spacing: int, channels: int, height: int, width: int
) -> None:
    """The four planes of `means` are each window's mean, and its gradient over the sum of its weights."""
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    planes, means = planes + b * (3 + channels) * size, means + 4 * b * size + at
    total, u, v = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for k in range(9):
        sample = planes + nearest(y + (k // 3 - 1) * spacing, x + (k % 3 - 1) * spacing, height, width)
        root = falloff(sample + 3 * size, planes + 3 * size + at, channels, size)
        weight = tl.load(sample + 2 * size) / (root * root)
        total, u, v = total + weight, u + weight * tl.load(sample), v + weight * tl.load(sample + size)
    for axis in tl.static_range(2):
        tl.store(means + axis * size, (u, v)[axis] / total, mask=live)
        tl.store(means + (2 + axis) * size, tl.load(gradient + (2 * b + axis) * size + at) / total, mask=live)


@triton.jit
def _owed(scene: tl.tuple, sample: tl.tensor, centre: tl.tensor) -> tl.tuple:
    """From one window: the gradients of a sample's flow and trust, and of half its squared difference in colour."""
    planes, means, channels, size = scene
    root = falloff(planes + 3 * size + sample, planes + 3 * size + centre, channels, size)
    weight = tl.load(planes + 2 * size + sample) / (root * root)
    along_u, along_v = tl.load(means + 2 * size + centre), tl.load(means + 3 * size + centre)
    to_weight = along_u * (tl.load(planes + sample) - tl.load(means + centre))
    to_weight += along_v * (tl.load(planes + size + sample) - tl.load(means + size + centre))
    to_difference = -4 * to_weight * weight / (root * channels * _CONTRAST2)
    return along_u * weight, along_v * weight, to_weight / (root * root), to_difference


@kernel
def _collect(
    planes: tl.tensor, means: tl.tensor, bordered: tl.tensor, spacing: int, channels: int, height: int, width: int
) -> None:
    b, row, column, live = pixels(height + 2 * spacing, width + 2 * spacing)
    y, x, size = row - spacing, column - spacing, tl.cast(height, tl.int64) * width
    area = tl.cast(height + 2 * spacing, tl.int64) * (width + 2 * spacing)
    planes, own = planes + b * (3 + channels) * size, nearest(y, x, height, width)
    scene = planes, means + 4 * b * size, channels, size
    out = bordered + b * (3 + channels) * area + row * (width + 2 * spacing) + column
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    to_u, to_v, to_trust = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for k in range(9):
        v, u = y + (k // 3 - 1) * spacing, x + (k % 3 - 1) * spacing
        other, exists = nearest(v, u, height, width), (v >= 0) & (v < height) & (u >= 0) & (u < width)
        as_sample = _owed(scene, own, other)
        to_u, to_v = to_u + tl.where(exists, as_sample[0], 0), to_v + tl.where(exists, as_sample[1], 0)
        to_trust += tl.where(exists, as_sample[2], 0)
        pull = tl.where(exists, as_sample[3], 0) + tl.where(inside, _owed(scene, other, own)[3], 0)
        for c in range(3, 3 + channels):
            change = tl.load(planes + c * size + own) - tl.load(planes + c * size + other)
            accumulate(out + c * area, pull * change, live)
    for plane in tl.static_range(3):
        tl.store(out + plane * area, (to_u, to_v, to_trust)[plane], mask=live)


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


@kernel
def _split(
    to_planes: tl.tensor,
    gradient: tl.tensor,
    flow: tl.tensor,
    adaptation: tl.tensor,
    to_flow: tl.tensor,
    to_image: tl.tensor,
    adaptation_stride: int,
    side_weight: float,
    spacing: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    to_planes += b * (3 + channels) * size
    to_u, to_v = tl.load(to_planes + at), tl.load(to_planes + size + at)
    for side in tl.static_range(4):
        row, column, tap = neighbour(y, x, shape, side // 2, side % 2)
        differences, squared = slopes(flow + 2 * b * size, row, column, shape)
        trust = 1 / (1 + squared * (1 / _STEEPNESS2))
        scale = tl.load(to_planes + 2 * size + row * width + column) * trust * trust * tap * (-2 / _STEEPNESS2)
        to_u, to_v = to_u + scale * differences[side // 2 * 2], to_v + scale * differences[side // 2 * 2 + 1]
    share = tl.load(adaptation + adaptation_stride * b)
    if share < 1:
        plain_u, plain_v = linear(gradient + 2 * b * size, y, x, shape, spacing, side_weight)
        to_u, to_v = plain_u + share * (to_u - plain_u), plain_v + share * (to_v - plain_v)
    tl.store(to_flow + 2 * b * size + at, to_u, mask=live)
    tl.store(to_flow + (2 * b + 1) * size + at, to_v, mask=live)
    for c in range(channels):
        tl.store(to_image + (b * channels + c) * size + at, share * tl.load(to_planes + (3 + c) * size + at), mask=live)


def sharpen_backward(
    gradient: Tensor, flow: Tensor, image: Tensor, spacing: int, adaptation: Tensor | None
) -> tuple[Tensor, Tensor]:
    batch, channels, height, width = image.shape
    planes = flow.new_empty(batch, 3 + channels, height, width)
    to_flow, to_image = torch.empty_like(flow), torch.empty_like(image)
    launch(_join, programs(flow), flow, image, planes, channels, height, width)
    means, to_planes = flow.new_empty(batch, 4, height, width), torch.empty_like(planes)
    bordered = flow.new_zeros(batch, 3 + channels, height + 2 * spacing, width + 2 * spacing)
    launch(_retrace, programs(flow), gradient, planes, means, spacing, channels, height, width)
    launch(_collect, programs(bordered), planes, means, bordered, spacing, channels, height, width)
    launch(_fold, programs(planes, batch * (3 + channels)), bordered, to_planes, spacing, height, width)
    inputs = to_planes, gradient, flow, adaptation_or_paper(adaptation, flow)
    options = 3 * (adaptation is not None), side_tap(spacing), spacing
    launch(_split, programs(flow), *inputs, to_flow, to_image, *options, channels, height, width)
    return to_flow, to_image
