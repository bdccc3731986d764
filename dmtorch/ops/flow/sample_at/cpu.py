"""Numba kernel of `sample_at`, and the bilinear reads that other kernels share."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.runtime import array, empty, inline, kernel
from dmtorch.ops.backends.cpu.threads import parallel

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
    batch, channels, height, width = planes.shape
    for b in range(batch):
        for n in range(start, stop):
            rows, columns = between(points[b, n, 1], height), between(points[b, n, 0], width)
            for channel in range(channels):
                out[b, channel, n] = bilinear(planes[b, channel], rows, columns)


def sample_at(planes: Tensor, points: Tensor) -> Tensor:
    out = empty((*planes.shape[:2], points.shape[1]), array(planes).dtype)
    inputs = array(planes), array(points), array(out)
    parallel(lambda *span: _sample(*inputs, *span), points.shape[1], 1024)
    return out
