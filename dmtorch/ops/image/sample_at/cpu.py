"""Numba kernel of `sample_at`, and the bilinear reads that other kernels share."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import gather, load_inside, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty, padded
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.backends.cpu.simd import evens, floor, odds, to_int
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES

Between = tuple[int, int, float]


@inline
def nearest(index: int, size: int) -> int:
    """The nearest index inside `size`. In this order the compiler sees that it is not negative, and drops its test."""
    return max(min(index, size - 1), 0)


@inline
def between(position: float, size: int) -> Between:
    """The two pixels around `position` on an axis with a replicated border, and the second one's share."""
    inside = min(position, size - 1.0) if position > 0 else 0.0
    first = int(inside)
    return nearest(first, size), nearest(first + 1, size), inside - first


@inline
def bilinear(plane: ndarray, rows: Between, columns: Between) -> float:
    """`plane` (H, W) at one point."""
    (top, bottom, down), (left, right, across) = rows, columns
    upper = plane[top, left] + across * (plane[top, right] - plane[top, left])
    lower = plane[bottom, left] + across * (plane[bottom, right] - plane[bottom, left])
    return upper + down * (lower - upper)


@kernel
def _sample(planes: ndarray, points: ndarray, out: ndarray, start: int, stop: int) -> None:
    """Fill the vectors `start:stop` of each pair's points."""
    (batch, channels, height, width), count = planes.shape, points.shape[1]
    for b in range(batch):
        for n in range(start * LANES, stop * LANES, LANES):
            at = 2 * (b * count + n)
            first, second = load_inside(points, at, False), load_inside(points, at + LANES, False)
            x, y = min(max(evens(first, second), 0), width - 1), min(max(odds(first, second), 0), height - 1)
            left, top, across, down = to_int(x), to_int(y), x - floor(x), y - floor(y)
            right = min(left + 1, width - 1)
            for channel in range(channels):
                plane, upper, lower = planes[b, channel], x, x
                for row in (top, min(top + 1, height - 1)):
                    corner = gather(plane, row * width + left)
                    upper, lower = lower, corner + across * (gather(plane, row * width + right) - corner)
                store_some(out, (b, channel, n), upper + down * (lower - upper), count - n)


def sample_at(planes: Tensor, points: Tensor) -> Tensor:
    out = empty((*planes.shape[:2], points.shape[1]), array(planes).dtype)
    inputs = array(planes), array(points), array(out)
    parallel(lambda *span: _sample(*inputs, *span), padded(points.shape[1]) // LANES, 256)
    return out
