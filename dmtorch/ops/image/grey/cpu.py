"""Numba kernel of `grey`."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array, empty
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.threads import parallel


@kernel
def _grey(images: ndarray, grey_mix: ndarray, out: ndarray, white: np.float32, start: int, stop: int) -> None:
    _, channels, height, width = images.shape
    for task in range(start, stop):
        b, y = task // height, task % height
        row, middle = out[b, 0, y], images[b, channels // 2, y]
        for x in range(width):
            row[x] = 0
        for channel in range(channels):
            if channel != channels // 2:
                line = images[b, channel, y]
                for x in range(width):
                    row[x] += np.float32(line[x]) / white - np.float32(middle[x]) / white
        for x in range(width):
            row[x] = (np.float32(middle[x]) / white + row[x] / np.float32(channels)) * np.float32(255)
        for channel in range(grey_mix.shape[1]):
            share, line = grey_mix[b, channel] * np.float32(255) / white, images[b, channel, y]
            for x in range(width if share else 0):
                row[x] += share * np.float32(line[x])


def grey(images: Tensor, grey_mix: Tensor | None) -> Tensor:
    batch, _, height, width = images.shape
    out = empty((batch, 1, height, width), np.float32)
    shares = np.empty((batch, 0), np.float32) if grey_mix is None else array(grey_mix)
    inputs = array(images), shares, array(out), np.float32(255 if images.dtype == torch.uint8 else 1)
    parallel(lambda *span: _grey(*inputs, *span), batch * height, 64)
    return out
