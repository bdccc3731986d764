"""Triton kernel of `splat`. The sums are fixed-point, because floating-point atomics depend on their order.

A program owns a band of pixels. It clears their sums, adds the matches that fall there, and divides, so that one
launch does for three.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import blocks, kernel, launch, program
from dmtorch.ops.backends.cuda.planes import nearest
from dmtorch.ops.solver.splat.definition import FAINT

_THREADS = 512
_NARROWEST_BAND, _MOST_BANDS = 4 * _THREADS, 64  # Every band reads all the matches.
_BLOCK, _ONE, _FAINT = tl.constexpr(_THREADS), tl.constexpr(2.0**36), tl.constexpr(FAINT)


@triton.jit
def corner_of(x: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor, CORNER: tl.constexpr) -> tl.tuple:
    """The flat index of one of the four pixels around (x, y), and its weights along x and y."""
    across = x - tl.floor(x) if CORNER % 2 else 1 - (x - tl.floor(x))
    down = y - tl.floor(y) if CORNER // 2 else 1 - (y - tl.floor(y))
    return nearest(y.to(tl.int32) + CORNER // 2, x.to(tl.int32) + CORNER % 2, height, width), across, down


@kernel
def _splat(
    matches: tl.tensor,
    sums: tl.tensor,
    out: tl.tensor,
    scale_x: float,
    scale_y: float,
    count: int,
    bands: int,
    height: int,
    width: int,
) -> None:
    b, band, lane = program().to(tl.int32) // bands, tl.cdiv(height * width, bands), tl.arange(0, _BLOCK)
    size, start = tl.cast(height, tl.int64) * width, program().to(tl.int32) % bands * band
    sums, out, stop = sums + 3 * b * size, out + 3 * b * size, tl.minimum(start + band, height * width)
    for first in range(start, stop, _BLOCK):
        for plane in tl.static_range(3):
            tl.store(sums + plane * size + first + lane, 0, mask=first + lane < stop)
    tl.debug_barrier()
    for n in range(0, count, _BLOCK):
        row = matches + (b.to(tl.int64) * count + tl.minimum(n + lane, count - 1)) * 5
        x, y, weight = tl.load(row) * scale_x, tl.load(row + 1) * scale_y, tl.load(row + 4) * _ONE
        values = weight, weight * tl.load(row + 2) * scale_x, weight * tl.load(row + 3) * scale_y
        for corner in tl.static_range(4):
            pixel, across, down = corner_of(x, y, height, width, corner)
            own = (n + lane < count) & (weight > 0) & (pixel >= start) & (pixel < stop)
            for plane in tl.static_range(3):
                part = (values[plane] * (down * across)).to(tl.int64)
                tl.atomic_add(sums + plane * size + pixel, part, mask=own, sem="relaxed")
    tl.debug_barrier()
    for first in range(start, stop, _BLOCK):
        at, live = first + lane, first + lane < stop
        # Past the first-level cache, which atomics do not update.
        totals = [tl.load(sums + plane * size + at, mask=live, other=0, volatile=True) for plane in (0, 1, 2)]
        total = totals[0].to(tl.float32) * (1 / _ONE)
        tl.store(out + at, total, mask=live)
        for axis in tl.static_range(1, 3):
            mean = totals[axis].to(tl.float32) * (1 / _ONE) / tl.maximum(total, _FAINT)
            tl.store(out + axis * size + at, mean, mask=live)


def splat(matches: Tensor, scale_x: float, scale_y: float, height: int, width: int) -> Tensor:
    (batch, count, _), bands = matches.shape, min(blocks(height * width, _NARROWEST_BAND), _MOST_BANDS)
    out = matches.new_empty(batch, 3, height, width)
    arguments = matches, torch.empty_like(out, dtype=torch.long), out, scale_x, scale_y, count, bands, height, width
    launch(_splat, batch * bands, *arguments, num_warps=_THREADS // 32)
    return out
