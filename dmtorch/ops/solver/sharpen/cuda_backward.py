"""Triton kernels of `sharpen_backward`: the median's, between a step that finds the trust and its transpose."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.differences import neighbour, slopes
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.solver.linearize.definition import adaptation_or_paper
from dmtorch.ops.solver.median.cuda_backward import filtered_backward
from dmtorch.ops.solver.sharpen.cuda import linear, trust_at
from dmtorch.ops.solver.sharpen.definition import STEEPNESS, side_tap, window_of

_STEEPNESS2 = tl.constexpr(STEEPNESS**2)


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
    to_planes = filtered_backward(gradient, planes, window_of(spacing))
    inputs = to_planes, gradient, flow, adaptation_or_paper(adaptation, flow)
    options = 3 * (adaptation is not None), side_tap(spacing), spacing
    launch(_split, programs(flow), *inputs, to_flow, to_image, *options, channels, height, width)
    return to_flow, to_image
