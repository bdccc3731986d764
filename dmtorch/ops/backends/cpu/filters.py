"""Filters on single rows, for kernels that keep a few rows of an image in the cache."""

from numpy import ndarray

from dmtorch.ops.backends.cpu.access import item, load, store
from dmtorch.ops.backends.cpu.runtime import inline
from dmtorch.ops.backends.cpu.vector import LANES, Vector


@inline
def clamp(index: int, size: int) -> int:
    """The nearest index inside `size`."""
    return min(max(index, 0), size - 1)


@inline
def replicate(row: ndarray, margin: int, width: int) -> None:
    """Fill the `margin` elements on either side of the `width` in the middle of `row`."""
    for i in range(margin):
        row[i], row[margin + width + i] = row[margin], row[margin + width - 1]


@inline
def blur_across(row: ndarray, x: int, taps: ndarray) -> Vector:
    """Symmetric `taps` applied along `row`, centred on element x."""
    radius = len(taps) // 2
    total = item(taps, radius) * load(row, x)
    for i in range(1, radius + 1):
        total += item(taps, radius - i) * (load(row, x - i) + load(row, x + i))
    return total


@inline
def blur_down(rows: ndarray, y: int, height: int, taps: ndarray, out: ndarray, margin: int) -> None:
    """Symmetric `taps` applied across the ring `rows` at row y, into `out` from `margin` on.

    The ring's length is a power of two.
    """
    radius, wrap = len(taps) // 2, len(rows) - 1
    for i in range(radius + 1):
        above, below = rows[clamp(y - i, height) & wrap], rows[clamp(y + i, height) & wrap]
        tap = item(taps, radius - i)
        for x in range(0, rows.shape[1], LANES):
            total = load(out, margin + x) + tap * (load(above, x) + load(below, x)) if i else tap * load(above, x)
            store(out, margin + x, total)
