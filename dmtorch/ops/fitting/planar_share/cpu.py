"""`planar_share` on the CPU. The grid is small, so NumPy follows the kernel of `sample_at`."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.fitting.planar_share.definition import RAMP, SPACING, STEADY, STEPS, USELESS
from dmtorch.ops.image.resize.definition import zoom
from dmtorch.ops.image.sample_at.cpu import sample_at


def _on_grid(flow: Tensor, rows: int, columns: int, factors: tuple[float, float]) -> ndarray:
    points = np.empty((len(flow), rows, columns, 2), array(flow).dtype)
    x, y = (
        ((np.arange(side) + 0.5) * SPACING - 0.5) * factor
        for side, factor in zip((columns, rows), factors, strict=True)
    )
    points[..., 0], points[..., 1] = x, y[:, None]
    values = array(sample_at(flow, torch.from_numpy(points).flatten(1, 2))) / np.array(factors)[:, None]
    return values.reshape(len(flow), 2, rows, columns)


def _variation(flow: ndarray) -> ndarray:
    corner = flow[..., :-1, :-1]
    steps = (flow[..., :-1, 1:] - corner) ** 2 + (flow[..., 1:, :-1] - corner) ** 2
    return np.sqrt(steps.sum(1)).mean((1, 2))


def planar_share(base: Tensor, start: Tensor) -> Tensor:
    (rows, columns), shares = (side // SPACING for side in base.shape[2:]), base.new_zeros(len(base))
    if min(rows, columns) > 1:
        interpolated = _on_grid(start, rows, columns, zoom(base.shape[2:], start.shape[2:]))
        before, after = _variation(interpolated), _variation(interpolated - _on_grid(base, rows, columns, (1.0, 1.0)))
        ramp = np.clip((USELESS - after / np.maximum(before, STEADY)) / RAMP, 0, 1)
        array(shares)[:] = np.where(before > STEADY, np.floor(STEPS * ramp + 0.5) / STEPS, 0)
    return shares
