"""Numba kernel of `solve_affine_backward`."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.fitting.affine.cpu import centre, solve2
from dmtorch.ops.fitting.affine.definition import LEVERAGE, RIDGE
from dmtorch.ops.fitting.local_moments.cpu import blend


@inline
def _unblend(moments: tuple, cell: int, lead: float, to_mean: ndarray, to_covariance: ndarray, outputs: tuple) -> None:
    """Share a cell's gradients between its two neighbourhoods. `to_mean` is used up."""
    (means, covariances), (to_mass, to_means, to_covariances) = moments, outputs
    first, second = 1 / (1 + math.exp(min(lead, 700.0))), 1 / (1 + math.exp(min(-lead, 700.0)))
    to_second = 0.0
    for p in range(4):
        to_second += to_mean[p] * (means[1, cell, p] - means[0, cell, p])
        to_means[0, cell, p], to_means[1, cell, p], to_mean[p] = first * to_mean[p], second * to_mean[p], 0
    for p in range(4):
        for q in range(2):
            given = to_covariance[p, q]
            gap_p, gap_q = means[1, cell, p] - means[0, cell, p], means[1, cell, q] - means[0, cell, q]
            to_covariances[0, cell, p, q], to_covariances[1, cell, p, q] = first * given, second * given
            change = covariances[1, cell, p, q] - covariances[0, cell, p, q]
            to_second += given * (change + (first - second) * gap_p * gap_q)
            to_mean[p] += given * first * second * gap_q
            to_mean[q] += given * first * second * gap_p
    for p in range(4):
        to_means[0, cell, p] -= to_mean[p]
        to_means[1, cell, p] += to_mean[p]
    to_mass[0, cell], to_mass[1, cell] = -to_second * first * second, to_second * first * second


@kernel
def _unsolve(
    given: ndarray, moments: tuple, outputs: tuple, options: tuple, room: tuple, start: int, stop: int
) -> None:
    """One pair."""
    (mass, means, covariances), (columns, stride, handicap, leverage) = moments, options
    mean, to_mean, covariance, to_covariance = room
    for cell in range(start, stop):
        lead, (x, y) = mass[1, cell] + handicap - mass[0, cell], centre(cell, columns, stride)
        blend(means, covariances, cell, lead, mean, covariance)
        x, y = x - mean[0], y - mean[1]
        ridge = RIDGE + leverage * (x * x + y * y)
        spread = covariance[0, 0] + ridge, covariance[1, 0], covariance[1, 1] + ridge
        to_xx = to_xy = to_yy = to_x = to_y = 0.0
        for k in range(2):
            (slope_x, slope_y), to_flow = solve2(spread, covariance[2 + k, 0], covariance[2 + k, 1]), given[k, cell]
            a, b = solve2(spread, given[2 + k, cell] + to_flow * x, given[4 + k, cell] + to_flow * y)
            to_mean[2 + k], to_covariance[2 + k, 0], to_covariance[2 + k, 1] = to_flow, a, b
            to_xx, to_xy, to_yy = to_xx - a * slope_x, to_xy - a * slope_y - b * slope_x, to_yy - b * slope_y
            to_x, to_y = to_x + to_flow * slope_x, to_y + to_flow * slope_y
        to_gap = 2 * leverage * (to_xx + to_yy)
        to_mean[0], to_mean[1] = -to_x - to_gap * x, -to_y - to_gap * y
        to_covariance[0, 0], to_covariance[0, 1], to_covariance[1, 0], to_covariance[1, 1] = to_xx, 0, to_xy, to_yy
        _unblend((means, covariances), cell, lead, to_mean, to_covariance, outputs)


def solve_affine_backward(
    gradient: Tensor, mass: Tensor, means: Tensor, covariances: Tensor, stride: int, wide_share: float, bounded: bool
) -> tuple[Tensor, ...]:
    moments, options = (mass, means, covariances), (mass.shape[3], stride, math.log(wide_share), LEVERAGE * bounded)
    outputs = tuple(map(torch.empty_like, moments))

    def work(start: int, stop: int) -> None:
        room = np.empty(4), np.empty(4), np.empty((4, 2)), np.empty((4, 2))
        for given, *pair in zip(*(array(t.flatten(2, 3)) for t in (gradient, *moments, *outputs)), strict=True):
            _unsolve(given, tuple(pair[:3]), tuple(pair[3:]), options, room, start, stop)

    parallel(work, mass.shape[2] * mass.shape[3], 512)
    return outputs
