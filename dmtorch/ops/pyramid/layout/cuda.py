"""Triton kernels of `lay_out` and `weigh_children`. A thread takes one link."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.pyramid.layout import geometry
from dmtorch.ops.pyramid.layout.definition import empty_layout, empty_weights
from dmtorch.ops.pyramid.packing.definition import TOTAL_WEIGHT

_BLOCK = 128
_CENTRE, _WINDOW, _ANCHOR, _LIMIT = map(
    tl.constexpr, (geometry.CENTRE, geometry.WINDOW, geometry.ANCHOR, geometry.LIMIT)
)
_CHILD, _SHIFT, _COVER, _FIELDS = map(tl.constexpr, (geometry.CHILD, geometry.SHIFT, geometry.COVER, geometry.FIELDS))
_FIRST, _LAST, _SHARING_LEVELS = map(tl.constexpr, (geometry.FIRST, geometry.LAST, geometry.SHARING_LEVELS))
_TOTAL_WEIGHT, _TILE_SIDE = tl.constexpr(TOTAL_WEIGHT), tl.constexpr(geometry.TILE_SIDE)


@triton.jit
def _entries(axes: tl.tensor, section: tl.tensor, y: tl.tensor, x: tl.tensor, length: tl.tensor) -> tl.tuple:
    return axes + (2 * section * length + y) * _FIELDS, axes + ((2 * section + 1) * length + x) * _FIELDS


@triton.jit
def _origin(shifts: tl.tensor, entries: tl.tuple, section: tl.tensor, tiles_x: tl.tensor) -> tl.tuple:
    shift = shifts + 2 * (tl.load(entries[0] + _WINDOW) * tiles_x + tl.load(entries[1] + _WINDOW))
    moved = [tl.load(shift + axis) + tl.load(entries[axis] + _ANCHOR) >> tl.maximum(section, 1) for axis in (0, 1)]
    return [tl.minimum(tl.maximum(moved[axis], 0), tl.load(entries[axis] + _LIMIT)) for axis in (0, 1)]


@triton.jit
def _is_repeated(shifts: tl.tensor, firsts: tl.tensor, entries: tl.tuple, tiles_x: tl.tensor) -> tl.tensor:
    low, high = [tl.load(entry + _FIRST) for entry in entries], [tl.load(entry + _LAST) for entry in entries]
    differences = tl.zeros_like(low[0])
    for k in range(9):
        at = 2 * (tl.minimum(low[0] + k // 3, high[0]) * tiles_x + tl.minimum(low[1] + k % 3, high[1]))
        differences |= tl.load(shifts + at) ^ tl.load(firsts + at) | tl.load(shifts + at + 1) ^ tl.load(firsts + at + 1)
    return differences == 0


@triton.jit
def _weight(covers: tl.tuple, quadrant: tl.tensor) -> tl.tuple:
    """The weight of each thread's quadrant, and the sum of the four `covers`."""
    total, before, own = tl.zeros_like(quadrant), tl.zeros_like(quadrant), tl.zeros_like(quadrant)
    spare = total + _TOTAL_WEIGHT
    for other in tl.static_range(4):
        before, own = tl.where(quadrant == other, total, before), tl.where(quadrant == other, covers[other], own)
        total, spare = total + covers[other], spare - (covers[other] > 0).to(tl.int32)
    weight = (before + own) * spare // tl.maximum(total, 1) - before * spare // tl.maximum(total, 1)
    return weight + (own > 0).to(tl.int32), total


