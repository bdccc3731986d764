"""Numba kernel of `adopt_motions`. Vectors find the few suspect pixels, which are then judged one by one."""

import math
from typing import Any

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_inside, load_some, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, padded, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp, replicate
from dmtorch.ops.backends.cpu.simd import lane_bits, lanes, trailing_zeros
from dmtorch.ops.backends.cpu.threads import by_rows
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.repair.adopt_motions.definition import CLEARLY, EXPLAINED, LIKE, NEARBY, RADIUS, SMOOTH, UNEXPLAINED
from dmtorch.ops.repair.search_motions.definition import NOTHING, REACH


@inline
def _at(planes: ndarray, plane: int, y: int, x: int) -> Any:
    return np.int64(planes[plane, uint64(clamp(y, planes.shape[1])), uint64(clamp(x, planes.shape[2]))])


@inline
def _cost(planes: ndarray, y: int, x: int, dy: int, dx: int) -> int:
    y, x = clamp(y, planes.shape[1]), clamp(x, planes.shape[2])
    return abs(_at(planes, 1, y + dy, x + dx) - _at(planes, 0, y, x))


@inline
def _halves(planes: ndarray, y: int, x: int, dy: int, dx: int, boxed: int) -> bool:
    for i in range(y - 1, y + 2):
        for j in range(x - 1, x + 2):
            boxed -= 2 * _cost(planes, i, j, dy, dx)
        if boxed <= 0:
            return False
    return True


@inline
def _hopeful(planes: ndarray, near: ndarray, y: int, x: int, boxed: Vector) -> int:
    """A bit for each lane in which a motion of `near` may pass `_halves`. Near the border, that is all of them."""
    (_, height, width), bits = planes.shape, 0
    for k in range(len(near)):
        dx, dy, sums = near[k, 1], near[k, 2], boxed * 0
        if k and abs(x + LANES // 2 - near[k, 0]) > NEARBY + LANES:
            continue
        if min(y, y + dy, x, x + dx) < 1 or max(y, y + dy) + 1 >= height or max(x, x + dx) + LANES >= width:
            return -1
        for i in range(y - 1, y + 2):
            for j in range(x - 1, x + 2):
                change = load(planes, (1, i + dy, j + dx)) - load(planes, (0, i, j))
                sums += max(change, 0 - change)
        bits |= lane_bits(sums * 2 < boxed)
    return bits


@inline
def _weigh(planes: ndarray, y: int, x: int, dy: int, dx: int) -> tuple[int, int, int]:
    """Over the window: the motion's cost, the cost that it must beat, and the sum of the weights."""
    cost = residual = gaps = total = 0
    for i in range(y - RADIUS, y + RADIUS + 1):
        for j in range(x - RADIUS, x + RADIUS + 1):
            gap = abs(_at(planes, 0, i, j) - _at(planes, 0, y, x))
            weight = max(LIKE - gap, 1)
            cost, residual = cost + weight * _cost(planes, i, j, dy, dx), residual + weight * _at(planes, 2, i, j)
            gaps, total = gaps + gap, total + weight
    return (
        cost,
        min(residual - total * CLEARLY // 2, gaps * total // (2 * RADIUS + 1) ** 2 + SMOOTH * total) // CLEARLY,
        total,
    )


@inline
def _step(flow: ndarray, axis: int, y: int, x: int) -> int:
    value = flow[axis, y, x]
    return math.floor(value + np.float32(0.5)) if abs(value) < 2**15 else 2**15


@inline
def _cost_at_target(flow: ndarray, planes: ndarray, y: int, x: int) -> int:
    (_, height, width), row, column, boxed = flow.shape, y, x, 0
    for _ in range(2):
        row, column = clamp(y - _step(flow, 1, row, column), height), clamp(x - _step(flow, 0, row, column), width)
    if max(abs(row + _step(flow, 1, row, column) - y), abs(column + _step(flow, 0, row, column) - x)) > 1:
        return UNEXPLAINED
    for k in range(9):
        boxed += _at(planes, 2, row + k // 3 - 1, column + k % 3 - 1)
    return boxed


@inline
def _judge(flow: ndarray, planes: ndarray, near: ndarray, y: int, x: int, boxed: int, outputs: tuple) -> None:
    """Try the motions of `near`, which are rows of x, dx and dy. The first is tried at any x."""
    (_, height, width), best = flow.shape, NOTHING
    for k in range(len(near)):
        dx, dy = near[k, 1], near[k, 2]
        tried = (k == 0 or abs(x - near[k, 0]) <= NEARBY) and 0 <= y + dy < height and 0 <= x + dx < width
        if tried and _halves(planes, y, x, dy, dx, boxed):
            cost, bound, total = _weigh(planes, y, x, dy, dx)
            free = _cost_at_target(flow, planes, y + dy, x + dx) * total > 9 * (EXPLAINED * cost + total // 2)
            if cost < min(best, bound) and free:
                best, outputs[0][0, y, x], outputs[0][1, y, x], outputs[1][0, y, x] = cost // 2, dx, dy, 1


@kernel
def _adopt(
    flow: ndarray,
    planes: ndarray,
    seeds: ndarray,
    suspect: ndarray,
    outputs: tuple,
    near: ndarray,
    sums: ndarray,
    start: int,
    stop: int,
) -> None:
    _, height, width = flow.shape
    near[0, 0] = near[0, 1] = near[0, 2] = 0
    for y in range(start, stop):
        count = 1
        for seed in seeds:
            if seed[2] != NOTHING and abs(y - seed[1]) <= NEARBY:
                near[count, 0], near[count, 1], near[count, 2] = (
                    seed[0],
                    seed[2] % 256 - REACH,
                    seed[2] // 256 % 256 - REACH,
                )
                count += 1
        for x in range(0, width, LANES):
            column = lanes() * 0
            for i in range(y - 1, y + 2):
                column += load_inside(planes, (2 * height + clamp(i, height)) * width + x, False)
            store(sums, 1 + x, column)
            store_some(outputs[1], (0, y, x), lanes() * 0, width - x)
            for axis in range(2):
                store_some(outputs[0], (axis, y, x), load_some(flow, (axis, y, x), width - x), width - x)
        replicate(sums, 1, width)
        for x in range(0, width, LANES):
            boxed = load(sums, x) + load(sums, x + 1) + load(sums, x + 2)
            suspects = lane_bits((boxed > suspect[0]) & (lanes() < width - x))
            suspects &= _hopeful(planes, near[: count * (suspects != 0)], y, x, boxed)
            while suspects:
                at, suspects = x + trailing_zeros(suspects), suspects & suspects - 1
                _judge(flow, planes, near[:count], y, at, sums[at] + sums[at + 1] + sums[at + 2], outputs)


def adopt_motions(flow: Tensor, planes: Tensor, seeds: Tensor, suspect: Tensor) -> tuple[Tensor, Tensor]:
    (batch, _, height, width), inputs = flow.shape, [array(part) for part in (flow, planes, seeds, suspect[:, None])]
    repaired, changed = empty(flow.shape, inputs[0].dtype), empty((batch, 1, height, width), np.bool_)

    def work(b: int, start: int, stop: int) -> None:
        room = scratch((seeds.shape[1] + 1, 3), np.int64), scratch((padded(width) + 2,), np.int32)
        outputs = array(repaired)[b], array(changed)[b].view(np.uint8)
        _adopt(*(part[b] for part in inputs), outputs, *room, start, stop)

    by_rows(work, batch, height)
    return repaired, changed
