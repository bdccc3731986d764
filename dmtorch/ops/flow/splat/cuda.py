"""Triton kernels of `splat`. The sums are fixed-point, because floating-point atomics depend on their order."""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.backends.cuda.planes import pixels, programs
from dmtorch.ops.flow.splat.definition import FAINT

_BLOCK = 128
_ONE, _FAINT = tl.constexpr(2.0**36), tl.constexpr(FAINT)


@kernel
def _spread(
    matches: tl.tensor,
    sums: tl.tensor,
    scale_x: float,
    scale_y: float,
    count: int,
    height: int,
    width: int,
    BLOCK: tl.constexpr,
) -> None:
    b, n = block_of(count, BLOCK)
    row = matches + (b * count + tl.minimum(n, count - 1)) * 5
    x, y, weight = tl.load(row) * scale_x, tl.load(row + 1) * scale_y, tl.load(row + 4) * _ONE
    values = weight, weight * tl.load(row + 2) * scale_x, weight * tl.load(row + 3) * scale_y
    for corner in tl.static_range(4):
        share_y = y - tl.floor(y) if corner // 2 else 1 - (y - tl.floor(y))
        share_x = x - tl.floor(x) if corner % 2 else 1 - (x - tl.floor(x))
        line = tl.minimum(y.to(tl.int32) + corner // 2, height - 1)
        pixel = line * width + tl.minimum(x.to(tl.int32) + corner % 2, width - 1)
        for plane in tl.static_range(3):
            part = (values[plane] * (share_y * share_x)).to(tl.int64)
            tl.atomic_add(
                sums + (3 * b + plane) * height * width + pixel, part, mask=(n < count) & (weight > 0), sem="relaxed"
            )


@kernel
def _normalize(sums: tl.tensor, out: tl.tensor, height: int, width: int) -> None:
    b, y, x, live = pixels(height, width)
    at, size = (3 * b * height + y) * width + x, tl.cast(height, tl.int64) * width
    weight = tl.load(sums + at).to(tl.float32) * (1 / _ONE)
    tl.store(out + at, weight, mask=live)
    for axis in tl.static_range(1, 3):
        total = tl.load(sums + at + axis * size).to(tl.float32) * (1 / _ONE)
        tl.store(out + at + axis * size, total / tl.maximum(weight, _FAINT), mask=live)


def splat(matches: Tensor, scale_x: float, scale_y: float, height: int, width: int) -> Tensor:
    batch, count, _ = matches.shape
    out = matches.new_empty(batch, 3, height, width)
    sums = torch.zeros_like(out, dtype=torch.long)
    launch(_spread, batch * blocks(count, _BLOCK), matches, sums, scale_x, scale_y, count, height, width, _BLOCK)
    launch(_normalize, programs(out), sums, out, height, width)
    return out
