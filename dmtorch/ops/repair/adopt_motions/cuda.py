"""Triton kernel of `adopt_motions`. A program skips each test that none of its pixels needs."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, pixels, programs
from dmtorch.ops.repair.adopt_motions import definition
from dmtorch.ops.repair.search_motions.definition import NOTHING, REACH

_NEARBY, _RADIUS, _LIKE = map(tl.constexpr, (definition.NEARBY, definition.RADIUS, definition.LIKE))
_CLEARLY, _EXPLAINED, _UNEXPLAINED = map(
    tl.constexpr, (definition.CLEARLY, definition.EXPLAINED, definition.UNEXPLAINED)
)
_SMOOTH = tl.constexpr(definition.SMOOTH)
_NOTHING, _REACH, _SIDE = map(tl.constexpr, (NOTHING, REACH, 2 * definition.RADIUS + 1))


@triton.jit
def _clamp(index: tl.tensor, size: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(index, 0), size - 1)


@triton.jit
def _at(planes: tl.tensor, PLANE: tl.constexpr, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tensor:
    return clamped(planes + tl.cast(shape[0], tl.int64) * shape[1] * PLANE, y, x, shape[0], shape[1]).to(tl.int32)


@triton.jit
def _cost(planes: tl.tensor, y: tl.tensor, x: tl.tensor, move: tl.tuple, shape: tl.tuple) -> tl.tensor:
    y, x = _clamp(y, shape[0]), _clamp(x, shape[1])
    return tl.abs(_at(planes, 1, y + move[1], x + move[0], shape) - _at(planes, 0, y, x, shape))


@triton.jit
def _boxed(planes: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tensor:
    total = tl.zeros_like(y)
    for k in range(9):
        total += _at(planes, 2, y + k // 3 - 1, x + k % 3 - 1, shape)
    return total


@triton.jit
def _weigh(planes: tl.tensor, y: tl.tensor, x: tl.tensor, move: tl.tuple, shape: tl.tuple) -> tl.tuple:
    """Over the window: the motion's cost, the cost that it must beat, and the sum of the weights."""
    own, zero = _at(planes, 0, y, x, shape), tl.zeros_like(y)
    cost, residual, gaps, total = zero, zero, zero, zero
    for k in range(_SIDE * _SIDE):
        row, column = y + k // _SIDE - _RADIUS, x + k % _SIDE - _RADIUS
        gap = tl.abs(_at(planes, 0, row, column, shape) - own)
        weight = tl.maximum(_LIKE - gap, 1)
        cost += weight * _cost(planes, row, column, move, shape)
        residual, gaps, total = residual + weight * _at(planes, 2, row, column, shape), gaps + gap, total + weight
    return (
        cost,
        tl.minimum(residual - total * _CLEARLY // 2, gaps * total // (_SIDE * _SIDE) + total * _SMOOTH) // _CLEARLY,
        total,
    )


@triton.jit
def _step(plane: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tensor:
    value = clamped(plane, y, x, shape[0], shape[1])
    return tl.floor(tl.where(tl.abs(value) < 2**15, value + 0.5, 2**15)).to(tl.int32)


@triton.jit
def _cost_at_target(flow: tl.tensor, planes: tl.tensor, y: tl.tensor, x: tl.tensor, shape: tl.tuple) -> tl.tensor:
    row, column, down = y, x, flow + shape[0] * shape[1]
    for _ in range(2):
        dx, dy = _step(flow, row, column, shape), _step(down, row, column, shape)
        row, column = _clamp(y - dy, shape[0]), _clamp(x - dx, shape[1])
    dx, dy = _step(flow, row, column, shape), _step(down, row, column, shape)
    lands = (tl.abs(row + dy - y) <= 1) & (tl.abs(column + dx - x) <= 1)
    return tl.where(lands, _boxed(planes, row, column, shape), _UNEXPLAINED)


@kernel
def _adopt(
    flow: tl.tensor,
    planes: tl.tensor,
    seeds: tl.tensor,
    suspect: tl.tensor,
    out: tl.tensor,
    changed: tl.tensor,
    count: int,
    height: int,
    width: int,
) -> None:
    b, y, x, live = pixels(height, width)
    size, at, shape = tl.cast(height, tl.int64) * width, y * width + x, (height, width)
    flow, planes = flow + 2 * b * size, planes + 3 * b * size
    u, v, best = tl.load(flow + at), tl.load(flow + size + at), tl.full(y.shape, _NOTHING, tl.int32)
    boxed = _boxed(planes, y, x, shape)
    for k in range(-1, tl.where(tl.max(boxed) > tl.load(suspect + b), count, -1)):
        seed = seeds + 3 * (b * count + tl.maximum(k, 0))
        key = tl.where(k < 0, _REACH << 8 | _REACH, tl.load(seed + 2))
        dx, dy = (key & 255) - _REACH, (key >> 8 & 255) - _REACH
        tried = (k < 0) | ((tl.abs(x - tl.load(seed)) <= _NEARBY) & (tl.abs(y - tl.load(seed + 1)) <= _NEARBY))
        tried &= (key != _NOTHING) & (boxed > tl.load(suspect + b))
        tried &= (y + dy >= 0) & (y + dy < height) & (x + dx >= 0) & (x + dx < width)
        if tl.max(tried.to(tl.int32)) > 0:
            gain = boxed
            for j in range(9):
                gain -= 2 * _cost(planes, y + j // 3 - 1, x + j % 3 - 1, (dx, dy), shape)
            if tl.max(tl.where(tried, gain, 0)) > 0:
                cost, bound, total = _weigh(planes, y, x, (dx, dy), shape)
                free = _cost_at_target(flow, planes, y + dy, x + dx, shape) * total > 9 * (
                    cost * _EXPLAINED + total // 2
                )
                wins = tried & (gain > 0) & (cost < tl.minimum(best, bound)) & free
                u, v = tl.where(wins, dx.to(tl.float32), u), tl.where(wins, dy.to(tl.float32), v)
                best = tl.where(wins, cost // 2, best)
    tl.store(out + 2 * b * size + at, u, mask=live)
    tl.store(out + (2 * b + 1) * size + at, v, mask=live)
    tl.store(changed + b * size + at, best != _NOTHING, mask=live)


def adopt_motions(flow: Tensor, planes: Tensor, seeds: Tensor, suspect: Tensor) -> tuple[Tensor, Tensor]:
    outputs = definition.empty_adoption(flow)
    launch(_adopt, programs(flow), flow, planes, seeds, suspect, *outputs, seeds.shape[1], *flow.shape[2:])
    return outputs
