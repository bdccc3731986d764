"""Triton kernels of `solve_affine` and `agree_affine`."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.flow.affine.definition import RIDGE, STILL
from dmtorch.ops.flow.moments.cuda import covariance_of, mean_of, neighbourhoods

_RIDGE, _STILL = tl.constexpr(RIDGE), tl.constexpr(STILL)


@triton.jit
def solve2(matrix: tl.tuple, a: tl.tensor, b: tl.tensor) -> tl.tuple:
    xx, xy, yy = matrix
    y = (b - xy / xx * a) / (yy - xy / xx * xy)
    return (a - xy * y) / xx, y


@triton.jit
def agreement(u: tl.tensor, v: tl.tensor, move: tl.tensor, tolerance: tl.tensor, relative: tl.tensor) -> tl.tensor:
    """Of the predicted displacements (u, v) with those at the pointers `move`: x, y, dx and dy."""
    allowed = tolerance + relative * tl.sqrt(u * u + v * v + _STILL)
    miss_u, miss_v = u - tl.load(move + 2), v - tl.load(move + 3)
    root = 1 / (1 + (miss_u * miss_u + miss_v * miss_v) / (allowed * allowed))
    return root * root


@triton.jit
def centre(cell: tl.tensor, columns: tl.tensor, stride: tl.tensor) -> tl.tuple:
    return (cell % columns + 0.5) * stride - 0.5, (cell // columns + 0.5) * stride - 0.5


@triton.jit
def spread_of(both: tl.tuple) -> tl.tuple:
    """The matrix of the normal equations."""
    return covariance_of(both, 0, 0) + _RIDGE, covariance_of(both, 1, 0), covariance_of(both, 1, 1) + _RIDGE


@triton.jit
def predicted(model: tl.tensor, area: tl.tensor, x: tl.tensor, y: tl.tensor) -> tl.tuple:
    """The displacements of the models at the pointers `model`, at (x, y) from their cells' centres."""
    u = tl.load(model) + tl.load(model + 2 * area) * x + tl.load(model + 4 * area) * y
    return u, tl.load(model + area) + tl.load(model + 3 * area) * x + tl.load(model + 5 * area) * y


@kernel
def _solve(
    mass: tl.tensor,
    means: tl.tensor,
    covariances: tl.tensor,
    models: tl.tensor,
    handicap: float,
    area: int,
    columns: int,
    stride: int,
) -> None:
    b, cell, live = slots(area)
    near = 2 * b * area + cell
    lead = tl.load(mass + near + area) + handicap - tl.load(mass + near)
    both = neighbourhoods(means, covariances, near, area, lead, 4, 2)
    spread, (x, y) = spread_of(both), centre(cell, columns, stride)
    for k in tl.static_range(2):
        slope_x, slope_y = solve2(spread, covariance_of(both, 2 + k, 0), covariance_of(both, 2 + k, 1))
        flow = mean_of(both, 2 + k) + slope_x * (x - mean_of(both, 0)) + slope_y * (y - mean_of(both, 1))
        tl.store(models + (6 * b + k) * area + cell, flow, mask=live)
        tl.store(models + (6 * b + 2 + k) * area + cell, slope_x, mask=live)
        tl.store(models + (6 * b + 4 + k) * area + cell, slope_y, mask=live)


def solve_affine(mass: Tensor, means: Tensor, covariances: Tensor, stride: int, wide_share: float) -> Tensor:
    batch, _, rows, columns = mass.shape
    models, options = mass.new_empty(batch, 6, rows, columns), (math.log(wide_share), rows * columns, columns, stride)
    launch(_solve, programs(batch, rows * columns), mass, means, covariances, models, *options)
    return models


@kernel
def _agree(
    models: tl.tensor,
    moves: tl.tensor,
    weights: tl.tensor,
    cells: tl.tensor,
    out: tl.tensor,
    tolerance: float,
    relative: float,
    count: int,
    area: int,
    columns: int,
    stride: int,
) -> None:
    b, n, live = slots(count)
    slot = b * count + n
    cell, move = tl.load(cells + slot), moves + 4 * slot
    x, y = centre(cell, columns, stride)
    u, v = predicted(models + 6 * b * area + tl.minimum(cell, area - 1), area, tl.load(move) - x, tl.load(move + 1) - y)
    weight = tl.load(weights + slot) * agreement(u, v, move, tolerance, relative)
    tl.store(out + slot, tl.where(cell < area, weight, 0.0), mask=live)


def agree_affine(
    models: Tensor,
    moves: Tensor,
    weights: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    stride: int,
    tolerance: float,
    relative: float,
) -> Tensor:
    (batch, count), (rows, columns), out = weights.shape, models.shape[2:], torch.empty_like(weights)
    options = tolerance, relative, count, rows * columns, columns, stride
    launch(_agree, programs(batch, count), models, moves, weights, cells, out, *options)
    return out
