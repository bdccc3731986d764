"""Numba kernel of `resize` and its kin: down the columns into one row, and then along it."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather_fours, item, load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.runtime import array, empty, inline, kernel, padded
from dmtorch.ops.backends.cpu.simd import any_lane, first_lane, full, lanes, to_float
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.flow.resize.definition import grey_levels
from dmtorch.ops.flow.resize.taps import plan_taps


@inline
def _across(row: ndarray, starts: ndarray, weights: ndarray, x: int) -> Vector:
    at, total = load(starts, x), full(row, 0)
    first = first_lane(at)
    if not any_lane(at != lanes() + first):  # As in a blur, away from the border.
        for k in range(len(weights)):
            total += load(weights, (k, x)) * load(row, first + k)
        return total
    for k in range(0, len(weights), 4):
        samples = gather_fours(row, at, k)
        for i in range(4):
            if k + i < len(weights):
                total += load(weights, (k + i, x)) * samples[i]
    return total


@kernel
def _resample(
    sources: tuple, taps: tuple, scales: tuple, summed: int, out: ndarray, row: ndarray, start: int, stop: int
) -> None:
    (tops, down), (lefts, across) = taps
    _, channels, rows, columns = sources[0].shape
    _, planes, height, width = out.shape
    for task in range(start, stop):
        plane, y = divmod(task, height)
        b, c = divmod(plane, planes)
        image, channel = divmod(c * summed, channels)
        source, first = sources[image], ((b * channels + channel) * rows + tops[y]) * columns
        for x in range(0, columns, LANES):
            total = full(row, 0)
            for at in range(first + x, first + x + summed * rows * columns, rows * columns):
                for k in range(len(down)):
                    total += item(down, (k, y)) * to_float(load_inside(source, at + k * columns, False), row)
            store(row, x, total)
        for x in range(0, width, LANES):
            store_some(out, (b, c, y, x), _across(row, lefts, across, x) * scales[c & 1], width - x)


def _run(
    sources: list[Tensor],
    size: tuple[int, int],
    sigma: float,
    scales: list[float],
    summed: int = 1,
    transposed: bool = False,
) -> Tensor:
    """Resample one or two `sources`, whose channels are `summed` in runs."""
    (batch, channels, rows, columns), dtype = sources[0].shape, torch.promote_types(sources[0].dtype, torch.float32)
    plan = plan_taps((rows, columns), size, sigma, transposed, dtype, sources[0].device)
    taps = tuple(tuple(map(array, axis)) for axis in plan)
    real, planes = taps[0][1].dtype, len(sources) * channels // summed
    out = empty((batch, planes, *size), real)
    inputs = (array(sources[0]), array(sources[-1])), taps, tuple(map(real.type, scales)), summed, array(out)
    parallel(lambda *span: _resample(*inputs, np.zeros(padded(columns) + 4, real), *span), batch * planes * size[0], 64)
    return out


def resize(planes: Tensor, height: int, width: int, scales: list[float]) -> Tensor:
    return _run([planes], (height, width), 0, scales)


def smooth(image0: Tensor, image1: Tensor | None, height: int, width: int, sigma: float, grey: bool) -> Tensor:
    images, summed = [image0] if image1 is None else [image0, image1], image0.shape[1] if grey else 1
    return _run(images, (height, width), sigma, 2 * [grey_levels(image0) / summed], summed)


def resize_transposed(gradient: Tensor, height: int, width: int, sigma: float, scales: list[float]) -> Tensor:
    return _run([gradient], (height, width), sigma, scales, transposed=True)
