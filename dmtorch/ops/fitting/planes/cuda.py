"""Triton kernels of `solve_planes`, `agree_planes` and `planar_flow`."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda import planes
from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.backends.cuda.planes import pixels
from dmtorch.ops.backends.cuda.slots import programs, slots
from dmtorch.ops.fitting.affine.cuda import solve2, spread_of
from dmtorch.ops.fitting.affine.cuda_agreement import agree
from dmtorch.ops.fitting.local_moments.cuda import covariance_of, mean_of, neighbourhoods
from dmtorch.ops.fitting.planes.definition import (
    FARTHEST,
    HANDICAP,
    NEAREST,
    REGRESSORS,
    RIDGE,
    SHARPNESS,
    VARIABLES,
    cell_places,
)
from dmtorch.ops.image.sample_at.cuda import between, bilinear

_VARIABLES, _REGRESSORS, _RIDGE = map(tl.constexpr, (VARIABLES, REGRESSORS, RIDGE))
_SHARPNESS, _HANDICAP, _NEAREST, _FARTHEST = map(tl.constexpr, (SHARPNESS, HANDICAP, NEAREST, FARTHEST))


@triton.jit
def slopes(both: tl.tuple, spread: tl.tuple, p: tl.constexpr) -> tl.tuple:
    """Of variable `p`, fitted by x and y."""
    return solve2(spread, covariance_of(both, p, 0), covariance_of(both, p, 1))


@triton.jit
def _unexplained(both: tl.tuple, spread: tl.tuple, p: tl.constexpr, q: tl.constexpr) -> tl.tensor:
    slope_x, slope_y = slopes(both, spread, q)
    return covariance_of(both, p, q) - covariance_of(both, p, 0) * slope_x - covariance_of(both, p, 1) * slope_y


@triton.jit
def system_of(
    mass: tl.tensor,
    means: tl.tensor,
    covariances: tl.tensor,
    first_mass: tl.tensor,
    near: tl.tensor,
    area: tl.tensor,
    place: tl.tuple,
) -> tl.tuple:
    """Both `neighbourhoods` of the cells `near`, the matrices of the slopes and of the tilt, and the tilt.

    `place` holds the cells' x and y, and the leverage.
    """
    lead = (tl.load(first_mass + near) - tl.load(mass + near)) * _SHARPNESS + _HANDICAP
    both = neighbourhoods(means, covariances, near, area, lead, _VARIABLES, _REGRESSORS)
    spread = spread_of(both, place[0] - mean_of(both, 0), place[1] - mean_of(both, 1), _RIDGE, place[2])
    xx = _unexplained(both, spread, 2, 2) + _unexplained(both, spread, 4, 4) + _RIDGE
    xy = _unexplained(both, spread, 3, 2) + _unexplained(both, spread, 5, 4)
    yy = _unexplained(both, spread, 3, 3) + _unexplained(both, spread, 5, 5) + _RIDGE
    with_x = _unexplained(both, spread, 6, 2) + _unexplained(both, spread, 7, 4)
    with_y = _unexplained(both, spread, 6, 3) + _unexplained(both, spread, 7, 5)
    return both, spread, (xx, xy, yy), solve2((xx, xy, yy), -with_x, -with_y)


@triton.jit
def slopes_given(both: tl.tuple, spread: tl.tuple, tilt: tl.tuple, k: tl.constexpr) -> tl.tuple:
    """The first two entries of the model's row `k`, given its `tilt`."""
    move, by_x, by_y = slopes(both, spread, 6 + k), slopes(both, spread, 2 + 2 * k), slopes(both, spread, 3 + 2 * k)
    return move[0] + tilt[0] * by_x[0] + tilt[1] * by_y[0], move[1] + tilt[0] * by_x[1] + tilt[1] * by_y[1]


