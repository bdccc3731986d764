"""Triton kernels of `lay_out` and `weigh_children`. A thread takes one link."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.pyramid.layout import geometry
from dmtorch.ops.pyramid.layout.definition import empty_layout, empty_weights
from dmtorch.ops.pyramid.packing.definition import TOTAL_WEIGHT

_BLOCK = 128
_START, _COUNT, _BELOW, _ROW = map(tl.constexpr, (geometry.START, geometry.COUNT, geometry.BELOW, geometry.ROW))
_WINDOW, _HALVINGS, _ANCHOR = map(tl.constexpr, (geometry.WINDOW, geometry.HALVINGS, geometry.ANCHOR))
_LIMIT, _CENTRE, _COLUMNS = map(tl.constexpr, (geometry.LIMIT, geometry.CENTRE, geometry.COLUMNS))
_TOTAL_WEIGHT = tl.constexpr(TOTAL_WEIGHT)


@triton.jit
def _origin(shifts: tl.tensor, patch: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    moved = tl.load(shifts + 2 * tl.load(patch + _WINDOW) + axis) + tl.load(patch + _ANCHOR + axis)
    return tl.minimum(tl.maximum(moved >> tl.load(patch + _HALVINGS), 0), tl.load(patch + _LIMIT + axis))


@kernel
def _lay_out(
    shifts: tl.tensor,
    patches: tl.tensor,
    planned: tl.tensor,
    centres: tl.tensor,
    origins: tl.tensor,
    rows: tl.tensor,
    links: tl.tensor,
    batch: int,
    windows: int,
    count: int,
    BLOCK: tl.constexpr,
) -> None:
    b, index = block_of(4 * count, BLOCK)
    live, q, quadrant = index < 4 * count, tl.minimum(index // 4, count - 1).to(tl.int64), index % 4
    shifts, patch, given = shifts + b * windows * 2, patches + q * _COLUMNS, planned + (4 * q + quadrant) * 4
    slot = tl.load(patch + _START).to(tl.int64) * (batch - 1) + b * tl.load(patch + _COUNT) + q
    child, link, first = tl.load(given), links + (4 * slot + quadrant) * 4, live & (quadrant == 0)
    below = patches + (tl.load(patch + _BELOW) + tl.maximum(child, 0)).to(tl.int64) * _COLUMNS
    tl.store(rows + slot, tl.load(patch + _ROW), mask=first)
    tl.store(link, tl.maximum(child, 0), mask=live)
    tl.store(link + 3, tl.load(given + 3), mask=live)
    for axis in tl.static_range(2):
        own, theirs = _origin(shifts, patch, axis), tl.where(child >= 0, _origin(shifts, below, axis), 0)
        tl.store(centres + 2 * slot + axis, tl.load(patch + _CENTRE + axis), mask=first)
        tl.store(origins + 2 * slot + axis, own, mask=first)
        tl.store(link + 1 + axis, tl.load(given + 1 + axis) + 2 * own - theirs, mask=live)


def lay_out(shifts: Tensor, grid: list[int], target: list[int], depth: int, radius: int | None) -> tuple[Tensor, ...]:
    outputs = empty_layout(shifts, grid, target, depth, radius)
    patches, links = geometry.tables(tuple(grid), tuple(target), depth, shifts.shape[1], radius, shifts.device)
    sizes = len(shifts), shifts.shape[1:4].numel(), len(patches)
    launch(_lay_out, len(shifts) * blocks(4 * len(patches), _BLOCK), shifts, patches, links, *outputs, *sizes, _BLOCK)
    return outputs


@kernel
def _weigh_children(
    links: tl.tensor,
    covers: tl.tensor,
    out: tl.tensor,
    totals: tl.tensor,
    count: int,
    children: int,
    BLOCK: tl.constexpr,
) -> None:
    b, index = block_of(4 * count, BLOCK)
    live, patch, quadrant = index < 4 * count, b * count + tl.minimum(index // 4, count - 1), index % 4
    total, before, own = tl.zeros((BLOCK,), tl.int32), tl.zeros((BLOCK,), tl.int32), tl.zeros((BLOCK,), tl.int32)
    spare = tl.full((BLOCK,), _TOTAL_WEIGHT, tl.int32)
    for other in tl.static_range(4):
        link = links + (4 * patch + other) * 4
        cover = tl.load(covers + b * children + tl.load(link) % children, mask=tl.load(link + 3) > 0, other=0)
        before, own = tl.where(quadrant == other, total, before), tl.where(quadrant == other, cover, own)
        total, spare = total + cover, spare - (cover > 0).to(tl.int32)
    weight = (before + own) * spare // tl.maximum(total, 1) - before * spare // tl.maximum(total, 1)
    at = (4 * patch + quadrant) * 4
    for field in tl.static_range(3):
        tl.store(out + at + field, tl.load(links + at + field), mask=live)
    tl.store(out + at + 3, weight + (own > 0).to(tl.int32), mask=live)
    tl.store(totals + patch, total, mask=live & (quadrant == 0))


def weigh_children(links: Tensor, covers: Tensor) -> tuple[Tensor, Tensor]:
    outputs, (batch, count) = empty_weights(links, covers), links.shape[:2]
    launch(_weigh_children, batch * blocks(4 * count, _BLOCK), links, covers, *outputs, count, covers.shape[1], _BLOCK)
    return outputs
