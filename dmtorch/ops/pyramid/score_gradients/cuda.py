"""Triton kernels of `score_gradients`.

Every entry above the bottom level has a gradient. `_climb` follows each match up one level, and adds the match's
gradient there. `_pass_down` hands a level's gradients on to its children, and from the bottom level to the vectors.
Gradients are 64-bit integers, in units of a small fraction of the pair's largest, so the order of the atomic
additions does not matter.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.pyramid.aggregate.definition import sum_factors
from dmtorch.ops.pyramid.backtrack.definition import parents_of
from dmtorch.ops.pyramid.packing import definition as packing
from dmtorch.ops.pyramid.packing.cuda import below, entries_of_level, move_of, value_of

_BLOCK = 128
_UNITS = 2.0**30  # In the largest gradient of a pair's scores.
_STEP = tl.constexpr(1 / packing.STORED_ONE)
_FROM_FACTOR = tl.constexpr(packing.STORED_ONE / packing.ONE)


@triton.jit
def _add(pointers: tl.tensor, gradient: tl.tensor) -> None:
    tl.atomic_add(pointers, gradient.to(tl.int64), mask=gradient != 0, sem="relaxed")


@triton.jit
def _unrectified(gradient: tl.tensor, stored: tl.tensor, power: tl.tensor, to_power: tl.tensor) -> tl.tensor:
    """Pass the gradients of `stored` values through the rectification, and add the exponent's share to `to_power`."""
    value, exponent = tl.maximum(stored, 1).to(tl.float32) * _STEP, tl.load(power)
    _add(to_power, tl.sum(gradient * value * tl.log(value)) / exponent)
    # The lowest stored value stands for every similarity that was clamped.
    return tl.where(stored > 1, gradient * exponent * tl.exp(tl.log(value) * (1 - 1 / exponent)), 0)


@triton.jit
def _to_vectors(
    gradient: tl.tensor, b: tl.tensor, patch: tl.tensor, y: tl.tensor, x: tl.tensor, vectors: tl.tuple
) -> None:
    """Pass on the gradients of the dot products at (y, x) of each bottom `patch`'s window."""
    patches, targets, origins, to_patches, to_targets, count, copies, rank, height, width = vectors
    live, origin = gradient != 0, origins + (b * copies + patch) * 2
    y, x = y + 2 * tl.load(origin, mask=live, other=0), x + 2 * tl.load(origin + 1, mask=live, other=0)
    for k in range(rank):
        in_patches, in_targets = (b * count + patch % count) * rank + k, ((b * rank + k) * height + y) * width + x
        _add(to_patches + in_patches, gradient * tl.load(targets + in_targets, mask=live, other=0))
        _add(to_targets + in_targets, gradient * tl.load(patches + in_patches, mask=live, other=0))


@triton.jit
def _keeper(
    own_map: tl.tensor, y: tl.tensor, x: tl.tensor, corner: tl.tensor, size: tl.tuple, live: tl.tensor
) -> tl.tuple:
    """One of the four pooled cells around position (y, x): its y and x, and its value if it kept that position."""
    height, width, stride = size
    cell_y, cell_x = y + corner // 2 * (stride - 1) >> stride - 1, x + corner % 2 * (stride - 1) >> stride - 1
    inside = live & below(cell_y, height) & below(cell_x, width)
    entry = tl.load(own_map + (cell_y * width + cell_x), mask=inside, other=0)
    dy, dx = move_of(entry)
    return cell_y, cell_x, tl.where((stride * cell_y + dy == y) & (stride * cell_x + dx == x), value_of(entry), 0)


