"""Numba kernels of `solve_affine` and `agree_affine`."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.fitting.affine.definition import LEVERAGE, RIDGE, STILL
from dmtorch.ops.fitting.local_moments.cpu import blend


@inline
def solve2(matrix: tuple[float, float, float], a: float, b: float) -> tuple[float, float]:
    xx, xy, yy = matrix
    y = (b - xy / xx * a) / (yy - xy / xx * xy)
    return (a - xy * y) / xx, y


@inline
def agreement(u: float, v: float, move: ndarray, tolerance: float, relative: float) -> float:
    """Of the predicted displacement (u, v) with that of `move`: x, y, dx and dy."""
    allowed = tolerance + relative * math.sqrt(u * u + v * v + STILL)
    return 1 / (1 + ((u - move[2]) ** 2 + (v - move[3]) ** 2) / allowed**2) ** 2


@inline
def centre(cell: int, columns: int, stride: int) -> tuple[float, float]:
    row = int((cell + 0.5) / columns)  # Several times quicker than dividing 64-bit integers.
    return (cell - row * columns + 0.5) * stride - 0.5, (row + 0.5) * stride - 0.5


@kernel
def _solve(
    mass: ndarray,
    means: ndarray,
    covariances: ndarray,
    models: ndarray,
    columns: int,
    stride: int,
    handicap: float,
    leverage: float,
    mean: ndarray,
    covariance: ndarray,
    start: int,
    stop: int,
) -> None:
    for b in range(len(mass)):
        for cell in range(start, stop):
            blend(means[b], covariances[b], cell, mass[b, 1, cell] + handicap - mass[b, 0, cell], mean, covariance)
            x, y = centre(cell, columns, stride)
            ridge = RIDGE + leverage * ((x - mean[0]) ** 2 + (y - mean[1]) ** 2)
            spread = covariance[0, 0] + ridge, covariance[1, 0], covariance[1, 1] + ridge
            for k in range(2):
                slope_x, slope_y = solve2(spread, covariance[2 + k, 0], covariance[2 + k, 1])
                models[b, k, cell] = mean[2 + k] + slope_x * (x - mean[0]) + slope_y * (y - mean[1])
                models[b, 2 + k, cell], models[b, 4 + k, cell] = slope_x, slope_y


def solve_affine(
    mass: Tensor, means: Tensor, covariances: Tensor, stride: int, wide_share: float, bounded: bool
) -> Tensor:
    batch, _, rows, columns = mass.shape
    models = mass.new_empty(batch, 6, rows, columns)
    inputs = (
        *(array(t.flatten(2, 3)) for t in (mass, means, covariances, models)),
        columns,
        stride,
        math.log(wide_share),
        LEVERAGE * bounded,
    )
    parallel(lambda *span: _solve(*inputs, np.empty(4), np.empty((4, 2)), *span), rows * columns, 1024)
    return models


@kernel
def _agree(
    models: ndarray,
    moves: ndarray,
    weights: ndarray,
    cells: ndarray,
    out: ndarray,
    columns: int,
    stride: int,
    tolerance: float,
    relative: float,
    start: int,
    stop: int,
) -> None:
    for b in range(len(models)):
        for n in range(start, stop):
            cell, out[b, n] = cells[b, n], 0
            if cell < models.shape[2]:
                x, y = centre(cell, columns, stride)
                x, y = moves[b, n, 0] - x, moves[b, n, 1] - y
                u = models[b, 0, cell] + models[b, 2, cell] * x + models[b, 4, cell] * y
                v = models[b, 1, cell] + models[b, 3, cell] * x + models[b, 5, cell] * y
                out[b, n] = weights[b, n] * agreement(u, v, moves[b, n], tolerance, relative)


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
    out = torch.empty_like(weights)
    inputs = *map(array, (models.flatten(2), moves, weights, cells, out)), models.shape[3], stride, tolerance, relative
    parallel(lambda *span: _agree(*inputs, *span), out.shape[1], 4096)
    return out
