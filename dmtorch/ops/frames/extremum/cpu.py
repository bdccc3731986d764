"""Numba kernel of `extremum`: down the columns into one row, and then along it."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.access import load, load_inside, store, store_some
from dmtorch.ops.backends.cpu.arrays import array, cleared, padded
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.filters import replicate
from dmtorch.ops.backends.cpu.threads import parallel
from dmtorch.ops.backends.cpu.vector import LANES
from dmtorch.ops.frames.banks import empty_filtered
from dmtorch.ops.frames.extremum.definition import MAX_RADIUS


@kernel
def _extremum(planes: ndarray, radii: ndarray, out: ndarray, row: ndarray, start: int, stop: int) -> None:
    (_, given, height, width), count = planes.shape, out.shape[1]
    for index in range(start // height, (stop + height - 1) // height):
        n, q = divmod(index, count)
        signed = radii[n % radii.shape[0], q % radii.shape[1]]
        radius, sign, plane = abs(signed), -1 if signed < 0 else 1, (n * given + q % given) * height
        for y in range(max(start - index * height, 0), min(stop - index * height, height)):
            first, last = (plane + max(y - radius, 0)) * width, (plane + min(y + radius, height - 1)) * width
            for x in range(0, width, LANES):
                best = sign * load_inside(planes, last + x, False)
                for at in range(first, last, width):
                    best = max(best, sign * load_inside(planes, at + x, False))
                store(row, radius + x, best)
            replicate(row, radius, width)
            for x in range(0, width, LANES):
                best = load(row, x)
                for i in range(1, 2 * radius + 1):
                    best = max(best, load(row, x + i))
                store_some(out, (n, q, y, x), sign * best, width - x)


def extremum(planes: Tensor, radii: Tensor) -> Tensor:
    out = empty_filtered(planes, radii)
    inputs, length = list(map(array, (planes, radii, out))), padded(planes.shape[3]) + 2 * MAX_RADIUS
    parallel(lambda *span: _extremum(*inputs, cleared([length], inputs[0].dtype), *span), out.shape[:3].numel(), 64)
    return out
