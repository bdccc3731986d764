"""Triton kernels of `solve_planes_backward`, `agree_planes_backward` and `planar_flow_backward`."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.backends.cuda.slots import programs
from dmtorch.ops.backends.cuda.tuples import load_planes, plus
from dmtorch.ops.fitting.affine.cuda import solve2
from dmtorch.ops.fitting.affine.cuda_agreement import disagree
from dmtorch.ops.fitting.local_moments.cuda import mean_of
from dmtorch.ops.fitting.local_moments.cuda_backward import unmerge_neighbourhoods
from dmtorch.ops.fitting.planes.cuda import models_at, predict, slopes, slopes_given, system_of
from dmtorch.ops.fitting.planes.definition import FARTHEST, NEAREST, REGRESSORS, SHARPNESS, VARIABLES, cell_places

_VARIABLES, _REGRESSORS, _SHARPNESS = map(tl.constexpr, (VARIABLES, REGRESSORS, SHARPNESS))
_NEAREST, _FARTHEST, _BLOCK = map(tl.constexpr, (NEAREST, FARTHEST, 128))


@kernel
def _unsolve(
    gradient: tl.tensor,
    mass: tl.tensor,
    means: tl.tensor,
    covariances: tl.tensor,
    first_mass: tl.tensor,
    to_mass: tl.tensor,
    to_means: tl.tensor,
    to_covariances: tl.tensor,
    to_first_mass: tl.tensor,
    left: float,
    top: float,
    step: float,
    leverage: float,
    area: int,
    columns: int,
) -> None:
    """The residuals of dx and dy are sums of the variables, with the factors `u` and `v`, and the fit minimises their
    variance. Solving the same equations for the gradient gives how those factors would change: `du` and `dv`."""
    b, cell = program() // area, (program() % area).to(tl.int32)
    near, to_h = 2 * b * area + cell, load_planes(gradient + 8 * b * area + cell, area, 8)
    place = left + step * (cell % columns), top + step * (cell // columns), leverage
    both, spread, matrix, tilt = system_of(mass, means, covariances, first_mass, near, area, place)
    to_tilt = to_h[6], to_h[7]
    to_rows: tl.tuple = ()
    for k in tl.static_range(2):
        to_shift = to_h[3 * k + 2]
        to_x, to_y = to_shift * mean_of(both, 0) - to_h[3 * k], to_shift * mean_of(both, 1) - to_h[3 * k + 1]
        by_x, by_y = slopes(both, spread, 2 + 2 * k), slopes(both, spread, 3 + 2 * k)
        to_tilt = (
            to_tilt[0] + to_shift * mean_of(both, 2 + 2 * k) - by_x[0] * to_x - by_x[1] * to_y,
            to_tilt[1] + to_shift * mean_of(both, 3 + 2 * k) - by_y[0] * to_x - by_y[1] * to_y,
        )
        to_rows += ((solve2(spread, to_x, to_y), by_x, by_y),)
    turn, zero = solve2(matrix, to_tilt[0], to_tilt[1]), 0.0
    slopes_u, slopes_v = slopes_given(both, spread, tilt, 0), slopes_given(both, spread, tilt, 1)
    u = -slopes_u[0], -slopes_u[1], tilt[0], tilt[1], zero, zero, zero + 1, zero
    v = -slopes_v[0], -slopes_v[1], zero, zero, tilt[0], tilt[1], zero, zero + 1
    du = plus(plus(to_rows[0][0], to_rows[0][1], -turn[0]), to_rows[0][2], -turn[1])
    dv = plus(plus(to_rows[1][0], to_rows[1][1], -turn[0]), to_rows[1][2], -turn[1])
    du, dv = (du[0], du[1], turn[0], turn[1], zero, zero), (dv[0], dv[1], zero, zero, turn[0], turn[1])

    to_ridge = -u[0] * du[0] - v[0] * dv[0] - u[1] * du[1] - v[1] * dv[1]
    to_mean: tl.tuple = ()
    to_entry: tl.tuple = ()
    for p in tl.static_range(_VARIABLES):
        direct = to_h[2] * u[p] + to_h[5] * v[p]
        if p < 2:
            direct += 2 * leverage * to_ridge * (mean_of(both, p) - place[p])
        to_mean += (direct,)
        for q in tl.static_range(_REGRESSORS):
            entry = -u[p] * du[q] - v[p] * dv[q]
            if p < _REGRESSORS:
                entry = 0.5 * (entry - u[q] * du[p] - v[q] * dv[p])
            to_entry += (entry,)
    to_lead = unmerge_neighbourhoods(
        both, to_mean, to_entry, to_means, to_covariances, near, area, _VARIABLES, _REGRESSORS
    )
    tl.store(to_mass + near, -to_lead * _SHARPNESS)
    tl.store(to_first_mass + near, to_lead * _SHARPNESS)
    tl.store(to_mass + near + area, zero)
    tl.store(to_first_mass + near + area, zero)


def solve_planes_backward(
    gradient: Tensor, mass: Tensor, means: Tensor, covariances: Tensor, first_mass: Tensor, *grid: int
) -> tuple[Tensor, ...]:
    (batch, _, rows, columns), moments = gradient.shape, (mass, means, covariances, first_mass)
    outputs, options = tuple(map(torch.empty_like, moments)), (*cell_places(*grid), rows * columns, columns)
    launch(_unsolve, batch * rows * columns, gradient, *moments, *outputs, *options, num_warps=1)
    return outputs


@triton.jit
def _to_model(
    h: tl.tuple, x: tl.tensor, y: tl.tensor, to_u: tl.tensor, to_v: tl.tensor, height: tl.tensor, width: tl.tensor
) -> tl.tuple:
    """The gradients of `h`, `x` and `y`, given that of their `displacement`."""
    unit = 0.5 * tl.maximum(height, width)
    x, y = (x - 0.5 * width) / unit, (y - 0.5 * height) / unit
    free = h[6] * x + h[7] * y
    tilt = tl.minimum(tl.maximum(free, _NEAREST - 1), _FARTHEST - 1)
    to_u, to_v = to_u * unit / (1 + tilt), to_v * unit / (1 + tilt)
    moved = to_u * ((1 + h[0]) * x + h[1] * y + h[2]) + to_v * (h[3] * x + (1 + h[4]) * y + h[5])
    to_tilt = tl.where(free == tilt, -moved / (1 + tilt), 0.0)
    to_x = (to_u * (h[0] - tilt) + to_v * h[3] + to_tilt * h[6]) / unit
    to_y = (to_u * h[1] + to_v * (h[4] - tilt) + to_tilt * h[7]) / unit
    return (to_u * x, to_u * y, to_u, to_v * x, to_v * y, to_v, to_tilt * x, to_tilt * y), to_x, to_y


@triton.jit
def _unpredict(
    h: tl.tuple, cell: tl.tensor, x: tl.tensor, y: tl.tensor, to_u: tl.tensor, to_v: tl.tensor, size: tl.tuple
) -> tl.tuple:
    return _to_model(h, x, y, to_u, to_v, size[0], size[1])


@kernel
def _disagree(
    gradient: tl.tensor,
    models: tl.tensor,
    moves: tl.tensor,
    weights: tl.tensor,
    order: tl.tensor,
    starts: tl.tensor,
    to_models: tl.tensor,
    to_moves: tl.tensor,
    to_weights: tl.tensor,
    tolerance: float,
    relative: float,
    count: int,
    area: int,
    height: int,
    width: int,
) -> None:
    inputs, outputs = (gradient, models, moves, weights, order, starts), (to_models, to_moves, to_weights)
    disagree(inputs, outputs, (tolerance, relative, count, area), (height, width), 8, predict, _unpredict)


def agree_planes_backward(
    gradient: Tensor,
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
) -> tuple[Tensor, ...]:
    (batch, count), area = weights.shape, models.shape[2] * models.shape[3]
    outputs = torch.empty_like(models), torch.zeros_like(moves), torch.zeros_like(weights)
    options = tolerance, relative, count, area, height, width
    launch(_disagree, programs(batch, area), gradient, models, moves, weights, order, starts, *outputs, *options)
    return outputs


@triton.jit
def _share_of(cell: tl.tensor, pair: tl.tuple) -> tl.tensor:
    """The weight of `cell` at the pixels that lie between a `pair` of cells."""
    return tl.where(pair[0] == cell, 1 - pair[2], 0.0) + tl.where(pair[1] == cell, pair[2], 0.0)


@kernel
def _to_models(
    gradient: tl.tensor,
    models: tl.tensor,
    out: tl.tensor,
    rows: int,
    columns: int,
    height: int,
    width: int,
    stride: int,
) -> None:
    """A program sums over the pixels that one cell reaches: a square of twice its side."""
    area = rows * columns
    b, cell = program() // area, (program() % area).to(tl.int32)
    row, column, zero = cell // columns, cell % columns, tl.zeros([_BLOCK], tl.float32)
    sums = zero, zero, zero, zero, zero, zero, zero, zero
    for first in range(0, 4 * stride * stride, _BLOCK):
        index = first + tl.arange(0, _BLOCK)
        y, x = row * stride - stride // 2 + index // (2 * stride), column * stride - stride // 2 + index % (2 * stride)
        live = (index < 4 * stride * stride) & (y >= 0) & (y < height) & (x >= 0) & (x < width)
        to_u = tl.load(gradient + (2 * b * height + y) * width + x, mask=live, other=0)
        to_v = tl.load(gradient + ((2 * b + 1) * height + y) * width + x, mask=live, other=0)
        h, down, across = models_at(models + 8 * b * area, x, y, rows, columns, stride)
        share = _share_of(row, down) * _share_of(column, across)
        sums = plus(sums, _to_model(h, x, y, to_u, to_v, height, width)[0], share)
    for k in tl.static_range(8):
        tl.store(out + (8 * b + k) * area + cell, tl.sum(sums[k]))


def planar_flow_backward(gradient: Tensor, models: Tensor, height: int, width: int, stride: int) -> Tensor:
    out = torch.empty_like(models)
    launch(_to_models, out.numel() // 8, gradient, models, out, *models.shape[2:], height, width, stride)
    return out