@kernel
def _climb(
    gradient: tl.tensor,
    steps: tl.tensor,
    values: tl.tensor,
    child_maps: tl.tensor,
    child_rows: tl.tensor,
    parents: tl.tensor,
    maps: tl.tensor,
    rows: tl.tensor,
    links: tl.tensor,
    reached: tl.tensor,
    to_entries: tl.tensor,
    slots: int,
    children: int,
    map_count: int,
    child_height: int,
    child_width: int,
    patches: int,
    height: int,
    width: int,
    stride: int,
    BLOCK: tl.constexpr,
) -> None:
    """Replace each (patch, y, x) of `steps` by its best parent's, and leave the stored value of the old in `values`."""
    b, slot = block_of(slots, BLOCK)
    share, step = tl.load(gradient + b * slots + slot, mask=slot < slots, other=0), steps + (b * slots + slot) * 3
    live = share != 0
    child, y, x = tl.load(step, live, 0), tl.load(step + 1, live, 0), tl.load(step + 2, live, 0)
    child_map = child_maps + (b * map_count + tl.load(child_rows + b * children + child)) * child_height * child_width

    # The first of equal parents wins, as in the definition.
    stored, best, best_patch, best_y, best_x, best_cell = (tl.zeros_like(y),) * 6
    for way in range(16):
        cell_y, cell_x, value = _keeper(child_map, y, x, way // 4, (child_height, child_width, 2), live)
        stored = tl.maximum(stored, value)
        parent = tl.load(parents + (b * children + child) * 4 + way % 4, mask=value > 0, other=-1)
        link, found = links + ((b * patches + parent) * 4 + way % 4) * 4, parent >= 0
        v, u = cell_y - tl.load(link + 1, found, 0), cell_x - tl.load(link + 2, found, 0)
        own_map = maps + (b * patches + tl.load(rows + b * patches + parent, found, 0)) * height * width
        for corner in range(4):
            up_y, up_x, kept = _keeper(own_map, v, u, corner, (height, width, stride), found)
            cell = up_y * width + up_x
            score = tl.load(reached + (b * patches + parent) * height * width + cell, kept > 0, 0).to(tl.int32)
            better, best = score > best, tl.maximum(score, best)
            best_patch, best_cell = tl.where(better, parent, best_patch), tl.where(better, cell, best_cell)
            best_y, best_x = tl.where(better, v, best_y), tl.where(better, u, best_x)

    _add(to_entries + (b * patches + best_patch) * height * width + best_cell, tl.where(best > 0, share, 0))
    tl.store(values + b * slots + slot, stored, mask=slot < slots)
    tl.store(step, best_patch, mask=live)
    tl.store(step + 1, best_y, mask=live)
    tl.store(step + 2, best_x, mask=live)


@kernel
def _pass_ends(
    gradient: tl.tensor,
    steps: tl.tensor,
    values: tl.tensor,
    power: tl.tensor,
    to_power: tl.tensor,
    patches: tl.tensor,
    targets: tl.tensor,
    origins: tl.tensor,
    to_patches: tl.tensor,
    to_targets: tl.tensor,
    count: int,
    copies: int,
    rank: int,
    target_height: int,
    target_width: int,
    BLOCK: tl.constexpr,
) -> None:
    """Pass on the gradient of the bottom entry in which each match's own path ends."""
    b, slot = block_of(count, BLOCK)
    inside, index = slot < count, b * count + slot
    share = _unrectified(tl.load(gradient + index, inside, 0), tl.load(values + index, inside, 0), power, to_power + b)
    step = steps + index * 3
    patch, y, x = tl.load(step, inside, 0), tl.load(step + 1, inside, 0), tl.load(step + 2, inside, 0)
    vectors = patches, targets, origins, to_patches, to_targets, count, copies, rank, target_height, target_width
    _to_vectors(share, b, patch, y, x, vectors)


@triton.jit
def _read_child(link: tl.tensor, y: tl.tensor, x: tl.tensor, live: tl.tensor, level: tl.tuple) -> tl.tuple:
    """The child that position (y, x) reads through `link`, its cell's y and x, its entry, and its weight if present."""
    maps, rows, height, width = level
    child, v, u = tl.load(link, live, 0), y + tl.load(link + 1, live, 0), x + tl.load(link + 2, live, 0)
    cell = (tl.load(rows + child).to(tl.int64) * height + v) * width + u
    entry = tl.load(maps + cell, mask=live & below(v, height) & below(u, width), other=0)
    return child, v, u, entry, tl.load(link + 3, mask=value_of(entry) > 0, other=0)


@kernel
def _pass_down(
    to_entries: tl.tensor,
    maps: tl.tensor,
    rows: tl.tensor,
    links: tl.tensor,
    child_maps: tl.tensor,
    child_rows: tl.tensor,
    factors: tl.tensor,
    to_children: tl.tensor,
    power: tl.tensor,
    to_power: tl.tensor,
    patches: tl.tensor,
    targets: tl.tensor,
    origins: tl.tensor,
    to_patches: tl.tensor,
    to_targets: tl.tensor,
    count: int,
    copies: int,
    rank: int,
    target_height: int,
    target_width: int,
    parent_count: int,
    height: int,
    width: int,
    stride: int,
    children: int,
    map_count: int,
    child_height: int,
    child_width: int,
    BLOCK: tl.constexpr,
) -> None:
    """Without `to_children`, the children are the bottom level."""
    b, patch, y, x, index = entries_of_level(parent_count, height, width, BLOCK)
    gradient = tl.load(to_entries + index, mask=patch < parent_count, other=0).to(tl.float32)
    if tl.max(tl.abs(gradient)) > 0:  # Few entries have a gradient.
        live = gradient != 0
        row = tl.load(rows + b * parent_count + patch, live, 0)
        own = tl.load(maps + ((b * parent_count + row) * height + y) * width + x, live, 0)
        gradient = _unrectified(gradient, value_of(own), power, to_power + b)
        dy, dx = move_of(own)
        y, x, link = stride * y + dy, stride * x + dx, links + (b * parent_count + patch) * 16
        own_maps = child_maps + b * map_count * child_height * child_width
        level = own_maps, child_rows + b * children, child_height, child_width

        remaining = tl.zeros_like(y)
        for quadrant in range(4):
            remaining += _read_child(link + 4 * quadrant, y, x, live, level)[4]
        gradient *= tl.load(factors + remaining) * _FROM_FACTOR
        vectors = patches, targets, origins, to_patches, to_targets, count, copies, rank, target_height, target_width
        for quadrant in range(4):
            child, v, u, entry, weight = _read_child(link + 4 * quadrant, y, x, live, level)
            if to_children is None:
                share = _unrectified(gradient * weight, value_of(entry), power, to_power + b)
                down, across = move_of(entry)
                _to_vectors(share, b, child, 2 * v + down, 2 * u + across, vectors)
            else:
                _add(to_children + ((b * children + child) * child_height + v) * child_width + u, gradient * weight)


def score_gradients(
    gradient: Tensor,
    patches: Tensor,
    targets: Tensor,
    power: Tensor,
    winners: Tensor,
    positions: Tensor,
    origins: Tensor,
    maps: list[Tensor],
    reached: list[Tensor],
    rows: list[Tensor],
    links: list[Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    maps, reached, rows, links = ([tensor.contiguous() for tensor in level] for level in (maps, reached, rows, links))
    (batch, count), depths = gradient.shape, range(1, len(maps))
    largest = gradient.abs().amax(1, keepdim=True).clamp(min=1e-30)
    gradient = gradient / largest * (_UNITS / len(maps))
    to_power, to_patches, to_targets = (torch.zeros_like(t, dtype=torch.long) for t in (largest, patches, targets))
    sizes = count, origins.shape[1], *targets.shape[1:]
    vectors = power, to_power, patches, targets, origins, to_patches, to_targets, *sizes
    to_entries = [None, *(torch.zeros_like(maps[depth], dtype=torch.long) for depth in depths)]

    def shape(depth: int) -> tuple[int, ...]:
        return *maps[depth].shape[1:], 1 if depth == depths[-1] else 2

    def child_shape(depth: int) -> tuple[int, ...]:
        return rows[depth - 1].shape[1], *maps[depth - 1].shape[1:]

    inside = positions - 2 * origins.gather(1, winners[..., None].expand(-1, -1, 2))
    ends = torch.cat([winners[..., None], inside], dim=2).int()
    steps, values, programs = ends.clone(), ends.new_empty(batch, count), batch * blocks(count, _BLOCK)
    for depth in depths:
        children = maps[depth - 1], rows[depth - 1], parents_of(links[depth], rows[depth - 1].shape[1])
        level = maps[depth], rows[depth], links[depth], reached[depth - 1], to_entries[depth]
        shapes = *child_shape(depth), *shape(depth)
        launch(_climb, programs, gradient, steps, values, *children, *level, count, *shapes, _BLOCK)
        if depth == 1:
            launch(_pass_ends, programs, gradient, ends, values, *vectors, _BLOCK)
    for depth in reversed(depths):
        parents = to_entries.pop(), maps[depth], rows[depth], links[depth], maps[depth - 1], rows[depth - 1]
        tensors = *parents, sum_factors(gradient.device), to_entries[-1], *vectors
        programs = batch * blocks(maps[depth][0].numel(), _BLOCK)
        launch(_pass_down, programs, *tensors, *shape(depth), *child_shape(depth), _BLOCK)

    unit = largest / _UNITS
    return to_patches * unit[..., None], to_targets * unit[..., None, None], (to_power * unit).sum().view_as(power)
