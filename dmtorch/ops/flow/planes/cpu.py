"""Numba kernels of `solve_planes`, `agree_planes` and `planar_flow`."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.runtime import array, empty, inline, kernel
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.flow.affine.cpu import agreement, solve2
from dmtorch.ops.flow.moments.cpu import blend
from dmtorch.ops.flow.planes.definition import FARTHEST, HANDICAP, NEAREST, REGRESSORS, RIDGE, SHARPNESS, VARIABLES
from dmtorch.ops.flow.sample_at.cpu import between


@kernel
def _solve(
    mass: ndarray,
    means: ndarray,
    covariances: ndarray,
    first_mass: ndarray,
    models: ndarray,
    mean: ndarray,
    rest: ndarray,
) -> None:
    for cell in range(mass.shape[1]):
        blend(means, covariances, cell, HANDICAP - SHARPNESS * (mass[0, cell] - first_mass[0, cell]), mean, rest)
        # Fit every variable by x and y. Its row then holds the two slopes, and the covariances that are left.
        spread = rest[0, 0] + RIDGE, rest[1, 0], rest[1, 1] + RIDGE
        for p in range(2, VARIABLES):
            rest[p, 0], rest[p, 1] = solve2(spread, rest[p, 0], rest[p, 1])
            for q in range(2, REGRESSORS):
                rest[p, q] -= rest[p, 0] * rest[0, q] + rest[p, 1] * rest[1, q]
        matrix = rest[2, 2] + rest[4, 4] + RIDGE, rest[3, 2] + rest[5, 4], rest[3, 3] + rest[5, 5] + RIDGE
        tilt_x, tilt_y = solve2(matrix, -rest[6, 2] - rest[7, 4], -rest[6, 3] - rest[7, 5])
        models[6, cell], models[7, cell] = tilt_x, tilt_y
        for k in range(2):
            move, product = 6 + k, 2 + 2 * k
            shift = mean[move] + tilt_x * mean[product] + tilt_y * mean[product + 1]
            for q in range(2):
                slope = rest[move, q] + tilt_x * rest[product, q] + tilt_y * rest[product + 1, q]
                models[3 * k + q, cell] = slope
                shift -= slope * mean[q]
            models[3 * k + 2, cell] = shift


def solve_planes(mass: Tensor, means: Tensor, covariances: Tensor, first_mass: Tensor) -> Tensor:
    models = mass.new_empty(len(mass), 8, *mass.shape[2:])
    for pair in zip(*(array(t.flatten(2, 3)) for t in (mass, means, covariances, first_mass, models)), strict=True):
        _solve(*pair, np.empty(VARIABLES), np.empty((VARIABLES, REGRESSORS)))
    return models


@inline
def _displacement(h: ndarray, x: float, y: float, height: int, width: int) -> tuple[float, float]:
    unit = max(height, width) / 2
    x, y = (x - width / 2) * (1 / unit), (y - height / 2) * (1 / unit)
    tilt = min(max(h[6] * x + h[7] * y, NEAREST - 1), FARTHEST - 1)
    scale = unit / (1 + tilt)
    return ((h[0] - tilt) * x + h[1] * y + h[2]) * scale, (h[3] * x + (h[4] - tilt) * y + h[5]) * scale


@kernel
def _agree(
    models: ndarray,
    moves: ndarray,
    weights: ndarray,
    cells: ndarray,
    out: ndarray,
    height: int,
    width: int,
    tolerance: float,
    relative: float,
    start: int,
    stop: int,
) -> None:
    for b in range(len(models)):
        for n in range(start, stop):
            out[b, n] = 0
            if cells[b, n] < models.shape[2]:
                u, v = _displacement(models[b, :, cells[b, n]], moves[b, n, 0], moves[b, n, 1], height, width)
                out[b, n] = weights[b, n] * agreement(u, v, moves[b, n], tolerance, relative)


def agree_planes(
    models: Tensor,
    moves: Tensor,
    weights: Tensor,
    cells: Tensor,
    height: int,
    width: int,
    tolerance: float,
    relative: float,
) -> Tensor:
    out = torch.empty_like(weights)
    inputs = *map(array, (models.flatten(2), moves, weights, cells, out)), height, width, tolerance, relative
    parallel(lambda *span: _agree(*inputs, *span), out.shape[1], 4096)
    return out


@kernel
def _flow(models: ndarray, out: ndarray, stride: int, line: ndarray, h: ndarray, start: int, stop: int) -> None:
    (_, _, rows, columns), (_, _, height, width) = models.shape, out.shape
    for task in range(start, stop):
        b, y = divmod(task, height)
        top, bottom, down = between((y + 0.5) / stride - 0.5, rows)
        for column in range(columns):
            for k in range(8):
                line[column, k] = (1 - down) * models[b, k, top, column] + down * models[b, k, bottom, column]
        for x in range(width):
            left, right, across = between((x + 0.5) * (1 / stride) - 0.5, columns)
            for k in range(8):
                h[k] = line[left, k] + across * (line[right, k] - line[left, k])
            out[b, 0, y, x], out[b, 1, y, x] = _displacement(h, x, y, height, width)


def planar_flow(models: Tensor, height: int, width: int, stride: int) -> Tensor:
    out = empty((len(models), 2, height, width), array(models).dtype)
    inputs = array(models), array(out), stride
    parallel(lambda *span: _flow(*inputs, np.empty((models.shape[3], 8)), np.empty(8), *span), len(out) * height, 16)
    return out
