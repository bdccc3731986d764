"""Numba kernels of `verify_matches`. Each takes one pair, and a vector holds neighbouring matches."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, load, store
from dmtorch.ops.backends.cpu.arrays import array, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import any_lane, floor, full, lanes, to_float, to_int, where
from dmtorch.ops.backends.cpu.threads import by_rows
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.fitting.bin_matches.cpu import cell_of
from dmtorch.ops.fitting.bin_matches.definition import grid_size
from dmtorch.ops.fitting.verify_matches.definition import (
    BACKING,
    BLOWN,
    CELL,
    CLEAR,
    EXACT,
    EXPOSED,
    FAINT,
    ISLAND,
    NEAR,
    RING,
    ROUND,
    SIDE,
    SLIDING,
    SLOPE,
    SMOOTHED,
    SPACING,
    STEPS,
    TINY,
    empty_verified,
    ring_offset,
)

_AREA = SIDE * SIDE
_OFFSETS = np.array([ring_offset(k) for k in range(RING)])
# The rows of `findings`, and the bits of its marks.
_COST, _RANK, _MARKS = range(3)
_EVIDENT, _CLEAR, _CORNER, _PULLS, _FIRM = 1, 2, 4, 8, 16


@inline
def _size(value: Vector) -> Vector:
    return max(value, 0 - value)


@inline
def _moves(rows: ndarray, n: Vector) -> tuple:
    return gather(rows, n * 5), gather(rows, n * 5 + 1), gather(rows, n * 5 + 2), gather(rows, n * 5 + 3)


@inline
def _read(image: ndarray, x: Vector, y: Vector, patch: ndarray) -> None:
    """Fill `patch` (C, _AREA, LANES)."""
    (channels, height, width), reach = image.shape, SIDE // 2 * SPACING
    left, top = (
        to_int(floor(min(max(x, -reach), width + reach) + 0.5)) - reach,
        to_int(floor(min(max(y, -reach), height + reach) + 0.5)) - reach,
    )
    for c in range(channels):
        for i in range(SIDE):
            row = min(max(top + i * SPACING, 0), height - 1) * width
            for j in range(SIDE):
                store(patch, (c, i * SIDE + j, 0), gather(image[c], row + min(max(left + j * SPACING, 0), width - 1)))


@inline
def _contrast(patch: ndarray, rim: int) -> Vector:
    total, count = full(patch, 0), (SIDE - 2 * rim) ** 2
    for c in range(len(patch)):
        mean = full(patch, 0)
        for i in range(rim, SIDE - rim):
            for j in range(rim, SIDE - rim):
                mean += load(patch, (c, i * SIDE + j, 0))
        for i in range(rim, SIDE - rim):
            for j in range(rim, SIDE - rim):
                total += _size(load(patch, (c, i * SIDE + j, 0)) - mean / count)
    return total / (count * len(patch))


@inline
def _compare(image1: ndarray, x: Vector, y: Vector, own: ndarray, other: ndarray) -> tuple[Vector, Vector]:
    """The cost of `own` at (x, y), and whether a change of exposure has blown out part of it."""
    _read(image1, x, y, other)
    blown = change = zero = full(own, 0)
    for c in range(len(own)):
        for k in range(_AREA):
            first, second = load(own, (c, k, 0)), load(other, (c, k, 0))
            blown += where(second > BLOWN, zero + 1, 0) - where(first > BLOWN, zero + 1, 0)
            change += second - first
            store(other, (c, k, 0), second - first)
    return _contrast(other, 0), (blown != 0) & (_size(change) > EXPOSED * _AREA * len(own))


@inline
def _roundness(patch: ndarray) -> Vector:
    xx = xy = yy = full(patch, 0)
    for c in range(len(patch)):
        for i in range(SIDE - 1):
            for k in range(i * SIDE, i * SIDE + SIDE - 1):
                x = load(patch, (c, k + SIDE + 1, 0)) - load(patch, (c, k, 0))
                y = load(patch, (c, k + SIDE, 0)) - load(patch, (c, k + 1, 0))
                xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
    return (xx * yy - xy * xy) / ((xx + yy) * (xx + yy) + TINY)


@kernel
def _examine(
    smooth: ndarray,
    levels: ndarray,
    rows: ndarray,
    findings: ndarray,
    room: ndarray,
    fitted: bool,
    start: int,
    stop: int,
) -> None:
    channels, noise, own, zero = len(smooth) // 2, SMOOTHED * levels[0], room[0], full(smooth, 0)
    for n in range(start * LANES, stop * LANES, LANES):
        x, y, dx, dy = _moves(rows, min(lanes() + n, len(rows) - 1))
        _read(smooth[:channels], x, y, own)
        contrast, (cost, blown) = _contrast(own, 0), _compare(smooth[channels:], x + dx, y + dy, own, room[1])
        enough = where(cost * EXACT < contrast, zero + min(FAINT * levels[1], CLEAR * noise), CLEAR * noise)
        clear, corner = contrast > enough, _roundness(own) > ROUND
        evident = where(
            blown & (zero < int(fitted)),
            0,
            where(clear | ((contrast > FAINT * levels[1]) & (cost + 1 / STEPS < contrast)), zero + 1, 0),
        )
        marks = evident * _EVIDENT + where(clear, zero + _CLEAR, 0) + where(corner, zero + _CORNER, 0)
        store(findings, (_COST, n), cost)
        store(findings, (_RANK, n), where(corner, evident * (floor(contrast * STEPS / (cost + noise + 1)) + 1), 0))
        firm = corner | (zero >= int(fitted))
        pulls = (clear & corner & (_contrast(own, 1) > enough)) | (zero >= int(fitted))
        store(findings, (_MARKS, n), marks + where(pulls, zero + _PULLS, 0) + where(firm, zero + _FIRM, 0))


@kernel
def _elect(rows: ndarray, usable: ndarray, findings: ndarray, leaders: ndarray, height: int, width: int) -> None:
    for cell in range(len(leaders)):
        leaders[cell] = -1
    for n in range(len(rows)):
        if usable[n] and findings[_RANK, n] > 0:
            cell = cell_of(rows[n, 0], rows[n, 1], height, width, CELL)
            if leaders[cell] < 0 or findings[_RANK, n] >= findings[_RANK, leaders[cell]]:
                leaders[cell] = n


@inline
def _agreeing(move: tuple, ring: ndarray) -> Vector:
    """How many of the `ring` (RING, 5, LANES) agree with `move`. Its last field is 1 where a match is present."""
    count = full(ring, 0)
    for k in range(RING):
        distance = _size(move[0] - load(ring, (k, 0, 0))) + _size(move[1] - load(ring, (k, 1, 0)))
        gap = _size(move[2] - load(ring, (k, 2, 0))) + _size(move[3] - load(ring, (k, 3, 0)))
        count += where(gap < NEAR + SLOPE * distance, load(ring, (k, 4, 0)), 0)
    return count


@inline
def _rival(ring: ndarray) -> tuple[Vector, Vector, Vector]:
    """The backing, dx and dy of the ring's leading motion."""
    most = dx = dy = full(ring, -1)
    for k in range(RING):
        move = load(ring, (k, 0, 0)), load(ring, (k, 1, 0)), load(ring, (k, 2, 0)), load(ring, (k, 3, 0))
        backing = _agreeing(move, ring) * load(ring, (k, 4, 0))
        most, dx, dy = max(most, backing), where(backing > most, move[2], dx), where(backing > most, move[3], dy)
    return most, dx, dy


