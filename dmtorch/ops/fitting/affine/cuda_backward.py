"""Triton kernels of `solve_affine_backward` and `agree_affine_backward`."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.backends.cuda.slots import programs
from dmtorch.ops.fitting.affine.cuda import centre, from_centre, predict, solve2, spread_of
from dmtorch.ops.fitting.affine.cuda_agreement import disagree
from dmtorch.ops.fitting.affine.definition import LEVERAGE, RIDGE
from dmtorch.ops.fitting.local_moments.cuda import covariance_of, mean_of, neighbourhoods
from dmtorch.ops.fitting.local_moments.cuda_backward import unmerge_neighbourhoods

_RIDGE = tl.constexpr(RIDGE)


@triton.jit
def _to_component(
    gradient: tl.tensor, area: tl.tensor, both: tl.tuple, spread: tl.tuple, x: tl.tensor, y: tl.tensor, p: tl.constexpr
) -> tl.tuple:
    """For dx or dy, variable `p`: the gradients of its mean and its two covariances, and its two slopes."""
    slope_x, slope_y = solve2(spread, covariance_of(both, p, 0), covariance_of(both, p, 1))
    to_flow = tl.load(gradient)
    to_x, to_y = solve2(spread, tl.load(gradient + 2 * area) + to_flow * x, tl.load(gradient + 4 * area) + to_flow * y)
    return to_flow, to_x, to_y, slope_x, slope_y


@kernel
def _unsolve(
    gradient: tl.tensor,
    mass: tl.tensor,
    means: tl.tensor,
    covariances: tl.tensor,
    to_mass: tl.tensor,
    to_means: tl.tensor,
    to_covariances: tl.tensor,
    handicap: float,
    leverage: float,
    area: int,
    columns: int,
    stride: int,
) -> None:
    b, cell = program() // area, (program() % area).to(tl.int32)
    near, wide = 2 * b * area + cell, (2 * b + 1) * area + cell
    both = neighbourhoods(means, covariances, near, area, tl.load(mass + wide) + handicap - tl.load(mass + near), 4, 2)
    x, y = centre(cell, columns, stride)
    x, y = x - mean_of(both, 0), y - mean_of(both, 1)
    spread = spread_of(both, x, y, _RIDGE, leverage)
    to_u, to_ux, to_uy, ux, uy = _to_component(gradient + 6 * b * area + cell, area, both, spread, x, y, 2)
    to_v, to_vx, to_vy, vx, vy = _to_component(gradient + (6 * b + 1) * area + cell, area, both, spread, x, y, 3)
    to_xy = -to_ux * uy - to_uy * ux - to_vx * vy - to_vy * vx
    to_xx, to_yy = -to_ux * ux - to_vx * vx, -to_uy * uy - to_vy * vy
    to_gap = 2 * leverage * (to_xx + to_yy)
    to_mean = -to_u * ux - to_v * vx - to_gap * x, -to_u * uy - to_v * vy - to_gap * y, to_u, to_v
    to_entry = to_xx, 0.0, to_xy, to_yy, to_ux, to_uy, to_vx, to_vy
    to_lead = unmerge_neighbourhoods(both, to_mean, to_entry, to_means, to_covariances, near, area, 4, 2)
    tl.store(to_mass + near, -to_lead)
    tl.store(to_mass + wide, to_lead)


def solve_affine_backward(
    gradient: Tensor, mass: Tensor, means: Tensor, covariances: Tensor, stride: int, wide_share: float, bounded: bool
) -> tuple[Tensor, ...]:
    (batch, _, rows, columns), moments = mass.shape, (mass, means, covariances)
    outputs = tuple(map(torch.empty_like, moments))
    options = math.log(wide_share), LEVERAGE * bounded, rows * columns, columns, stride
    launch(_unsolve, batch * rows * columns, gradient, *moments, *outputs, *options, num_warps=1)
    return outputs


@triton.jit
def _unpredict(
    h: tl.tuple, cell: tl.tensor, x: tl.tensor, y: tl.tensor, to_u: tl.tensor, to_v: tl.tensor, grid: tl.tuple
) -> tl.tuple:
    x, y = from_centre(cell, x, y, grid)
    to_h = to_u, to_v, to_u * x, to_v * x, to_u * y, to_v * y
    return to_h, to_u * h[2] + to_v * h[3], to_u * h[4] + to_v * h[5]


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
    columns: int,
    stride: int,
) -> None:
    inputs, outputs = (gradient, models, moves, weights, order, starts), (to_models, to_moves, to_weights)
    disagree(inputs, outputs, (tolerance, relative, count, area), (columns, stride), 6, predict, _unpredict)


def agree_affine_backward(
    gradient: Tensor,
    models: Tensor,
    moves: Tensor,
    weights: Tensor,
    cells: Tensor,
    order: Tensor,
    starts: Tensor,
    stride: int,
    tolerance: float,
    relative: float,
) -> tuple[Tensor, ...]:
    (batch, count), (rows, columns) = weights.shape, models.shape[2:]
    outputs = torch.empty_like(models), torch.zeros_like(moves), torch.zeros_like(weights)
    options = tolerance, relative, count, rows * columns, columns, stride
    launch(
        _disagree, programs(batch, rows * columns), gradient, models, moves, weights, order, starts, *outputs, *options
    )
    return outputs
