"""Numba kernels of `solve_planes`, `agree_planes` and `planar_flow`."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import store_some
from dmtorch.ops.backends.cpu.arrays import array, empty
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.simd import lanes, to_float
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.fitting.affine.cpu import agreement, solve2
from dmtorch.ops.fitting.local_moments.cpu import blend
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
from dmtorch.ops.image.sample_at.cpu import between


@kernel
def _solve(
    mass: ndarray,
    means: ndarray,
    covariances: ndarray,
    first_mass: ndarray,
    models: ndarray,
    places: tuple,
    columns: int,
    mean: ndarray,
    rest: ndarray,
) -> None:
    left, top, step, leverage = places
    for cell in range(mass.shape[1]):
        blend(means, covariances, cell, HANDICAP - SHARPNESS * (mass[0, cell] - first_mass[0, cell]), mean, rest)
        # Fit every variable by x and y. Its row then holds the two slopes, and the covariances that are left.
        x, y = left + step * (cell % columns) - mean[0], top + step * (cell // columns) - mean[1]
        ridge = RIDGE + leverage * (x * x + y * y)
        spread = rest[0, 0] + ridge, rest[1, 0], rest[1, 1] + ridge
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


def solve_planes(mass: Tensor, means: Tensor, covariances: Tensor, first_mass: Tensor, *grid: int) -> Tensor:
    models = mass.new_empty(len(mass), 8, *mass.shape[2:])
    for pair in zip(*(array(t.flatten(2, 3)) for t in (mass, means, covariances, first_mass, models)), strict=True):
        _solve(*pair, cell_places(*grid), mass.shape[3], np.empty(VARIABLES), np.empty((VARIABLES, REGRESSORS)))
    return models


@inline
def _displacement(h: Any, x: Any, y: float, height: int, width: int) -> tuple[Any, Any]:
    """Of one point, or of a vector of points in a row."""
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
    order: Tensor,
    starts: Tensor,
    height: int,
    width: int,
    tolerance: float,
    relative: float,
) -> Tensor:
    out = torch.empty_like(weights)
    inputs = *map(array, (models.flatten(2), moves, weights, cells, out)), height, width, tolerance, relative
    parallel(lambda *span: _agree(*inputs, *span), out.shape[1], 4096)
    return out


@inline
def blend_line(models: ndarray, y: int, stride: int, line: ndarray) -> None:
    """Blend `models` (8, h, w) to the pixels' row y. `line` (8, w + 2) repeats the first and last column."""
    _, rows, columns = models.shape
    top, bottom, down = between((y + 0.5) / stride - 0.5, rows)
    for k in range(8):
        for place in range(columns + 2):
            column = clamp(place - 1, columns)
            line[k, place] = (1 - down) * models[k, top, column] + down * models[k, bottom, column]


@inline
def blend_run(line: ndarray, place: int, x: int, stride: int) -> tuple[Vector, tuple]:
    """For the pixels from x on, between `place` of the `line` and the next: the second's share, and their models."""
    share = (to_float(lanes() + x, line) + (0.5 + (0.5 - place) * stride)) * (1 / stride)
    return share, (
        _between(line[0], place, share),
        _between(line[1], place, share),
        _between(line[2], place, share),
        _between(line[3], place, share),
        _between(line[4], place, share),
        _between(line[5], place, share),
        _between(line[6], place, share),
        _between(line[7], place, share),
    )


@inline
def _between(row: ndarray, place: int, share: Vector) -> Vector:
    return row[place] + share * (row[place + 1] - row[place])


@kernel
def _flow(models: ndarray, out: ndarray, stride: int, line: ndarray, start: int, stop: int) -> None:
    _, _, height, width = out.shape
    for task in range(start, stop):
        b, y = divmod(task, height)
        blend_line(models[b], y, stride, line)
        for place in range(line.shape[1] - 1):
            first = place * stride - (stride + 1) // 2
            end = min(first + stride, width)
            for x in range(max(first, 0), end, LANES):
                u, v = _displacement(
                    blend_run(line, place, x, stride)[1], to_float(lanes() + x, line), y, height, width
                )
                store_some(out, (b, 0, y, x), u, end - x)
                store_some(out, (b, 1, y, x), v, end - x)


def planar_flow(models: Tensor, height: int, width: int, stride: int) -> Tensor:
    cells = array(models)
    out, line = empty((len(cells), 2, height, width), cells.dtype), (8, cells.shape[3] + 2)
    parallel(lambda *span: _flow(cells, array(out), stride, np.empty(line, cells.dtype), *span), len(out) * height, 16)
    return out


@kernel
def _variables(moves: ndarray, placing: ndarray, out: ndarray) -> None:
    scale, left, top = placing[0], placing[1], placing[2]
    for n in range(len(moves)):
        x, y, dx, dy = moves[n, 0] * scale + left, moves[n, 1] * scale + top, moves[n, 2] * scale, moves[n, 3] * scale
        row = x, y, (x + dx) * x, (x + dx) * y, (y + dy) * x, (y + dy) * y, dx, dy
        for k in range(VARIABLES):
            out[n, k] = row[k]


def plane_variables(moves: Tensor, height: int, width: int) -> Tensor:
    out, rows = moves.new_empty(*moves.shape[:2], VARIABLES), array(moves).reshape(-1, 4)
    placing = (np.array([2, -width, -height]) / max(height, width)).astype(rows.dtype)
    _variables(rows, placing, array(out).reshape(-1, VARIABLES))
    return out