@kernel
def _decide(
    smooth: ndarray,
    levels: ndarray,
    given: tuple,
    findings: ndarray,
    leaders: ndarray,
    outputs: tuple,
    room: ndarray,
    ring: ndarray,
    start: int,
    stop: int,
) -> None:
    (planes, height, width), (rows, trust, usable), zero = smooth.shape, given, full(smooth, 0)
    down, across = (height + CELL - 1) // CELL, (width + CELL - 1) // CELL
    for n in range(start * LANES, stop * LANES, LANES):
        x, y, dx, dy = _moves(rows, min(lanes() + n, len(rows) - 1))
        row = to_int(min(max(y + 0.5, 0), height - 1) * (1 / CELL))
        column, present = to_int(min(max(x + 0.5, 0), width - 1) * (1 / CELL)), zero
        for k in range(RING):
            cell = min(max(row + _OFFSETS[k, 0], 0), down - 1) * across
            leader = gather(leaders, cell + min(max(column + _OFFSETS[k, 1], 0), across - 1))
            move, exists = _moves(rows, max(leader, 0)), where(leader >= 0, zero + 1, 0)
            for field in range(4):
                store(ring, (k, field, 0), move[field])
            store(ring, (k, 4, 0), exists)
            present += exists
        marks, support = to_int(load(findings, (_MARKS, n))), _agreeing((x, y, dx, dy), ring)
        island, strong = support * ISLAND < present, marks & (_CLEAR | _CORNER) == _CLEAR | _CORNER
        marks = where(island, where(strong, marks, 0), marks)
        if any_lane(island & strong):
            most, dx, dy = _rival(ring)
            _read(smooth[: planes // 2], x, y, room[0])
            cost = _compare(smooth[planes // 2 :], x + dx, y + dy, room[0], room[1])[0]
            away = (min(x + dx, y + dy) < -0.5) | (x + dx > width - 0.5) | (y + dy > height - 0.5)
            as_good = away | (cost <= load(findings, (_COST, n)) + SMOOTHED * levels[0])
            marks = where(island & (most >= BACKING) & as_good, 0, marks)
        store(ring, (0, 0, 0), to_float(marks, ring))
        for slot in range(n, min(n + LANES, len(rows))):
            mark = int(ring[0, 0, slot - n]) * usable[slot]
            for field in range(4):
                outputs[0][slot, field] = rows[slot, field]
            outputs[0][slot, 4] = rows[slot, 4] * (mark & (_EVIDENT | _PULLS) == _EVIDENT | _PULLS)
            outputs[1][slot] = trust[slot] * (mark & _EVIDENT) * (1 if mark & _FIRM else SLIDING)
            outputs[2][slot] = mark & _EVIDENT


def verify_matches(
    smooth: Tensor, levels: Tensor, rows: Tensor, trust: Tensor, usable: Tensor, fitted: bool
) -> tuple[Tensor, ...]:
    outputs, (batch, planes, height, width) = empty_verified(smooth, levels, rows, trust, usable), smooth.shape
    pairs, noise, slots = array(smooth), array(levels), padded(usable.shape[1])
    given, verified = (list(zip(*map(array, fields), strict=True)) for fields in ((rows, trust, usable), outputs))
    findings, cells = scratch((batch, 3, slots), pairs.dtype), grid_size(height, width, CELL)
    leaders = scratch((batch, cells[0] * cells[1]), np.int32)

    def room() -> ndarray:
        return scratch((2, planes // 2, _AREA, LANES), pairs.dtype)

    def decide(b: int, *span: int) -> None:
        ring = scratch((RING, 5, LANES), pairs.dtype)
        _decide(pairs[b], noise[b], given[b], findings[b], leaders[b], verified[b], room(), ring, *span)

    if slots:
        by_rows(
            lambda b, *span: _examine(pairs[b], noise[b], given[b][0], findings[b], room(), fitted, *span),
            batch,
            slots // LANES,
        )
        for b in range(batch):
            _elect(given[b][0], given[b][2], findings[b], leaders[b], height, width)
        by_rows(decide, batch, slots // LANES)
    return outputs
