"""The plan of a resampling: for each output row and column, a run of inputs and their weights.

A transpose is such a plan too, so one kernel does both passes, and gathers in both.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmtorch._internal.plans import planned
from dmtorch.ops.image.filters import gaussian
from dmtorch.ops.image.resize.definition import EXTENT

_PADDING = 16  # Outputs are padded to a multiple of this, with weights of zero, to fill any vector.


class Taps(NamedTuple):
    """Along one axis, output i is the sum over k of `weights[k, i]` times input `starts[i] + k`, which exists."""

    starts: Tensor
    weights: Tensor


@planned
def plan_taps(
    source: tuple[int, int],
    target: tuple[int, int],
    sigma: float,
    transposed: bool,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Taps, Taps]:
    """Down and across, from planes of the size `source` (H, W) to `target`.

    If `transposed`, they are the transpose of the resampling that goes the other way.
    """
    real = np.float64 if dtype == torch.float64 else np.float32
    axes = []
    for before, after in zip(source, target, strict=True):
        if transposed:
            columns, rows, weights = _entries(after, before, sigma, real)
        else:
            rows, columns, weights = _entries(before, after, sigma, real)
        starts, table = _runs(weights, rows, columns, after, before)
        axes.append(Taps(torch.from_numpy(starts).to(device), torch.from_numpy(table.astype(real)).to(device)))
    return axes[0], axes[1]


def _entries(before: int, after: int, sigma: float, real: type) -> list[np.ndarray]:
    """The row, column and value of each entry of the matrix. Positions are rounded as `F.interpolate` rounds them."""
    outputs, taps = np.arange(after)[:, None, None], np.array(gaussian(sigma, EXTENT))
    position = outputs.astype(real) * (real(before - 1) / real(max(after - 1, 1)))
    near = position.astype(int) + np.arange(2)[:, None]
    inputs = (near.clip(0, before - 1) + np.arange(len(taps)) - len(taps) // 2).clip(0, before - 1)
    weights = (1 - abs(position - near)) * taps
    return [np.broadcast_to(part, weights.shape)[weights != 0] for part in (outputs, inputs, weights)]


def _runs(
    weights: np.ndarray, rows: np.ndarray, columns: np.ndarray, height: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The fields of `Taps` for a matrix of `height` by `width`, given by its entries."""
    starts = np.full(-(-height // _PADDING) * _PADDING, width, np.int32)
    np.minimum.at(starts, rows, columns.astype(np.int32))
    length = (columns - starts[rows]).max() + 1
    starts[height:] = starts[height - 1]
    starts = starts.clip(max=width - length).astype(np.int32)
    table = np.zeros((length, len(starts)))
    np.add.at(table, (columns - starts[rows], rows), weights)
    return starts, table
