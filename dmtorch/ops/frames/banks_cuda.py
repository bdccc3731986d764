"""The planes and settings of `banks`, for Triton kernels."""

import triton
import triton.language as tl
from torch import Tensor


def bank_sizes(planes: Tensor, settings: Tensor) -> tuple[int, ...]:
    """The `given` planes of an image, the `rows` and `columns` of the settings, and the planes' height and width."""
    return planes.shape[1], settings.shape[0], settings.shape[1], planes.shape[2], planes.shape[3]


@triton.jit
def sources(plane: tl.tensor, given: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tl.tuple:
    """For a plane of the result, the index of the one that it filters, and that of its setting."""
    count = tl.maximum(given, columns)
    n, q = plane // count, plane % count
    return n * given + q % given, n % rows * columns + q % columns
