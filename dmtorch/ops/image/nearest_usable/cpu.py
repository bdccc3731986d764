"""Numba kernel of `nearest_usable`."""

from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array
from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.image.nearest_usable.definition import empty_indices


@kernel
def _nearest_usable(usable: ndarray, out: ndarray) -> None:
    count, width = usable.shape
    for row in range(count):
        before, after = -2 * width, 4 * width
        for x in range(width):
            before = x if usable[row, x] else before
            out[row, x] = before
        for x in range(width - 1, -1, -1):
            after = x if usable[row, x] else after
            out[row, x] = max(out[row, x], 0) if x - out[row, x] <= after - x else after


def nearest_usable(usable: Tensor) -> Tensor:
    out = empty_indices(usable)
    _nearest_usable(array(usable), array(out))
    return out
