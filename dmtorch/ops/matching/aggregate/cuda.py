"""Triton kernel of `aggregate`. Each cell computes the nine positions that it pools, from cached loads."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.matching.aggregate.definition import GAIN, compensation
from dmtorch.ops.matching.packing.cuda import entries_of, rank, value_of
from dmtorch.ops.matching.packing.definition import pooled_size

_BLOCK = 256


@triton.jit
def _child(
    maps: tl.tensor, link: tl.tensor, own: tl.tensor, rows: tl.tensor, first_map: tl.tensor, size: tl.tensor
) -> tl.tuple:
    """A link's map, shift and weight."""
    row = tl.load(rows + tl.load(link, mask=own, other=0))
    shift_y, shift_x = tl.load(link + 1, mask=own, other=0), tl.load(link + 2, mask=own, other=0)
    return maps + (first_map + row) * size, shift_y, shift_x, tl.load(link + 3, mask=own, other=0)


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
    children: int,
    child_maps: int,
    child_height: int,
    child_width: int,
    height: int,
    width: int,
    STRIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    columns = tl.cdiv(width, STRIDE)
    cells = tl.cdiv(height, STRIDE) * columns
    b, element = block_of(tl.cast(patches, tl.int64) * cells, BLOCK)
    patch, cell = (element // cells).to(tl.int32), (element % cells).to(tl.int32)
    inside = patch < patches
    own = tl.load(rows + b * patches + patch, mask=inside, other=-1) == patch

    link, first_row, first_map = links + (b * patches + patch) * 16, child_rows + b * children, b * child_maps
    size = tl.cast(child_height, tl.int64) * child_width
    quadrants = (
        _child(maps, link, own, first_row, first_map, size),
        _child(maps, link + 4, own, first_row, first_map, size),
        _child(maps, link + 8, own, first_row, first_map, size),
        _child(maps, link + 12, own, first_row, first_map, size),
    )
    keys = tl.zeros((BLOCK,), tl.int32)
    for dy in range(1 - STRIDE, STRIDE):
        for dx in tl.static_range(1 - STRIDE, STRIDE):
            y, x = cell // columns * STRIDE + dy, cell % columns * STRIDE + dx
            exists = own & (y >= 0) & (y < height) & (x >= 0) & (x < width)
            total, remaining = tl.zeros((BLOCK,), tl.int32), tl.zeros((BLOCK,), tl.int32)
            for quadrant in tl.static_range(4):
                child_map, shift_y, shift_x, weight = quadrants[quadrant]
                v, u = y + shift_y, x + shift_x
                found = exists & (v >= 0) & (v < child_height) & (u >= 0) & (u < child_width)
                value = value_of(tl.load(child_map + (v * child_width + u), mask=found, other=0))
                total += weight * value
                remaining += tl.where(value > 0, weight, 0)
            similarity = (total.to(tl.float32) * tl.load(factors + remaining)).to(tl.int32)
            keys = tl.maximum(keys, tl.where(exists, similarity << 4 | 4 * rank(dy) + rank(dx), 0))
    tl.store(out + b * patches * cells + element, entries_of(keys, table), mask=inside)


def aggregate(
    maps: Tensor, child_rows: Tensor, links: Tensor, rows: Tensor, table: Tensor, height: int, width: int, stride: int
) -> Tensor:
    out = maps.new_empty(*rows.shape, pooled_size(height, stride), pooled_size(width, stride))
    tensors = maps, child_rows, links, rows, table, GAIN * compensation(maps.device), out
    sizes = rows.shape[1], child_rows.shape[1], *maps.shape[1:], height, width
    launch(_aggregate, len(out) * blocks(out[0].numel(), _BLOCK), *tensors, *sizes, stride, _BLOCK)
    return out
