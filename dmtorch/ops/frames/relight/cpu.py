"""Numba kernel of `relight`."""

import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, load_some, store_some
from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.simd import full, to_float, to_int
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.frames.relight.definition import DARK


@kernel
def _relight(
    images: ndarray, surround: ndarray, softness: ndarray, lifts: ndarray, out: ndarray, start: int, stop: int
) -> None:
    (_, channels, height, width), knots = images.shape, lifts.shape[2] - 1
    for task in range(start, stop):
        n, y, row = task // height, task % height, task // height % len(softness)
        for x in range(0, width, LANES):
            mean = full(images, 0)
            for c in range(channels if softness[row] > 0 else 0):
                mean += load_some(surround, (n, c, y, x), width - x) * (1 / channels)
            for c in range(channels):
                value = load_some(images, (n, c, y, x), width - x)
                if softness[row] > 0:
                    spread = max(value - mean, mean - value) + softness[row] * (max(mean, 0 - mean) + DARK)
                    value = 0.5 + 0.5 * (value - mean) / spread
                else:
                    position = min(max(value, 0), 1) * knots
                    below = min(to_int(position), knots - 1)
                    knot = below + (row * channels + c) * (knots + 1)
                    low, high = gather(lifts, knot), gather(lifts, knot + 1)
                    value += low + (position - to_float(below, value)) * (high - low)
                store_some(out, (n, c, y, x), value, width - x)


def relight(images: Tensor, surround: Tensor, softness: Tensor, lifts: Tensor) -> Tensor:
    out = torch.empty_like(images)
    inputs = list(map(array, (images, surround, softness, lifts.to(images.dtype), out)))
    parallel(lambda *span: _relight(*inputs, *span), len(images) * images.shape[2], 64)
    return out
