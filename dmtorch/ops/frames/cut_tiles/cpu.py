"""Numba kernel of `cut_tiles`."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, store
from dmtorch.ops.backends.cpu.arrays import array, scratch
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.simd import full, to_float
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.frames.cut_tiles.definition import BLOCK, INSET, SHRINK, TILE, empty_tiles


@kernel
def _cut(
    images: ndarray, corners: ndarray, tiles: ndarray, tones: ndarray, side: int, unit: float, sums: ndarray
) -> None:
    channels = images.shape[1]
    for task in range(len(images) * corners.shape[2]):
        b, site = divmod(task, corners.shape[2])
        top, left = SHRINK * corners[b, side, site, 0] + INSET, SHRINK * corners[b, side, site, 1] + INSET
        for c in range(channels):
            for band in range(TILE // BLOCK):
                for x in range(0, TILE, LANES):
                    column = full(tiles, 0)
                    for y in range(band * BLOCK, (band + 1) * BLOCK):
                        value, at = to_float(load(images, (b, c, top + y, left + x)), tiles) * unit, site * TILE + x
                        before = load(tiles, (b, side, y, at)) if c else full(tiles, 0)
                        store(tiles, (b, side, y, at), before + value * (1 / channels))
                        column += value
                    store(sums, x, column)
                for block in range(TILE // BLOCK):
                    total = 0.0
                    for x in range(BLOCK):
                        total += sums[block * BLOCK + x]
                    tones[b, side, c, site, band * (TILE // BLOCK) + block] = total / BLOCK**2


def cut_tiles(image0: Tensor, image1: Tensor, corners: Tensor) -> tuple[Tensor, Tensor]:
    tiles, tones = empty_tiles(image0, image1, corners)
    is_bytes = image0.dtype == torch.uint8
    images = [array(image if is_bytes else image.float()) for image in (image0, image1)]
    shared, unit = list(map(array, (corners, tiles, tones))), 1 / 255 if is_bytes else 1.0

    def work(start: int, stop: int) -> None:
        for side in range(start, stop):
            _cut(images[side], *shared, side, unit, scratch([TILE], np.float32))

    parallel(work, 2)
    return tiles, tones
