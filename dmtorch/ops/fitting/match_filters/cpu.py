"""Numba kernels of `cross_check`, `stay_in_view` and `merge_matches`. Each takes one pair."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.fitting.bin_matches.cpu import cell_of, inside
from dmtorch.ops.fitting.bin_matches.definition import grid_size
from dmtorch.ops.image.sample_at.cpu import between, bilinear


@kernel
def _cross_check(
    keypoints0: ndarray,
    keypoints1: ndarray,
    own_scores: ndarray,
    reverse0: ndarray,
    reverse1: ndarray,
    scores: ndarray,
    valid: ndarray,
    leaders: ndarray,
    height: int,
    width: int,
    stride: int,
    tolerance: float,
    margin: float,
) -> None:
    for n in range(len(scores)):
        if scores[n] > 0 and inside(reverse0[n, 0], reverse0[n, 1], height, width):
            cell = cell_of(reverse0[n, 0], reverse0[n, 1], height, width, stride)
            if leaders[cell] < 0 or scores[n] > scores[leaders[cell]]:
                leaders[cell] = n
    for n in range(len(valid)):
        leader, miss = leaders[cell_of(keypoints1[n, 0], keypoints1[n, 1], height, width, stride)], 0.0
        if leader >= 0 and not own_scores[n] - scores[leader] > margin:
            for k in range(2):
                miss += (keypoints1[n, k] - keypoints0[n, k] + (reverse1[leader, k] - reverse0[leader, k])) ** 2
            valid[n] &= miss < tolerance**2


def cross_check(
    keypoints0: Tensor,
    keypoints1: Tensor,
    valid: Tensor,
    scores: Tensor,
    reverse0: Tensor,
    reverse1: Tensor,
    reverse_scores: Tensor,
    height: int,
    width: int,
    stride: int,
    tolerance: float,
    margin: float,
) -> Tensor:
    out, area = valid.clone(), math.prod(grid_size(height, width, stride))
    for pair in zip(
        *map(array, (keypoints0, keypoints1, scores, reverse0, reverse1, reverse_scores, out)), strict=True
    ):
        leaders = np.full(area, -1, np.int64)
        _cross_check(*pair, leaders, height, width, stride, tolerance, margin)
    return out


@inline
def _moved(flow: ndarray, point: ndarray) -> tuple[float, float]:
    rows, columns = between(point[1], flow.shape[1]), between(point[0], flow.shape[2])
    return point[0] + bilinear(flow[0], rows, columns), point[1] + bilinear(flow[1], rows, columns)


@kernel
def _stay_in_view(flow: ndarray, rows: ndarray, trust: ndarray, valid: ndarray) -> None:
    for n in range(len(valid)):
        x, y = _moved(flow, rows[n])
        if not valid[n] & inside(x, y, flow.shape[1], flow.shape[2]):
            valid[n], trust[n] = False, 0
            for k in range(5):
                rows[n, k] = 0


def stay_in_view(flow: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
    outputs = tuple(map(torch.clone, fields))
    for pair in zip(*map(array, (flow, *outputs)), strict=True):
        _stay_in_view(*pair)
    return outputs


@kernel
def _merge(
    flow: ndarray,
    keypoints1: ndarray,
    scores: ndarray,
    valid: ndarray,
    new_keypoints1: ndarray,
    new_scores: ndarray,
    new_valid: ndarray,
) -> None:
    for n in range(len(valid)):
        if new_valid[n] and new_scores[n] > scores[n]:
            keypoints1[n, 0], keypoints1[n, 1] = _moved(flow, new_keypoints1[n])
            scores[n], valid[n] = new_scores[n], True


def merge_matches(flow: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
    outputs = tuple(map(torch.clone, fields[:3]))
    for pair in zip(*map(array, (flow, *outputs, *fields[3:])), strict=True):
        _merge(*pair)
    return outputs
