"""Triton kernels of `verify_matches`. The first elects each cell's leader, and the second decides."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, nearest
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.fitting.bin_matches.definition import grid_size
from dmtorch.ops.fitting.verify_matches import definition

_SIDE, _SPACING, _CELL, _RING = map(
    tl.constexpr, (definition.SIDE, definition.SPACING, definition.CELL, definition.RING)
)
_SMOOTHED, _CLEAR, _FAINT = map(tl.constexpr, (definition.SMOOTHED, definition.CLEAR, definition.FAINT))
_NEAR, _SLOPE, _ISLAND = map(tl.constexpr, (definition.NEAR, definition.SLOPE, definition.ISLAND))
_BACKING, _ROUND, _SLIDING = map(tl.constexpr, (definition.BACKING, definition.ROUND, definition.SLIDING))
_BLOWN, _EXPOSED = tl.constexpr(definition.BLOWN), tl.constexpr(definition.EXPOSED)
_TINY, _STEPS, _EXACT = map(tl.constexpr, (definition.TINY, definition.STEPS, definition.EXACT))
_IS_EVIDENT, _IS_CLEAR, _IS_CORNER, _PULLS, _IS_FIRM = map(tl.constexpr, (1, 2, 4, 8, 16))


@triton.jit
def _sample(plane: tl.tensor, point: tl.tuple, k: tl.tensor, shape: tl.tuple) -> tl.tensor:
    """The k-th sample of the patch around `point`, which is (x, y)."""
    x, y = tl.floor(point[0] + 0.5).to(tl.int32), tl.floor(point[1] + 0.5).to(tl.int32)
    down, across = (k // _SIDE - _SIDE // 2) * _SPACING, (k % _SIDE - _SIDE // 2) * _SPACING
    return clamped(plane, y + down, x + across, shape[1], shape[2])


@triton.jit
def _compare(pair: tl.tensor, start: tl.tuple, end: tl.tuple, shape: tl.tuple) -> tl.tuple:
    """The cost of the patch at `start` in the second image at `end`, and whether exposure has blown out part of it."""
    channels, size, zero = shape[0], tl.cast(shape[1], tl.int64) * shape[2], tl.zeros_like(start[0])
    cost, change, blown = zero, zero, zero
    for c in range(channels):
        image0, image1, total = pair + c * size, pair + (channels + c) * size, zero
        for k in range(_SIDE * _SIDE):
            first, second = _sample(image0, start, k, shape), _sample(image1, end, k, shape)
            total += second - first
            blown += tl.where(second > _BLOWN, 1.0, 0.0) - tl.where(first > _BLOWN, 1.0, 0.0)
        for k in range(_SIDE * _SIDE):
            cost += tl.abs(_sample(image1, end, k, shape) - _sample(image0, start, k, shape) - total / (_SIDE * _SIDE))
        change += total
    count = _SIDE * _SIDE * channels
    return cost / count, (blown != 0) & (tl.abs(change) > count * _EXPOSED)


@triton.jit
def _structure(pair: tl.tensor, start: tl.tuple, shape: tl.tuple) -> tl.tuple:
    """The contrast of the patch at `start`, that of its inner samples, and its roundness."""
    zero = tl.zeros_like(start[0])
    contrast, inner, xx, xy, yy = zero, zero, zero, zero, zero
    for c in range(shape[0]):
        plane, total, middle = pair + c * tl.cast(shape[1], tl.int64) * shape[2], zero, zero
        for k in range(_SIDE * _SIDE):
            value, within = (
                _sample(plane, start, k, shape),
                (k // _SIDE % (_SIDE - 1) > 0) & (k % _SIDE % (_SIDE - 1) > 0),
            )
            total, middle = total + value, middle + tl.where(within, value, 0.0)
            if (k // _SIDE < _SIDE - 1) & (k % _SIDE < _SIDE - 1):
                x = _sample(plane, start, k + _SIDE + 1, shape) - value
                y = _sample(plane, start, k + _SIDE, shape) - _sample(plane, start, k + 1, shape)
                xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
        for k in range(_SIDE * _SIDE):
            value, within = (
                _sample(plane, start, k, shape),
                (k // _SIDE % (_SIDE - 1) > 0) & (k % _SIDE % (_SIDE - 1) > 0),
            )
            contrast += tl.abs(value - total / (_SIDE * _SIDE))
            inner += tl.where(within, tl.abs(value - middle / (_SIDE - 2) ** 2), 0.0)
    roundness = (xx * yy - xy * xy) / ((xx + yy) * (xx + yy) + _TINY)
    return contrast / (shape[0] * _SIDE * _SIDE), inner / (shape[0] * (_SIDE - 2) ** 2), roundness


@triton.jit
def _cell(x: tl.tensor, y: tl.tensor, down: tl.tensor, across: tl.tensor, shape: tl.tuple) -> tl.tensor:
    """The cell that lies so far from that of (x, y)."""
    row = tl.minimum(tl.maximum(y + 0.5, 0.0), shape[1] - 1.0).to(tl.int32) // _CELL
    column = tl.minimum(tl.maximum(x + 0.5, 0.0), shape[2] - 1.0).to(tl.int32) // _CELL
    return nearest(row + down, column + across, tl.cdiv(shape[1], _CELL), tl.cdiv(shape[2], _CELL))


@kernel
def _examine(
    smooth: tl.tensor,
    levels: tl.tensor,
    rows: tl.tensor,
    usable: tl.tensor,
    findings: tl.tensor,
    leaders: tl.tensor,
    fitted: int,
    count: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    b, n, live = slots(count)
    slot, shape, pair = b * count + n, (channels, height, width), smooth + 2 * b * channels * height * width
    x, y, dx, dy = [tl.load(rows + 5 * slot + k) for k in (0, 1, 2, 3)]
    contrast, inner, roundness = _structure(pair, (x, y), shape)
    cost, blown = _compare(pair, (x, y), (x + dx, y + dy), shape)
    noise, typical = tl.load(levels + 2 * b) * _SMOOTHED, tl.load(levels + 2 * b + 1)
    enough = tl.where(cost * _EXACT < contrast, tl.minimum(typical * _FAINT, noise * _CLEAR), noise * _CLEAR)
    clear, corner = contrast > enough, roundness > _ROUND
    evident = (
        tl.load(usable + slot)
        & ~(blown & (fitted > 0))
        & (clear | ((contrast > typical * _FAINT) & (cost + 1 / _STEPS < contrast)))
    )
    marks = tl.where(evident, _IS_EVIDENT, 0) + tl.where(clear, _IS_CLEAR, 0) + tl.where(corner, _IS_CORNER, 0)
    tl.store(findings + 2 * slot, cost, mask=live)
    marks += tl.where((clear & corner & (inner > enough)) | (fitted == 0), _PULLS, 0)
    tl.store(findings + 2 * slot + 1, marks + tl.where(corner | (fitted == 0), _IS_FIRM, 0), mask=live)
    key = ((contrast * _STEPS / (cost + noise + 1)).to(tl.int64) + 1 << 32) + n
    leaders += b * tl.cdiv(height, _CELL) * tl.cdiv(width, _CELL)
    tl.atomic_max(leaders + _cell(x, y, 0, 0, shape), key, mask=live & evident & corner, sem="relaxed")


@triton.jit
def _leader(rows: tl.tensor, leaders: tl.tensor, own: tl.tuple, k: tl.tensor, shape: tl.tuple) -> tl.tuple:
    """x, y, dx and dy of the leader of the k-th cell of the ring around `own`, and 1 if it exists."""
    direction, radius = k % 8 + tl.where(k % 8 > 3, 1, 0), 2 + k // 8 * 2
    key = tl.load(leaders + _cell(own[0], own[1], (direction // 3 - 1) * radius, (direction % 3 - 1) * radius, shape))
    row = rows + 5 * key.to(tl.int32)
    return tl.load(row), tl.load(row + 1), tl.load(row + 2), tl.load(row + 3), (key > 0).to(tl.int32)


@triton.jit
def _agreeing(rows: tl.tensor, leaders: tl.tensor, own: tl.tuple, move: tl.tuple, shape: tl.tuple) -> tl.tuple:
    """How many of the ring around `own` agree with `move`, and how many exist."""
    count, present = tl.zeros(own[0].shape, tl.int32), tl.zeros(own[0].shape, tl.int32)
    for k in range(_RING):
        x, y, dx, dy, exists = _leader(rows, leaders, own, k, shape)
        allowed = (tl.abs(move[0] - x) + tl.abs(move[1] - y)) * _SLOPE + _NEAR
        count += tl.where(tl.abs(move[2] - dx) + tl.abs(move[3] - dy) < allowed, exists, 0)
        present += exists
    return count, present


@kernel
def _decide(
    smooth: tl.tensor,
    levels: tl.tensor,
    rows: tl.tensor,
    trust: tl.tensor,
    findings: tl.tensor,
    leaders: tl.tensor,
    new_rows: tl.tensor,
    new_trust: tl.tensor,
    usable: tl.tensor,
    count: int,
    channels: int,
    height: int,
    width: int,
) -> None:
    b, n, live = slots(count)
    slot, shape, rows = b * count + n, (channels, height, width), rows + 5 * b * count
    leaders += b * tl.cdiv(height, _CELL) * tl.cdiv(width, _CELL)
    own, marks = [tl.load(rows + 5 * n + k) for k in (0, 1, 2, 3)], tl.load(findings + 2 * slot + 1).to(tl.int32)
    support, present = _agreeing(rows, leaders, own, own, shape)
    island, strong = support * _ISLAND < present, (marks & _IS_CLEAR > 0) & (marks & _IS_CORNER > 0)
    kept = (marks & _IS_EVIDENT > 0) & (strong | ~island)
    if tl.max((island & kept).to(tl.int32)) > 0:
        most, x, y = tl.full(n.shape, -1, tl.int32), own[0], own[1]
        for place in range(_RING):
            move = _leader(rows, leaders, own, place, shape)
            backing = _agreeing(rows, leaders, own, move, shape)[0] * move[4]
            x, y = tl.where(backing > most, own[0] + move[2], x), tl.where(backing > most, own[1] + move[3], y)
            most = tl.maximum(most, backing)
        cost = _compare(smooth + 2 * b * channels * height * width, own, (x, y), shape)[0]
        away = (tl.minimum(x, y) < -0.5) | (x > width - 0.5) | (y > height - 0.5)
        as_good = away | (cost <= tl.load(findings + 2 * slot) + tl.load(levels + 2 * b) * _SMOOTHED)
        kept &= ~(island & (most >= _BACKING) & as_good)
    for field in tl.static_range(4):
        tl.store(new_rows + 5 * slot + field, own[field], mask=live)
    pulls = kept & (marks & _PULLS > 0)
    tl.store(new_rows + 5 * slot + 4, tl.load(rows + 5 * n + 4, mask=pulls, other=0), mask=live)
    share = tl.where(marks & _IS_FIRM > 0, 1.0, _SLIDING)
    tl.store(new_trust + slot, share * tl.load(trust + slot, mask=kept, other=0), mask=live)
    tl.store(usable + slot, kept, mask=live)


def verify_matches(
    smooth: Tensor, levels: Tensor, rows: Tensor, trust: Tensor, usable: Tensor, fitted: bool
) -> tuple[Tensor, ...]:
    (batch, count), size = usable.shape, smooth.shape[2:]
    sizes, outputs = (
        (count, smooth.shape[1] // 2, *size),
        definition.empty_verified(smooth, levels, rows, trust, usable),
    )
    leaders = rows.new_zeros(batch, *grid_size(size[0], size[1], definition.CELL), dtype=torch.int64)
    findings = rows.new_empty(batch, count, 2)
    launch(_examine, programs(batch, count), smooth, levels, rows, usable, findings, leaders, int(fitted), *sizes)
    launch(_decide, programs(batch, count), smooth, levels, rows, trust, findings, leaders, *outputs, *sizes)
    return outputs
