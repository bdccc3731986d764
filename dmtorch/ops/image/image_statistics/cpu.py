"""Numba kernel of `image_statistics`. It takes one image."""

import math

import numpy as np
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.image.image_statistics.definition import (
    BLOCK,
    COLOURFUL,
    GRID,
    LEAP,
    LEVEL_BITS,
    QUIET,
    STEPS,
    TINY,
    empty_statistics,
)
from dmtorch.ops.image.resize.definition import grey_levels


@inline
def _place(block: int, within: int, side: int) -> np.uint64:
    return uint64(min(block * max(side - BLOCK - 2, 0) // (GRID - 1) + within, side - 1))


@inline
def _step(plane: ndarray, block: int, k: int) -> float:
    """The difference from a block's corner to the k-th of three other pixels."""
    (height, width), row, column = plane.shape, block // GRID, block % GRID
    other = plane[_place(row, 1 + LEAP * (k > 0), height), _place(column, 1 + LEAP * (k != 1), width)]
    return np.float64(other) - np.float64(plane[_place(row, 1, height), _place(column, 1, width)])


@inline
def _find_mix(image: ndarray, scale: float, grey_mix: ndarray, sums: ndarray) -> None:
    channels, colours, brightnesses, length = len(image), 0.0, 0.0, 0.0
    for c in range(channels):
        sums[0, c] = 0
    for sample in range(3 * GRID**2 * (channels > 1)):
        brightness = leaning = 0.0
        for c in range(channels):
            sums[1, c] = scale * _step(image[c], sample // 3, sample % 3)
            brightness += sums[1, c] / channels
        for c in range(channels):
            leaning += (c / (2 * channels)) ** 2 * (sums[1, c] - brightness)
        for c in range(channels):
            colours += (sums[1, c] - brightness) ** 2
            sums[0, c] += (sums[1, c] - brightness) * (brightness + leaning)
        brightnesses += brightness**2
    strength = min(max(colours / (max(channels - 1, 1) * channels * brightnesses + TINY) / COLOURFUL - 1, 0.0), 1.0)
    for c in range(channels):
        length += abs(sums[0, c])
    for c in range(channels):
        grey_mix[c] = math.floor(strength * sums[0, c] / (length + TINY) * STEPS + 0.5) / STEPS


@inline
def _quiet_level(levels: ndarray) -> int:
    """Found bit by bit, which needs no sorting."""
    flat = found = 0
    for level in levels:
        flat += level == 0
    for bit in range(LEVEL_BITS - 1, -1, -1):
        below = 0
        for level in levels:
            below += level < found + (1 << bit)
        found += (below <= min(flat + (GRID**2 - flat) // QUIET, GRID**2 - 1)) << bit
    return found


@kernel
def _measure(
    image: ndarray, scale: float, out: ndarray, grey_mix: ndarray, sums: ndarray, grey: ndarray, levels: ndarray
) -> None:
    (channels, height, width), variance = image.shape, 0.0
    _find_mix(image, scale, grey_mix, sums)
    for block in range(GRID**2):
        top, left = _place(block // GRID, 0, height), _place(block % GRID, 0, width)
        for c in range(channels):
            weight = scale * (grey_mix[c] + 1 / channels)
            for i in range(BLOCK + 2):
                row = image[c, uint64(min(np.int64(top) + i, height - 1))]
                for j in range(BLOCK + 2):
                    value = weight * row[uint64(min(np.int64(left) + j, width - 1))]
                    grey[i, j] = grey[i, j] + value if c else value
        rough = total = squares = 0.0
        for i in range(1, BLOCK + 1):
            for j in range(1, BLOCK + 1):
                sides = grey[i - 1, j] + grey[i + 1, j] + grey[i, j - 1] + grey[i, j + 1]
                corners = grey[i - 1, j - 1] + grey[i - 1, j + 1] + grey[i + 1, j - 1] + grey[i + 1, j + 1]
                rough += (corners - 2 * sides + 4 * grey[i, j]) ** 2
                total, squares = total + grey[i, j], squares + grey[i, j] ** 2
        level = math.sqrt(rough) / BLOCK * (STEPS / 6) + 0.5
        levels[block] = level if level < 2**LEVEL_BITS else 2**LEVEL_BITS - 1
        variance += max(squares - total**2 / BLOCK**2, 0.0) / (BLOCK * GRID) ** 2
    out[0], out[1] = _quiet_level(levels) / STEPS, np.floor(math.sqrt(variance) * STEPS + 0.5) / STEPS


def image_statistics(image: Tensor) -> tuple[Tensor, Tensor]:
    levels, grey_mix = empty_statistics(image)
    room = scratch((2, image.shape[1]), float), scratch((BLOCK + 2, BLOCK + 2), float), scratch((GRID**2,), np.int32)
    for pixels, *outputs in zip(*map(array, (image, levels, grey_mix)), strict=True):
        _measure(pixels, grey_levels(image), *outputs, *room)
    return levels, grey_mix
