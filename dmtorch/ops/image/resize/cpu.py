"""Numba kernel of `resize` and its kin: down the columns into one row, and then along it."""

import numpy as np
import torch
from numba import uint64
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, item, load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, empty, padded
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.lookup import permute
from dmtorch.ops.backends.cpu.simd import any_lane, first_lane, full, lanes, to_float, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.image.resize.definition import grey_levels
from dmtorch.ops.image.resize.taps import plan_taps

_RUN = 4 * LANES  # Pixels that share each tap's weight, and the loop over the taps.


@inline
def _sums(sums: tuple, weight: Vector, source: ndarray, at: int) -> tuple:
    return (
        sums[0] + weight * to_float(load(source, at), weight),
        sums[1] + weight * to_float(load(source, at + LANES), weight),
        sums[2] + weight * to_float(load(source, at + 2 * LANES), weight),
        sums[3] + weight * to_float(load(source, at + 3 * LANES), weight),
    )


@inline
def _down(source: ndarray, shape: tuple, weights: ndarray, row: ndarray) -> None:
    """Fill `row` from the planes of `shape` that begin where the flat `source` does, by `weights` (planes, rows)."""
    (rows, columns), (summed, taps), zero = shape, weights.shape, full(row, 0)
    for start in range(0, columns if columns >= _RUN else 0, _RUN):
        x, sums = min(start, columns - _RUN), (zero, zero, zero, zero)
        for part in range(summed):
            for k in range(taps):
                sums = _sums(sums, item(weights, (part, k)), source, (part * rows + k) * columns + x)
        for i in range(4):
            store(row, x + i * LANES, sums[i])
    for x in range(0, columns if columns < _RUN else 0, LANES):
        total = zero
        for part in range(summed):
            for k in range(taps):
                pixels = load_inside(source, (part * rows + k) * columns + x, False)
                total += item(weights, (part, k)) * to_float(pixels, row)
        store(row, x, where(lanes() < columns - x, total, 0))


@inline
def _across(row: ndarray, starts: ndarray, weights: ndarray, x: int) -> Vector:
    total, first = full(row, 0), first_lane(load(starts, x))
    steps = load(starts, x) - first
    if not any_lane((steps < 0) | (steps >= LANES)):  # Up to any size.
        for k in range(len(weights)):
            total += load(weights, (k, x)) * permute(load(row, first + k), steps)
    elif not any_lane((steps < 0) | (steps >= 2 * LANES)):  # Down to half the size.
        for k in range(len(weights)):
            near, far = permute(load(row, first + k), steps), permute(load(row, first + k + LANES), steps)
            total += load(weights, (k, x)) * where(steps < LANES, near, far)
    elif not any_lane((steps < 0) | (steps >= 3 * LANES)):  # Down to a third.
        for k in range(len(weights)):
            near, far = permute(load(row, first + k), steps), permute(load(row, first + k + LANES), steps)
            far = where(steps < 2 * LANES, far, permute(load(row, first + k + 2 * LANES), steps))
            total += load(weights, (k, x)) * where(steps < LANES, near, far)
    else:
        for k in range(len(weights)):
            total += load(weights, (k, x)) * gather(row, steps + (first + k))
    return total


@kernel
def _resample(
    sources: tuple, taps: tuple, scales: tuple, grey_mix: ndarray, out: ndarray, room: tuple, start: int, stop: int
) -> None:
    ((tops, down), (lefts, across)), (row, weights) = taps, room
    (_, channels, rows, columns), (_, planes, height, width) = sources[0].shape, out.shape
    for plane in range(start // height, (stop - 1) // height + 1):
        b, c = divmod(plane, planes)
        image, channel = divmod(c * len(weights), channels)
        source = sources[image].reshape(sources[0].size)[(b * channels + channel) * rows * columns :]
        for y in range(max(start - plane * height, 0), min(stop - plane * height, height)):
            for part in range(len(weights)):
                for k in range(len(down)):
                    weights[part, k] = down[k, y] * scales[c & 1] * (1 + len(weights) * grey_mix[b, part])
            _down(source[tops[y] * columns :], (rows, columns), weights, row)
            line, x = out[b, c, y], 0
            while x < width:
                first = lefts[uint64(x)]
                # A blur that keeps the size has the same weights wherever it meets no border.
                if width == columns and x + _RUN < width and first > 0 and lefts[uint64(x + _RUN)] == first + _RUN:
                    sums = full(row, 0), full(row, 0), full(row, 0), full(row, 0)
                    for k in range(len(across)):
                        sums = _sums(sums, item(across, (k, x)), row, first + k)
                    for i in range(4):
                        store(line, x + i * LANES, sums[i])
                    x += _RUN
                else:
                    store_some(line, x, _across(row, lefts, across, x), width - x)
                    x += LANES


def _run(
    sources: list[Tensor],
    size: tuple[int, int],
    sigma: float,
    scales: list[float],
    summed: int = 1,
    grey_mix: Tensor | None = None,
    transposed: bool = False,
) -> Tensor:
    """Resample one or two `sources`, whose channels are `summed` in runs."""
    (batch, channels, rows, columns), dtype = sources[0].shape, torch.promote_types(sources[0].dtype, torch.float32)
    plan = plan_taps((rows, columns), size, sigma, transposed, dtype, sources[0].device)
    taps = tuple(tuple(map(array, axis)) for axis in plan)
    real, planes = taps[0][1].dtype, len(sources) * channels // summed
    out = empty((batch, planes, *size), real)
    extra = np.zeros((batch, summed), np.float32) if grey_mix is None else array(grey_mix)
    inputs = (array(sources[0]), array(sources[-1])), taps, tuple(map(real.type, scales)), extra, array(out)

    def work(start: int, stop: int) -> None:
        room = cleared((padded(columns) + 3 * LANES,), real), np.empty((summed, len(taps[0][1])), real)
        _resample(*inputs, room, start, stop)

    parallel(work, batch * planes * size[0], 64)
    return out


def resize(planes: Tensor, height: int, width: int, scales: list[float], sigma: float) -> Tensor:
    return _run([planes], (height, width), sigma, scales)


def resize_together(
    first: Tensor, others: list[Tensor], height: int, width: int, scales: list[float], sigma: float, transposed: bool
) -> list[Tensor]:
    return [
        _run([part], (height, width), sigma, scales[2 * i : 2 * i + 2], transposed=transposed)
        for i, part in enumerate((first, *others))
    ]


def smooth(
    image0: Tensor, image1: Tensor | None, height: int, width: int, sigma: float, grey: bool, grey_mix: Tensor | None
) -> Tensor:
    images, summed = [image0] if image1 is None else [image0, image1], image0.shape[1] if grey else 1
    return _run(images, (height, width), sigma, 2 * [grey_levels(image0) / summed], summed, grey_mix if grey else None)


def resize_transposed(gradient: Tensor, height: int, width: int, sigma: float, scales: list[float]) -> Tensor:
    return _run([gradient], (height, width), sigma, scales, transposed=True)
