"""Triton kernel of `sharpen`. Each pixel works out its samples' trust itself, from cached loads."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.differences import slopes
from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.solver.median.cuda import falloff
from dmtorch.ops.solver.sharpen.definition import CONTRAST, FLOOR, STEEPNESS

_CONTRAST, _FLOOR, _STEEPNESS2 = (tl.constexpr(value) for value in (CONTRAST, FLOOR, STEEPNESS**2))


@triton.jit
def trust_at(flow: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tensor:
    return 1 / (1 + slopes(flow, y, x, shape)[1] * (1 / _STEEPNESS2)) + _FLOOR


@kernel
def _sharpen(
    flow: tl.tensor, image: tl.tensor, out: tl.tensor, spacing: int, channels: int, height: int, width: int
) -> None:
    b, y, x, live = pixels(height, width)
    size, at = tl.cast(height, tl.int64) * width, y * width + x
    flow, image = flow + 2 * b * size, image + b * channels * size
    total, u, v = tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32), tl.zeros(y.shape, tl.float32)
    for k in range(9):
        row = tl.minimum(tl.maximum(y + (k // 3 - 1) * spacing, 0), height - 1)
        column = tl.minimum(tl.maximum(x + (k % 3 - 1) * spacing, 0), width - 1)
        sample = row * width + column
        root = falloff(image + sample, image + at, channels, size, _CONTRAST)
        weight = trust_at(flow, row, column, (height, width)) / (root * root)
        total, u, v = total + weight, u + weight * tl.load(flow + sample), v + weight * tl.load(flow + size + sample)
    tl.store(out + 2 * b * size + at, u / total, mask=live)
    tl.store(out + (2 * b + 1) * size + at, v / total, mask=live)


def sharpen(flow: Tensor, image: Tensor, spacing: int) -> Tensor:
    out = torch.empty_like(flow)
    launch(_sharpen, programs(flow), flow, image, out, spacing, *image.shape[1:])
    return out
