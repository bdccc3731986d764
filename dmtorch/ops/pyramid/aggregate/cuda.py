"""Triton kernel of `aggregate`.

A thread walks down one pooled column of one patch, so it reads its links once. Of the nine positions that a cell
pools it computes four: it keeps the odd row from the cell above, and takes the odd column from the lane to its left.
"""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import blocks, kernel, launch, program
from dmtorch.ops.pyramid.aggregate.definition import sum_factors
from dmtorch.ops.pyramid.packing.cuda import AHEAD, BACK, CENTRE, STAY, below, entries_of, value_of
from dmtorch.ops.pyramid.packing.definition import pooled_size

_WARPS, _LANES = 4, 32


@triton.jit
def _child(
    maps: tl.tensor, rows: tl.tensor, link: tl.tensor, own: tl.tensor, x: tl.tensor, width: tl.tensor, size: tl.tuple
) -> tl.tuple:
    """A child's column that the parent's column `x` reads, whether it and the next exist, its dy and its weight."""
    row = tl.load(rows + tl.load(link, mask=own, other=0))
    dy, u = tl.load(link + 1, mask=own, other=0), x + tl.load(link + 2, mask=own, other=0)
    column = maps + row.to(tl.int64) * (size[0] * size[1]) + u
    even, odd = own & below(u, size[1]), own & below(u + 1, size[1]) & (x + 1 < width)
    return column, even, odd, dy, tl.load(link + 3, mask=own, other=0)


@triton.jit
def _keys(children: tl.tuple, factors: tl.tensor, y: tl.tensor, size: tl.tuple, ODD: tl.constexpr) -> tl.tensor:
    """Similarities in row `y` of the even or the odd column, shifted to make room for a move."""
    total, remaining = 0, 0
    for quadrant in tl.static_range(4):
        column, even, odd, dy, weight = children[quadrant]
        exists = below(y + dy, size[0]) & (odd if ODD else even)
        value = value_of(tl.load(column + (y + dy) * size[1] + ODD, mask=exists, other=0))
        total += weight * value
        remaining += weight * tl.minimum(value, 1)
    return (tl.cast(total, tl.float32) * tl.load(factors + remaining)).to(tl.int32) << 4


@kernel
def _aggregate(
    maps: tl.tensor,
    child_rows: tl.tensor,
    links: tl.tensor,
    rows: tl.tensor,
    table: tl.tensor,
    factors: tl.tensor,
    out: tl.tensor,
    patches: int,
    child_count: int,
    child_maps: int,
    child_height: int,
    child_width: int,
    height: int,
    width: int,
    pair_programs: int,
    STRIDE: tl.constexpr,
    WARPS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    # When pooling, the first lane of a warp repeats the last of the warp before, only to serve the second.
    SPARE: tl.constexpr = STRIDE - 1
    lane = tl.arange(0, LANES)[None, :]
    b, warp = program() // pair_programs, program() % pair_programs * WARPS + tl.arange(0, WARPS)[:, None]
    element = tl.maximum(warp * (LANES - SPARE) + lane - SPARE, 0)
    pooled_rows, columns = tl.cdiv(height, STRIDE), tl.cdiv(width, STRIDE)
    patch, column = element // columns, (element % columns).to(tl.int32)
    own = tl.load(rows + b * patches + patch, mask=patch < patches, other=-1) == patch

    size, link = (child_height, child_width), links + (b * patches + patch) * 16
    maps, child_rows = maps + b * child_maps * child_height * child_width, child_rows + b * child_count
    children = (
        _child(maps, child_rows, link, own, STRIDE * column, width, size),
        _child(maps, child_rows, link + 4, own, STRIDE * column, width, size),
        _child(maps, child_rows, link + 8, own, STRIDE * column, width, size),
        _child(maps, child_rows, link + 12, own, STRIDE * column, width, size),
    )
    cells = out + (b * patches + patch) * pooled_rows * columns + column
    even_above, odd_above = tl.zeros_like(column), tl.zeros_like(column)
    for y in range(0, height, STRIDE):
        keys = _keys(children, factors, y, size, 0)
        if STRIDE == 1:
            keys |= CENTRE
        else:
            rest = tl.where(y + 1 < height, child_height, 0), child_width  # Past the last row nothing exists.
            even = tl.maximum(keys | 4 * STAY, even_above | 4 * BACK)
            odd = tl.maximum(_keys(children, factors, y, size, 1) | 4 * STAY, odd_above | 4 * BACK)
            even_above, odd_above = _keys(children, factors, y + 1, rest, 0), _keys(children, factors, y + 1, rest, 1)
            even, odd = tl.maximum(even, even_above | 4 * AHEAD), tl.maximum(odd, odd_above | 4 * AHEAD)
            left = tl.gather(odd, tl.broadcast_to(tl.maximum(lane - 1, 0), odd.shape), 1)
            keys = tl.maximum(tl.maximum(even | STAY, tl.where(column > 0, left | BACK, 0)), odd | AHEAD)
        tl.store(cells, tl.where(own, entries_of(keys, table), 0), mask=(patch < patches) & (lane >= SPARE))
        cells += columns


def aggregate(
    maps: Tensor, child_rows: Tensor, links: Tensor, rows: Tensor, table: Tensor, height: int, width: int, stride: int
) -> Tensor:
    out = maps.new_empty(*rows.shape, pooled_size(height, stride), pooled_size(width, stride))
    programs = blocks(rows.shape[1] * out.shape[3], _WARPS * (_LANES + 1 - stride))
    tensors = maps, child_rows, links, rows, table, sum_factors(maps.device), out
    sizes = rows.shape[1], child_rows.shape[1], *maps.shape[1:], height, width, programs
    launch(_aggregate, len(out) * programs, *tensors, *sizes, stride, _WARPS, _LANES, num_warps=_WARPS, num_stages=1)
    return out