@kernel
def _solve(
    mass: tl.tensor,
    means: tl.tensor,
    covariances: tl.tensor,
    first_mass: tl.tensor,
    models: tl.tensor,
    left: float,
    top: float,
    step: float,
    leverage: float,
    area: int,
    columns: int,
) -> None:
    """One cell a program: cells are few, and scalar code compiles several times faster."""
    b, cell = program() // area, (program() % area).to(tl.int32)
    place = left + step * (cell % columns), top + step * (cell // columns), leverage
    both, spread, _, tilt = system_of(mass, means, covariances, first_mass, 2 * b * area + cell, area, place)
    h: tl.tuple = ()
    for k in tl.static_range(2):
        slope_x, slope_y = slopes_given(both, spread, tilt, k)
        shift = mean_of(both, 6 + k) + tilt[0] * mean_of(both, 2 + 2 * k) + tilt[1] * mean_of(both, 3 + 2 * k)
        h += slope_x, slope_y, shift - slope_x * mean_of(both, 0) - slope_y * mean_of(both, 1)
    h += tilt
    for k in tl.static_range(8):
        tl.store(models + (8 * b + k) * area + cell, h[k])


def solve_planes(mass: Tensor, means: Tensor, covariances: Tensor, first_mass: Tensor, *grid: int) -> Tensor:
    batch, _, rows, columns = mass.shape
    models = mass.new_empty(batch, 8, rows, columns)
    options = *cell_places(*grid), rows * columns, columns
    launch(_solve, batch * rows * columns, mass, means, covariances, first_mass, models, *options, num_warps=1)
    return models


@triton.jit
def displacement(h: tl.tuple, x: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    unit = 0.5 * tl.maximum(height, width)
    x, y = (x - 0.5 * width) / unit, (y - 0.5 * height) / unit
    tilt = tl.minimum(tl.maximum(h[6] * x + h[7] * y, _NEAREST - 1), _FARTHEST - 1)
    scale = unit / (1 + tilt)
    return ((h[0] - tilt) * x + h[1] * y + h[2]) * scale, (h[3] * x + (h[4] - tilt) * y + h[5]) * scale


@triton.jit
def predict(h: tl.tuple, cell: tl.tensor, x: tl.tensor, y: tl.tensor, size: tl.tuple) -> tl.tuple:
    return displacement(h, x, y, size[0], size[1])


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
    height: int,
    width: int,
) -> None:
    agree((models, moves, weights, cells, out), (tolerance, relative, count, area), (height, width), 8, predict)


def agree_planes(
    models: Tensor,
    moves: Tensor,
    weights: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    height: int,
    width: int,
    tolerance: float,
    relative: float,
) -> Tensor:
    (batch, count), out = weights.shape, torch.empty_like(weights)
    options = tolerance, relative, count, models.shape[2] * models.shape[3], height, width
    launch(_agree, programs(batch, count), models, moves, weights, cells, out, *options)
    return out


@triton.jit
def models_at(
    models: tl.tensor, x: tl.tensor, y: tl.tensor, rows: tl.tensor, columns: tl.tensor, stride: tl.tensor
) -> tl.tuple:
    """One pair's `models` at the pixels (x, y), and the rows and columns of cells that those lie `between`."""
    down, across = between((y + 0.5) / stride - 0.5, rows), between((x + 0.5) / stride - 0.5, columns)
    h: tl.tuple = ()
    for k in tl.static_range(8):
        h += (bilinear(models + k * rows * columns, down, across, columns),)
    return h, down, across


@kernel
def _flow(models: tl.tensor, out: tl.tensor, rows: int, columns: int, height: int, width: int, stride: int) -> None:
    b, y, x, live = pixels(height, width)
    h = models_at(models + 8 * b * rows * columns, x, y, rows, columns, stride)[0]
    flow = displacement(h, x, y, height, width)
    for k in tl.static_range(2):
        tl.store(out + ((2 * b + k) * height + y) * width + x, flow[k], mask=live)


def planar_flow(models: Tensor, height: int, width: int, stride: int) -> Tensor:
    out = models.new_empty(len(models), 2, height, width)
    launch(_flow, planes.programs(out), models, out, *models.shape[2:], height, width, stride)
    return out


@kernel
def _variables(moves: tl.tensor, out: tl.tensor, scale: float, left: float, top: float, count: int) -> None:
    b, n, live = slots(count)
    x, y, dx, dy = [tl.load(moves + 4 * (b * count + n) + k) * scale for k in (0, 1, 2, 3)]
    x, y = x + left, y + top
    row = x, y, (x + dx) * x, (x + dx) * y, (y + dy) * x, (y + dy) * y, dx, dy
    for k in tl.static_range(8):
        tl.store(out + 8 * (b * count + n) + k, row[k], mask=live)


def plane_variables(moves: Tensor, height: int, width: int) -> Tensor:
    (batch, count, _), side = moves.shape, max(height, width)
    out = moves.new_empty(batch, count, 8)
    launch(_variables, programs(batch, count), moves, out, 2 / side, -width / side, -height / side, count)
    return out
