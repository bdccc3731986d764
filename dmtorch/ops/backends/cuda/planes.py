"""Pixels of image planes, for Triton kernels."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks

PIXELS = 128  # A program's share: one pixel a thread.
_PIXELS = tl.constexpr(PIXELS)


def programs(planes: Tensor, count: int | None = None) -> int:
    """The grid for `pixels`: every pixel of `planes` (B, C, H, W), once for each of B, or `count`, items."""
    return (len(planes) if count is None else count) * blocks(planes.shape[2] * planes.shape[3], PIXELS)


@triton.jit
def pixels(height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """This program's item, the y and x of its pixels, and which of them exist. The others repeat the last one."""
    item, index = block_of(height * width, _PIXELS)
    last = tl.minimum(index, height * width - 1)
    return item, last // width, last % width, index == last


@triton.jit
def nearest(y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    """The flat index of the pixel nearest to (y, x)."""
    return tl.minimum(tl.maximum(y, 0), height - 1) * width + tl.minimum(tl.maximum(x, 0), width - 1)


@triton.jit
def clamped(plane: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    """`plane` at (y, x), with a replicated border."""
    return tl.load(plane + nearest(y, x, height, width))


@triton.jit
def or_zero(plane: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    """`plane` at (y, x), with a border of zeros."""
    return tl.load(plane + (y * width + x), mask=(y >= 0) & (y < height) & (x >= 0) & (x < width), other=0)


@triton.jit
def accumulate(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """Add to elements that no other program touches."""
    tl.store(pointers, tl.load(pointers, mask=mask) + values, mask=mask)
