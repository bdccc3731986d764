"""Numba kernel of `extremum_backward`: each pixel hands its gradient to those that tie for its value."""

import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.threads import parallel


@kernel
def _hand_back(
    gradient: ndarray, planes: ndarray, radii: ndarray, result: ndarray, out: ndarray, start: int, stop: int
) -> None:
    _, count, height, width = out.shape
    for task in range(start, stop):
        n, q = divmod(task, count)
        radius, plane = abs(radii[n % radii.shape[0], q % radii.shape[1]]), planes[n, q % planes.shape[1]]
        for pixel in range(height * width):
            y, x = divmod(pixel, width)
            top, bottom = max(y - radius, 0), min(y + radius + 1, height)
            left, right = max(x - radius, 0), min(x + radius + 1, width)
            value, ties = result[n, q, y, x], 0
            for i in range(top, bottom):
                for j in range(left, right):
                    ties += plane[i, j] == value
            share = gradient[n, q, y, x] / max(ties, 1)
            for i in range(top, bottom):
                for j in range(left, right):
                    out[n, q, i, j] += share * (plane[i, j] == value)


def extremum_backward(gradient: Tensor, planes: Tensor, radii: Tensor, result: Tensor) -> Tensor:
    out = torch.zeros_like(gradient)
    inputs = list(map(array, (gradient, planes, radii, result, out)))
    parallel(lambda *span: _hand_back(*inputs, *span), out.shape[:2].numel())
    return out
