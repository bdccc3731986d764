"""Replicated borders, for kernels that keep a few rows of an image in the cache."""

from numpy import ndarray

from dmtorch.ops.backends.cpu.compiler import inline


@inline
def clamp(index: int, size: int) -> int:
    """The nearest index inside `size`."""
    return min(max(index, 0), size - 1)


@inline
def replicate(row: ndarray, margin: int, width: int) -> None:
    """Fill the `margin` elements on either side of the `width` in the middle of `row`."""
    for i in range(margin):
        row[i], row[margin + width + i] = row[margin], row[margin + width - 1]
