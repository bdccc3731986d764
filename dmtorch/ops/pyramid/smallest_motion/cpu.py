"""Numba kernels of `smallest_motion`. A patch's shifts are rows of whole vectors, whose last column is ignored."""

from functools import partial

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import item, load, load_inside, prefetch, store
from dmtorch.ops.backends.cpu.arrays import array, cleared, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.lookup import lane_max, lane_sum
from dmtorch.ops.backends.cpu.simd import dot_pairs, first_lane, full, lane_bits, lanes, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.pyramid.packing.definition import CELL, pooled_size
from dmtorch.ops.pyramid.smallest_motion.definition import (
    ALLOWANCE,
    ALONE_SHIFT,
    EDGE,
    NO_MOTION,
    NOISE,
    PERIOD,
    RADIUS,
    SAME,
    SHIFTS,
    SIDE,
    SIMILARITY_SHIFT,
    VOUCHING_GAP,
    VOUCHING_TILES,
    empty_matches,
    shift_lengths,
    shifts_by_length,
)

_ROW = SHIFTS + 1
_AHEAD = 4 * SIDE * CELL  # Columns that no tile has read yet. Their rows are too many streams for the hardware.
_BORDER = RADIUS - CELL // 2  # Puts the first shift of the first patch at 0.


@kernel
def _interleave(targets: ndarray, usable: ndarray, planes: ndarray, start: int, stop: int) -> None:
    """Lay out each row as (channel pair, column) inside a border, followed by all-ones bits where usable."""
    _, rank, height, width = targets.shape
    for row in range(start, stop):
        b, y = divmod(row, planes.shape[1])
        own, y = planes[b, y], y - _BORDER
        for x in range(0, planes.shape[3], LANES):
            column, end = lanes() + (x - _BORDER), width - EDGE if EDGE <= y < height - EDGE else 0
            flags = load_inside(usable, (b * height + y) * width + x - _BORDER, False)
            store(own, (rank // 2, x), where((column >= EDGE) & (column < end), 0 - flags, 0))
        for k in range(rank // 2):
            at = ((b * rank + 2 * k) * height + y) * width - _BORDER
            for x in range(0, planes.shape[3], LANES):
                high = load_inside(targets, at + height * width + x, False)
                store(own, (k, x), load_inside(targets, at + x, False) | high << 16)


@inline
def _similarity(products: Vector, row: ndarray, x: int) -> Vector:
    return max(products, 1 << SIMILARITY_SHIFT) >> SIMILARITY_SHIFT & load(row, (len(row) - 1, x))


@inline
def _added(sums: tuple, row: ndarray, k: int, x: int, pair: Vector) -> tuple:
    return sums[0] + dot_pairs(load(row, (k, x)), pair), sums[1] + dot_pairs(load(row, (k, x + LANES)), pair)


@inline
def _try_shifts(patches: ndarray, planes: ndarray, top: int, left: int, values: ndarray) -> None:
    """Fill `values` (SIDE, SHIFTS, _ROW) with the similarities of four patches, which read the same lines."""
    for y in range(SHIFTS):
        row = planes[uint64(top + y)]
        for x in range(0, _ROW, 2 * LANES):
            a = b = c = d = full(values, 0), full(values, 0)
            for k in range(len(patches)):
                prefetch(row, k * row.shape[1] + left + _AHEAD)
                a = _added(a, row, k, left + x, item(patches, (k, 0)))
                b = _added(b, row, k, left + x + CELL, item(patches, (k, 1)))
                c = _added(c, row, k, left + x + 2 * CELL, item(patches, (k, 2)))
                d = _added(d, row, k, left + x + 3 * CELL, item(patches, (k, 3)))
            sums, counts = (a, b, c, d), lanes() < SHIFTS - LANES - x
            for i in range(SIDE):
                at = left + x + i * CELL
                store(values, (i, y, x), _similarity(sums[i][0], row, at))
                store(values, (i, y, x + LANES), where(counts, _similarity(sums[i][1], row, at + LANES), 0))


@inline
def _add_margins(values: ndarray, found: int, margins: ndarray) -> tuple[int, bool]:
    """Add a patch's margins to its tile's. Gives its weighted contrast, and whether no shift fits it."""
    highest = total = count = full(values, 0)
    for y in range(SHIFTS):
        for x in range(0, _ROW, LANES):
            value = load(values, (y, x))
            highest, total, count = max(highest, value), total + value, count + min(value, 1)
    if lane_sum(count) == 0:
        return 0, False
    best = max(lane_max(highest), found)
    contrast = best - lane_sum(total) // lane_sum(count)
    weight, enough = (contrast >> 5) + 1, best - (contrast * ALLOWANCE >> 4) - NOISE
    for y in range(SHIFTS):
        for x in range(0, _ROW, LANES):
            value = load(values, (y, x))
            store(margins, (y, x), load(margins, (y, x)) + where(value > 0, (value - enough) * weight, 0))
    return weight * contrast, lane_max(highest) < 2 * enough - best


@kernel
def _margins(
    patches: ndarray,
    planes: ndarray,
    found: ndarray,
    scores: ndarray,
    margins: ndarray,
    contrast: ndarray,
    unique: ndarray,
    abreast: ndarray,
    values: ndarray,
    start: int,
    stop: int,
) -> None:
    _, rows, columns = scores.shape
    for tile in range(start, stop):
        b, top, left = _place(tile, contrast)
        own, contrast[b, top, left] = margins[b, top, left], 0
        for y in range(SHIFTS):
            for x in range(0, _ROW, LANES):
                store(own, (y, x), full(own, 0))
        for y in range(max(SIDE * top, 1), min(SIDE * top + SIDE, rows - 1)):
            for i in range(SIDE):
                patch = patches[b, y, min(SIDE * left + i, columns - 1)]
                for k in range(len(patch)):
                    abreast[k, i] = patch[k]
            _try_shifts(abreast, planes[b], CELL * y, CELL * SIDE * left, values)
            for x in range(max(SIDE * left, 1), min(SIDE * left + SIDE, columns - 1)):
                if scores[b, y, x] > 0:
                    patch, row, product = patches[b, y, x], planes[b, found[b, y, x, 0] + _BORDER], full(own, 0)
                    for k in range(len(patch)):
                        product += dot_pairs(item(row, (k, found[b, y, x, 1] + _BORDER)), item(patch, k))
                    similarity = first_lane(product) >> SIMILARITY_SHIFT
                    added, unique[b, y, x] = _add_margins(values[x - SIDE * left], max(similarity, 0), own)
                    contrast[b, top, left] += added


@inline
def _place(tile: int, grid: ndarray) -> tuple[int, int, int]:
    b, index = divmod(tile, grid.shape[1] * grid.shape[2])
    return b, index // grid.shape[2], index % grid.shape[2]


@inline
def _between_pixels(margins: ndarray, y: int, x: int) -> int:
    up, row, down = margins[uint64(y - 1)], margins[uint64(y)], margins[uint64(y + 1)]
    lean = abs(up[uint64(x)] - down[uint64(x)]) + abs(row[uint64(x - 1)] - row[uint64(x + 1)])
    return row[uint64(x)] + (lean >> 2) * (row[uint64(x)] != 0)


@inline
def _is_peak(margins: ndarray, lengths: ndarray, cost: int, y: int, x: int) -> bool:
    merit = margins[y, x] - (cost * lengths[y, x] >> 6)
    for v in range(y - 1, y + 2):
        for u in range(x - 1, x + 2):
            if margins[v, u] - (cost * lengths[v, u] >> 6) > merit:
                return False
    return True


@inline
def _mark_good(margins: ndarray, good: ndarray) -> int:
    """Set a bit for each shift whose margin is positive `_between_pixels`. Gives the bits of all rows together."""
    flat, anywhere = margins.reshape(margins.size), 0
    for y in range(1, SHIFTS - 1):
        bits = 0
        for x in range(0, _ROW, LANES):
            at = y * _ROW + x
            down, across = load(flat, at - _ROW) - load(flat, at + _ROW), load(flat, at - 1) - load(flat, at + 1)
            lean, own = max(down, 0 - down) + max(across, 0 - across), load(flat, at)
            bits |= lane_bits((own != 0) & (own + (lean >> 2) > 0)) << x
        good[y] = bits & (1 << SHIFTS - 1) - 2
        anywhere |= good[y]
    return anywhere


@inline
def _repeats(good: ndarray, y: int, x: int) -> bool:
    near, far = (1 << x + PERIOD) - (1 << max(x - PERIOD + 1, 0)), 0
    for v in range(1, SHIFTS - 1):
        far |= good[v] & ~near if abs(v - y) < PERIOD else good[v]
    return far != 0


@kernel
def _choose(
    margins: ndarray,
    contrast: ndarray,
    lengths: ndarray,
    shifts: ndarray,
    found: ndarray,
    scores: ndarray,
    valid: ndarray,
    motions: ndarray,
    together: ndarray,
    good: ndarray,
    reach: int,
    start: int,
    stop: int,
) -> None:
    """Fill `motions` (B, Y, X, 3) with each tile's motion, and 1 if that shift fits it alone, or 2 if it repeats."""
    for tile in range(start, stop):
        b, top, left = _place(tile, contrast)
        total, kept = 0, 0
        for i in range(max(top - 1, 0), min(top + 2, contrast.shape[1])):
            for j in range(max(left - 1, 0), min(left + 2, contrast.shape[2])):
                other = margins[b, i, j]
                for y in range(SHIFTS):
                    for x in range(0, _ROW, LANES):
                        store(together, (y, x), (load(together, (y, x)) & kept) + load(other, (y, x)))
                total, kept = total + contrast[b, i, j], -1

        motion, leading = (NO_MOTION, NO_MOTION, 0), 0.0
        for y in range(SIDE * top, min(SIDE * top + SIDE, scores.shape[1])):
            for x in range(SIDE * left, min(SIDE * left + SIDE, scores.shape[2])):
                if valid[b, y, x] and scores[b, y, x] > leading:
                    dy, dx = _move_of(found[b], y, x)
                    motion, leading = (dy, dx, 0), scores[b, y, x]
        for i in range(len(shifts) if _mark_good(together, good) else 0):
            dy, dx = shifts[uint64(i), 0], shifts[uint64(i), 1]
            if dy * dy + dx * dx > reach:
                break
            y, x = RADIUS + dy, RADIUS + dx
            if good[uint64(y)] >> x & 1 and _is_peak(together, lengths, total >> 6, y, x):
                alone = _between_pixels(margins[b, top, left], y, x) > -(total >> ALONE_SHIFT)
                motion = dy, dx, 1 + _repeats(good, y, x) if alone else 0
                break
        motions[b, top, left, 0], motions[b, top, left, 1], motions[b, top, left, 2] = motion


@inline
def _move_of(found: ndarray, y: int, x: int) -> tuple[int, int]:
    return found[y, x, 0] - CELL * y - CELL // 2, found[y, x, 1] - CELL * x - CELL // 2


@inline
def _differ(motion: ndarray, dy: int, dx: int, tolerance: int) -> bool:
    return max(abs(motion[0] - dy), abs(motion[1] - dx)) > tolerance


@inline
def _vouched_for(motions: ndarray, top: int, left: int, dy: int, dx: int) -> bool:
    own = motions[top, left]
    for i in range(max(top - VOUCHING_TILES, 0), min(top + VOUCHING_TILES + 1, motions.shape[0])):
        for j in range(max(left - VOUCHING_TILES, 0), min(left + VOUCHING_TILES + 1, motions.shape[1])):
            other = motions[uint64(i), uint64(j)]
            if not _differ(other, dy, dx, VOUCHING_GAP) and _differ(other, own[0], own[1], VOUCHING_GAP):
                return True
    return False


@kernel
def _move(
    motions: ndarray,
    unique: ndarray,
    usable: ndarray,
    found: ndarray,
    scores: ndarray,
    valid: ndarray,
    positions: ndarray,
    kept: ndarray,
    settled: ndarray,
    taken: ndarray,
) -> None:
    """One pair. Matches that stay take their cells first, and then those that move, from the last to the first."""
    rows, columns = scores.shape
    for y in range(rows):
        for x in range(columns):
            shift, (dy, dx) = motions[y // SIDE, x // SIDE], _move_of(found, y, x)
            fits, apart = shift[2] > 0 and scores[y, x] > 0, _differ(shift, dy, dx, SAME)
            moved = fits and apart and (shift[2] > 1 or max(abs(dy), abs(dx)) >= RADIUS)
            moved = moved and not unique[y, x] and not _vouched_for(motions, y // SIDE, x // SIDE, dy, dx)
            settled[y, x], kept[y, x] = moved or (fits and not apart), valid[y, x] and not moved
            positions[y, x, 0], positions[y, x, 1] = found[y, x, 0], found[y, x, 1]
            if kept[y, x]:
                taken[found[y, x, 0] // CELL, found[y, x, 1] // CELL] = True
    for y in range(rows - 1, -1, -1):
        for x in range(columns - 1, -1, -1):
            shift, (dy, dx) = motions[y // SIDE, x // SIDE], _move_of(found, y, x)
            v, u = CELL * y + CELL // 2 + shift[0], CELL * x + CELL // 2 + shift[1]
            moved = settled[y, x] and _differ(shift, dy, dx, SAME)
            if moved and 0 <= v < usable.shape[0] and 0 <= u < usable.shape[1] and usable[v, u]:
                positions[y, x, 0], positions[y, x, 1] = v, u
                kept[y, x], taken[v // CELL, u // CELL] = not taken[v // CELL, u // CELL], True


def smallest_motion(
    patches: Tensor,
    targets: Tensor,
    usable: Tensor,
    positions: Tensor,
    scores: Tensor,
    valid: Tensor,
    columns: int,
    reach: int,
) -> tuple[Tensor, Tensor, Tensor]:
    def on_grid(tensor: Tensor) -> ndarray:
        return array(tensor).reshape(len(tensor), -1, columns, *tensor.shape[2:])

    (batch, rank, height, width), rows = targets.shape, patches.shape[1] // columns
    extent = max(CELL * rows + _ROW, height + _BORDER), padded(max(CELL * (columns + SIDE) + _ROW, width + _BORDER))
    planes = scratch((batch, extent[0], rank // 2 + 1, extent[1]), np.int32)
    parallel(partial(_interleave, array(targets), array(usable).view(np.uint8), planes), batch * extent[0], 16)

    tiles = batch, pooled_size(rows, SIDE), pooled_size(columns, SIDE)
    margins, contrast = scratch((*tiles, SHIFTS, _ROW), np.int32), np.empty(tiles, np.int32)
    matches, motions = [on_grid(tensor) for tensor in (positions, scores, valid)], np.empty((*tiles, 3), np.int64)

    pairs, unique = on_grid(patches).view(np.int32), cleared((batch, rows, columns), np.bool_)
    tables = array(shift_lengths(patches.device)), array(shifts_by_length(patches.device))

    def measure(start: int, stop: int) -> None:
        room = np.empty((rank // 2, SIDE), np.int32), scratch((SIDE, SHIFTS, _ROW), np.int32)
        _margins(pairs, planes, *matches[:2], margins, contrast, unique, *room, start, stop)

    def choose(start: int, stop: int) -> None:
        room = scratch((SHIFTS, _ROW), np.int32), np.empty(SHIFTS, np.int64)
        _choose(margins, contrast, *tables, *matches, motions, *room, reach, start, stop)

    parallel(measure, contrast.size, 4)
    parallel(choose, contrast.size, 32)
    outputs = empty_matches(patches, targets, usable, positions, scores, valid, columns, reach)
    taken = cleared((batch, pooled_size(height, CELL), pooled_size(width, CELL)), np.bool_)
    for pair in zip(motions, unique, array(usable), *matches, *map(on_grid, outputs), taken, strict=True):
        _move(*pair)
    return outputs
