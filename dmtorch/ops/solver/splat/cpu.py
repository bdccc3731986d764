"""Numba kernel of `splat`."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load_some, store_some
from dmtorch.ops.backends.cpu.arrays import array, empty
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.filters import clamp
from dmtorch.ops.backends.cpu.simd import any_lane
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.solver.splat.definition import FAINT


@kernel
def _splat(matches: ndarray, out: ndarray, scale_x: float, scale_y: float, start: int, stop: int) -> None:
    """Fill rows `start:stop` of the batch, so that no two threads add to one pixel."""
    _, _, height, width = out.shape
    for b in range(start // height, (stop - 1) // height + 1):
        for plane in range(3):
            out[b, plane, max(start - b * height, 0) : stop - b * height] = 0
        for n in range(matches.shape[1]):
            x, y, u, v, weight = matches[b, n]
            x, y = x * scale_x, y * scale_y
            for i in range(2):
                row = clamp(int(y) + i, height)
                if weight == 0 or not start <= b * height + row < stop:
                    continue
                for j in range(2):
                    share = weight * (y - int(y) if i else 1 - (y - int(y))) * (x - int(x) if j else 1 - (x - int(x)))
                    column = clamp(int(x) + j, width)
                    out[b, 0, row, column] += share
                    out[b, 1, row, column] += share * u * scale_x
                    out[b, 2, row, column] += share * v * scale_y
    for task in range(start, stop):
        b, row = divmod(task, height)
        for x in range(0, width, LANES):
            total = load_some(out, (b, 0, row, x), width - x)
            for axis in range(1, 3 if any_lane(total != 0) else 0):
                mean = load_some(out, (b, axis, row, x), width - x) / max(total, FAINT)
                store_some(out, (b, axis, row, x), mean, width - x)


def splat(matches: Tensor, scale_x: float, scale_y: float, height: int, width: int) -> Tensor:
    rows = array(matches)
    out, scales = empty((len(rows), 3, height, width), rows.dtype), (rows.dtype.type(s) for s in (scale_x, scale_y))
    inputs = rows, array(out), *scales
    parallel(lambda *span: _splat(*inputs, *span), len(rows) * height, 32)
    return out
