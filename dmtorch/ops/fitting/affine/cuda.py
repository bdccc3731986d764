"""Triton kernels of `solve_affine` and `agree_affine`."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.fitting.affine.cuda_agreement import agree
from dmtorch.ops.fitting.affine.definition import LEVERAGE, RIDGE
from dmtorch.ops.fitting.local_moments.cuda import covariance_of, mean_of, neighbourhoods

_RIDGE = tl.constexpr(RIDGE)


@triton.jit
def solve2(matrix: tl.tuple, a: tl.tensor, b: tl.tensor) -> tl.tuple:
    xx, xy, yy = matrix
    y = (b - xy / xx * a) / (yy - xy / xx * xy)
    return (a - xy * y) / xx, y


@triton.jit
def centre(cell: tl.tensor, columns: tl.tensor, stride: tl.tensor) -> tl.tuple:
    return (cell % columns + 0.5) * stride - 0.5, (cell // columns + 0.5) * stride - 0.5


@triton.jit
def spread_of(both: tl.tuple, x: tl.tensor, y: tl.tensor, least: tl.tensor, leverage: tl.tensor) -> tl.tuple:
    """The matrix of the normal equations, for a cell that lies (x, y) from the mean of its matches."""
    ridge = least + leverage * (x * x + y * y)
    return covariance_of(both, 0, 0) + ridge, covariance_of(both, 1, 0), covariance_of(both, 1, 1) + ridge


@kernel
def _solve(
    mass: tl.tensor,
    means: tl.tensor,
    covariances: tl.tensor,
    models: tl.tensor,
    handicap: float,
    leverage: float,
    area: int,
    columns: int,
    stride: int,
) -> None:
    b, cell, live = slots(area)
    near = 2 * b * area + cell
    lead = tl.load(mass + near + area) + handicap - tl.load(mass + near)
    both = neighbourhoods(means, covariances, near, area, lead, 4, 2)
    x, y = centre(cell, columns, stride)
    x, y = x - mean_of(both, 0), y - mean_of(both, 1)
    spread = spread_of(both, x, y, _RIDGE, leverage)
    for k in tl.static_range(2):
        slope_x, slope_y = solve2(spread, covariance_of(both, 2 + k, 0), covariance_of(both, 2 + k, 1))
        flow = mean_of(both, 2 + k) + slope_x * x + slope_y * y
        tl.store(models + (6 * b + k) * area + cell, flow, mask=live)
        tl.store(models + (6 * b + 2 + k) * area + cell, slope_x, mask=live)
        tl.store(models + (6 * b + 4 + k) * area + cell, slope_y, mask=live)


def solve_affine(
    mass: Tensor, means: Tensor, covariances: Tensor, stride: int, wide_share: float, bounded: bool
) -> Tensor:
    batch, _, rows, columns = mass.shape
    models = mass.new_empty(batch, 6, rows, columns)
    options = math.log(wide_share), LEVERAGE * bounded, rows * columns, columns, stride
    launch(_solve, programs(batch, rows * columns), mass, means, covariances, models, *options)
    return models


@triton.jit
def from_centre(cell: tl.tensor, x: tl.tensor, y: tl.tensor, grid: tl.tuple) -> tl.tuple:
    """The pixels (x, y), counted from the centres of their cells. `grid` holds the columns and the stride."""
    centre_x, centre_y = centre(cell, grid[0], grid[1])
    return x - centre_x, y - centre_y


@triton.jit
def predict(h: tl.tuple, cell: tl.tensor, x: tl.tensor, y: tl.tensor, grid: tl.tuple) -> tl.tuple:
    x, y = from_centre(cell, x, y, grid)
    return h[0] + h[2] * x + h[4] * y, h[1] + h[3] * x + h[5] * y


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
    agree((models, moves, weights, cells, out), (tolerance, relative, count, area), (columns, stride), 6, predict)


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
