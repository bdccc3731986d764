"""Numba kernel of `resize` and its kin: down the columns into one row, and then along it."""

import torch
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, item, load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, empty, padded
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.lookup import permute
from dmtorch.ops.backends.cpu.simd import any_lane, first_lane, full, lanes, to_float, where
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.flow.resize.definition import grey_levels
from dmtorch.ops.flow.resize.taps import plan_taps


@inline
def _across(row: ndarray, starts: ndarray, weights: ndarray, x: int) -> Vector:
    total, first = full(row, 0), first_lane(load(starts, x))
    steps = load(starts, x) - first
    if not any_lane(steps != lanes()):  # As in a blur, away from the border.
        for k in range(len(weights)):
            total += load(weights, (k, x)) * load(row, first + k)
    elif not any_lane((steps < 0) | (steps >= 2 * LANES)):  # Down to half the size.
        for k in range(len(weights)):
            near, far = permute(load(row, first + k), steps), permute(load(row, first + k + LANES), steps)
            total += load(weights, (k, x)) * where(steps < LANES, near, far)
    else:
        for k in range(len(weights)):
            total += load(weights, (k, x)) * gather(row, steps + (first + k))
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
            store(row, x, full(row, 0))
        for part in range(summed):
            for k in range(len(down)):
                weight, at = item(down, (k, y)) * scales[c & 1], first + (part * rows + k) * columns
                for x in range(0, columns, LANES):
                    store(row, x, load(row, x) + weight * to_float(load_inside(source, at + x, False), row))
        line = out[b, c, y]
        for x in range(0, width, LANES):
            store_some(line, x, _across(row, lefts, across, x), width - x)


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

    def work(start: int, stop: int) -> None:
        _resample(*inputs, cleared((padded(columns) + 2 * LANES,), real), start, stop)

    parallel(work, batch * planes * size[0], 64)
    return out


def resize(planes: Tensor, height: int, width: int, scales: list[float]) -> Tensor:
    return _run([planes], (height, width), 0, scales)


def smooth(image0: Tensor, image1: Tensor | None, height: int, width: int, sigma: float, grey: bool) -> Tensor:
    images, summed = [image0] if image1 is None else [image0, image1], image0.shape[1] if grey else 1
    return _run(images, (height, width), sigma, 2 * [grey_levels(image0) / summed], summed)


def resize_transposed(gradient: Tensor, height: int, width: int, sigma: float, scales: list[float]) -> Tensor:
    return _run([gradient], (height, width), sigma, scales, transposed=True)
