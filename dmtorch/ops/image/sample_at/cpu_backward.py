"""Numba kernel of `sample_at_backward`."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array, zeros
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.image.sample_at.cpu import between


@kernel
def _scatter(
    gradient: ndarray, planes: ndarray, points: ndarray, to_planes: ndarray, to_points: ndarray, start: int, stop: int
) -> None:
    _, channels, height, width = planes.shape
    for b in range(start, stop):
        for n in range(points.shape[1]):
            x, y = points[b, n, 0], points[b, n, 1]
            (top, bottom, down), (left, right, across) = between(y, height), between(x, width)
            for channel in range(channels):
                plane, to_plane = planes[b, channel], to_planes[b, channel]
                for row, share, sign in ((top, 1 - down, -1.0), (bottom, down, 1.0)):
                    part, rise = gradient[b, channel, n], plane[row, right] - plane[row, left]
                    to_plane[row, left] += part * share * (1 - across)
                    to_plane[row, right] += part * share * across
                    to_points[b, n, 0] += part * share * rise * (x >= 0)
                    to_points[b, n, 1] += part * sign * (plane[row, left] + across * rise) * (y >= 0 and top < bottom)


def sample_at_backward(gradient: Tensor, planes: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    to_planes, to_points = (zeros(tensor.shape, array(planes).dtype) for tensor in (planes, points))
    inputs = [array(tensor) for tensor in (gradient, planes, points, to_planes, to_points)]
    parallel(lambda *span: _scatter(*inputs, *span), len(planes))
    return to_planes, to_points
