"""Triton kernels of `bin_matches`, around torch's sort."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.fitting.bin_matches.definition import empty_bins


@triton.jit
def inside(x: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    """Which points lie on the image. NaN does not."""
    return (x >= -0.5) & (y >= -0.5) & (x <= width - 0.5) & (y <= height - 0.5)


@triton.jit
def cell_of(x: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor, stride: tl.tensor) -> tl.tensor:
    """The flat index of the cell nearest to each point."""
    row = tl.where(y > 0, tl.minimum(y + 0.5, height - 1.0), 0.0).to(tl.int32) // stride
    column = tl.where(x > 0, tl.minimum(x + 0.5, width - 1.0), 0.0).to(tl.int32) // stride
    return row * tl.cdiv(width, stride) + column


@triton.jit
def usable_ends(
    keypoints0: tl.tensor, keypoints1: tl.tensor, valid: tl.tensor, slot: tl.tensor, height: tl.tensor, width: tl.tensor
) -> tl.tuple:
    """x0, y0, x1 and y1 of the matches in `slot`, zero unless a match is usable, and which ones are."""
    x0, y0 = tl.load(keypoints0 + 2 * slot), tl.load(keypoints0 + 2 * slot + 1)
    x1, y1 = tl.load(keypoints1 + 2 * slot), tl.load(keypoints1 + 2 * slot + 1)
    usable = tl.load(valid + slot) & inside(x0, y0, height, width) & inside(x1, y1, height, width)
    x0, y0 = tl.where(usable, x0, 0.0), tl.where(usable, y0, 0.0)
    return x0, y0, tl.where(usable, x1, 0.0), tl.where(usable, y1, 0.0), usable


@triton.jit
def run_of(starts: tl.tensor, b: tl.tensor, cell: tl.tensor, area: tl.tensor) -> tl.tuple:
    """Where the matches of each `cell` start and stop in pair `b`'s `order`."""
    first = starts + b * (area + 1) + cell
    return tl.load(first), tl.load(first + 1)


@kernel
def _locate(
    keypoints0: tl.tensor,
    keypoints1: tl.tensor,
    valid: tl.tensor,
    moves: tl.tensor,
    cells: tl.tensor,
    count: int,
    height: int,
    width: int,
    stride: int,
) -> None:
    b, n, live = slots(count)
    slot = b * count + n
    x0, y0, x1, y1, usable = usable_ends(keypoints0, keypoints1, valid, slot, height, width)
    move = x0, y0, x1 - x0, y1 - y0
    for k in tl.static_range(4):
        tl.store(moves + 4 * slot + k, move[k], mask=live)
    spare = tl.cdiv(height, stride) * tl.cdiv(width, stride) + n
    tl.store(cells + slot, tl.where(usable, cell_of(x0, y0, height, width, stride), spare), mask=live)


@kernel
def _find_starts(ranked: tl.tensor, starts: tl.tensor, count: int, bounds: int, bits: int) -> None:
    b, cell, live = slots(bounds)
    start = tl.zeros_like(cell)
    for bit in range(bits):
        further = start + (1 << (bits - 1 - bit))
        before = tl.load(ranked + b * count + further - 1, mask=further <= count, other=bounds) < cell
        start = tl.where(before, further, start)
    tl.store(starts + b * bounds + cell, start, mask=live)


def bin_matches(
    keypoints0: Tensor, keypoints1: Tensor, valid: Tensor, height: int, width: int, stride: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    moves, cells, _, starts = empty_bins(keypoints0, keypoints1, valid, height, width, stride)
    (batch, count), bounds = valid.shape, starts.shape[1]
    launch(_locate, programs(batch, count), keypoints0, keypoints1, valid, moves, cells, count, height, width, stride)
    ranked, order = cells.sort(dim=1, stable=True)
    launch(_find_starts, programs(batch, bounds), ranked, starts, count, bounds, count.bit_length())
    return moves, cells, order, starts
