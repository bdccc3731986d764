"""Triton kernel of `sharpen`. Each pixel works out its samples' trust itself, from cached loads."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.differences import slopes
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.solver.linearize.definition import adaptation_or_paper
from dmtorch.ops.solver.sharpen.definition import CONTRAST, FLOOR, STEEPNESS, side_tap

_CONTRAST, _FLOOR, _STEEPNESS2 = (tl.constexpr(value) for value in (CONTRAST, FLOOR, STEEPNESS**2))


@triton.jit
def falloff(sample: tl.tensor, centre: tl.tensor, channels: tl.tensor, size: tl.tensor) -> tl.tensor:
    """Given pointers to two pixels of an image: the root of the factor by which their colours divide a trust."""
    difference = tl.zeros(sample.shape, tl.float32)
    for c in range(channels):
        change = tl.load(sample + c * size) - tl.load(centre + c * size)
        difference += change * change
    return 1 + difference * (1 / (channels * _CONTRAST * _CONTRAST))


@triton.jit
def trust_at(flow: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tensor:
    return 1 / (1 + slopes(flow, y, x, shape)[1] * (1 / _STEEPNESS2)) + _FLOOR


@triton.jit
def linear(
    flow: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple, spacing: tl.tensor, tap: tl.tensor
) -> tl.tuple:
    """The linear filter of a flow's two planes."""
    height, width = shape
    own_u, own_v = tl.load(flow + y * width + x), tl.load(flow + (height + y) * width + x)
    u, v = own_u, own_v
    for k in range(9):
        row, column = y + (k // 3 - 1) * spacing, x + (k % 3 - 1) * spacing
        inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        weight = tl.where(k // 3 == 1, 1 - 2 * tap, tap) * tl.where(k % 3 == 1, 1 - 2 * tap, tap)
        u += weight * (tl.load(flow + row * width + column, mask=inside, other=own_u) - own_u)
        v += weight * (tl.load(flow + (height + row) * width + column, mask=inside, other=own_v) - own_v)
    return u, v


@kernel
def _sharpen(
    flow: tl.tensor,
    image: tl.tensor,
    adaptation: tl.tensor,
    base: tl.tensor,
    out: tl.tensor,
    has_base: int,
    adaptation_stride: int,
    tap: float,
    spacing: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    flow, image = flow + 2 * b * size, image + b * channels * size
    total, u, v = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for k in range(9):
        row = tl.minimum(tl.maximum(y + (k // 3 - 1) * spacing, 0), height - 1)
        column = tl.minimum(tl.maximum(x + (k % 3 - 1) * spacing, 0), width - 1)
        sample = row * width + column
        root = falloff(image + sample, image + at, channels, size)
        weight = trust_at(flow, row, column, (height, width)) / (root * root)
        total, u, v = total + weight, u + weight * tl.load(flow + sample), v + weight * tl.load(flow + size + sample)
    u, v, share = u / total, v / total, tl.load(adaptation + adaptation_stride * b)
    if share < 1:
        plain_u, plain_v = linear(flow, y, x, (height, width), spacing, tap)
        u, v = plain_u + share * (u - plain_u), plain_v + share * (v - plain_v)
    u += tl.load(base + 2 * b * size + at, mask=has_base > 0, other=0)
    v += tl.load(base + (2 * b + 1) * size + at, mask=has_base > 0, other=0)
    tl.store(out + 2 * b * size + at, u, mask=live)
    tl.store(out + (2 * b + 1) * size + at, v, mask=live)


def sharpen(flow: Tensor, image: Tensor, spacing: int, adaptation: Tensor | None, base: Tensor | None) -> Tensor:
    out = torch.empty_like(flow)
    inputs = flow, image, adaptation_or_paper(adaptation, flow), flow if base is None else base
    options = int(base is not None), 3 * (adaptation is not None), side_tap(spacing), spacing
    launch(_sharpen, programs(flow), *inputs, out, *options, *image.shape[1:])
    return out
