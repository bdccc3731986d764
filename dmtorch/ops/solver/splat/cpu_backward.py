"""Numba kernel of `splat_backward`."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array, empty
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.solver.splat.definition import FAINT


@kernel
def _splat_backward(
    given: ndarray,
    matches: ndarray,
    field: ndarray,
    out: ndarray,
    scale_x: float,
    scale_y: float,
    start: int,
    stop: int,
) -> None:
    _, _, height, width = field.shape
    for task in range(start, stop):
        b, n = divmod(task, matches.shape[1])
        x, y, u, v, weight = matches[b, n]
        x, y, u, v = x * scale_x, y * scale_y, u * scale_x, v * scale_y
        to_x = to_y = to_u = to_v = to_weight = 0.0
        for i in range(2):
            row, down = clamp(int(y) + i, height), y - int(y) if i else 1 - (y - int(y))
            for j in range(2):
                column, across = clamp(int(x) + j, width), x - int(x) if j else 1 - (x - int(x))
                total, mean_u, mean_v = field[b, :, row, column]
                to_total, to_mean_u, to_mean_v = given[b, :, row, column]
                to_sum_u, to_sum_v = to_mean_u / max(total, FAINT), to_mean_v / max(total, FAINT)
                to_share = to_total + to_sum_u * u + to_sum_v * v
                if total >= FAINT:
                    to_share -= to_sum_u * mean_u + to_sum_v * mean_v
                to_x, to_y = to_x + to_share * down * (2 * j - 1), to_y + to_share * across * (2 * i - 1)
                to_u, to_v = to_u + to_sum_u * down * across, to_v + to_sum_v * down * across
                to_weight += to_share * down * across
        out[b, n, 0], out[b, n, 1] = to_x * weight * scale_x, to_y * weight * scale_y
        out[b, n, 2], out[b, n, 3], out[b, n, 4] = to_u * weight * scale_x, to_v * weight * scale_y, to_weight


def splat_backward(gradient: Tensor, matches: Tensor, output: Tensor, scale_x: float, scale_y: float) -> Tensor:
    dtype = array(matches).dtype
    out = empty(matches.shape, dtype)
    inputs = *map(array, (gradient, matches, output, out)), dtype.type(scale_x), dtype.type(scale_y)
    parallel(lambda *span: _splat_backward(*inputs, *span), matches.shape[0] * matches.shape[1], 1024)
    return out