@kernel
def _lay_out(
    shifts: tl.tensor,
    axes: tl.tensor,
    centres: tl.tensor,
    origins: tl.tensor,
    maps: tl.tensor,
    links: tl.tensor,
    batch: int,
    layers: int,
    tiles_y: int,
    tiles_x: int,
    rows: int,
    columns: int,
    length: int,
    tiled: int,
    depth: int,
    count: int,
    BLOCK: tl.constexpr,
) -> None:
    b, index = block_of(4 * count, BLOCK)
    live, q, quadrant = index < 4 * count, tl.minimum(index // 4, count - 1), index % 4
    tiles, bottom = layers * tl.cdiv(rows, _TILE_SIDE) * tl.cdiv(columns, _TILE_SIDE), layers * rows * columns
    second, upper = tl.cdiv(tiles, 4) * 4, tl.cdiv(layers * (rows + 1) * (columns + 1), 4) * 4
    third = second + tl.cdiv(bottom, 4) * 4
    section = tl.where(q < second, 0, tl.where(q < third, 1, 2 + (q - third) // upper))
    first = tl.where(section < 2, section * second, third + (section - 2) * upper)
    height = tl.where(section == 0, tl.cdiv(rows, _TILE_SIDE), tl.where(section == 1, rows, rows + 1))
    width = tl.where(section == 0, tl.cdiv(columns, _TILE_SIDE), tl.where(section == 1, columns, columns + 1))
    own, size = q - first, layers * height * width
    real = own < size  # The others are padding, which follows the section of all pairs.
    slot = (
        first.to(tl.int64) * batch + own + tl.where(real, b * size, (batch - 1) * size.to(tl.int64) + b * (-size & 3))
    )
    own = tl.where(real, own, 0)
    layer, y, x = own // (height * width), own // width % height, own % width
    firsts, entries = shifts + 2 * b * layers * tiles_y * tiles_x, _entries(axes, section, y, x, length)
    shifts = firsts + 2 * layer * tiles_y * tiles_x
    owner = tl.where(_is_repeated(shifts, firsts, entries, tiles_x) & (section <= _SHARING_LEVELS), 0, layer)
    origin, sides = _origin(shifts, entries, section, tiles_x), (quadrant >> 1, quadrant & 1)

    v, u = [tl.load(entries[axis] + _CHILD + sides[axis]) for axis in (0, 1)]
    exists, lower, shorter = (v >= 0) & (u >= 0), tl.maximum(section - 1, 0), (section == 2).to(tl.int32)
    theirs = _origin(shifts, _entries(axes, lower, tl.maximum(v, 0), tl.maximum(u, 0), length), lower, tiles_x)
    covers = [tl.load(entries[0] + _COVER + k // 2) * tl.load(entries[1] + _COVER + k % 2) for k in (0, 1, 2, 3)]
    window = (owner * tiles_y + tl.load(entries[0] + _WINDOW)) * tiles_x + tl.load(entries[1] + _WINDOW)
    in_tile = (window * _TILE_SIDE + y % _TILE_SIDE) * _TILE_SIDE + x % _TILE_SIDE
    link, leads = links + (4 * slot + quadrant) * 4, live & (quadrant == 0)
    tl.store(
        maps + slot,
        tl.where((section == 1) & (tiled > 0), in_tile, (owner * height + y) * width + x) * real,
        mask=leads,
    )
    tl.store(link, ((layer * (height - shorter) + v) * (width - shorter) + u) * (exists & real), mask=live)
    tl.store(link + 3, _weight(covers, quadrant)[0] * (real & ((owner == layer) | (section < depth))), mask=live)
    for side in tl.static_range(2):
        shift = tl.load(entries[side] + _SHIFT + sides[side]) + 2 * origin[side] - theirs[side] * exists
        tl.store(centres + 2 * slot + side, tl.load(entries[side] + _CENTRE) * real, mask=leads)
        tl.store(origins + 2 * slot + side, origin[side] * real, mask=leads)
        tl.store(link + 1 + side, shift * real, mask=live)


def lay_out(shifts: Tensor, grid: list[int], target: list[int], depth: int, radius: int | None) -> tuple[Tensor, ...]:
    outputs = empty_layout(shifts, grid, target, depth, radius)
    axes = geometry.plan_axes(tuple(grid), tuple(target), depth, radius, shifts.device)
    count = sum(geometry.section_sizes(grid, depth, shifts.shape[1]))
    sizes = *shifts.shape[:4], *grid, axes.shape[2], int(radius is not None), depth, count
    launch(_lay_out, len(shifts) * blocks(4 * count, _BLOCK), shifts, axes, *outputs, *sizes, _BLOCK)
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
    found: tl.tuple = ()
    for other in tl.static_range(4):
        link = links + (4 * patch + other) * 4
        found += (tl.load(covers + b * children + tl.load(link) % children, mask=tl.load(link + 3) > 0, other=0),)
    weight, total = _weight(found, quadrant)
    at = (4 * patch + quadrant) * 4
    for field in tl.static_range(3):
        tl.store(out + at + field, tl.load(links + at + field), mask=live)
    tl.store(out + at + 3, weight, mask=live)
    tl.store(totals + patch, total, mask=live & (quadrant == 0))


def weigh_children(links: Tensor, covers: Tensor) -> tuple[Tensor, Tensor]:
    outputs, (batch, count) = empty_weights(links, covers), links.shape[:2]
    launch(_weigh_children, batch * blocks(4 * count, _BLOCK), links, covers, *outputs, count, covers.shape[1], _BLOCK)
    return outputs
