"""Pooling and packing of map rows, shared by the correlation and aggregation kernels.

A row of keys is held as its even and odd columns. A key is a similarity shifted above a move, so that an
integer maximum also finds the argmax.
"""

from numpy import ndarray

from dmtorch.ops.backends.cpu.access import gather, load, store_some
from dmtorch.ops.backends.cpu.runtime import inline
from dmtorch.ops.backends.cpu.simd import shift_in
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.matching.packing.definition import AHEAD, BACK, STAY, TABLE_SHIFT, TABLE_STEPS


@inline
def pool_across(before: Vector, even: Vector, odd: Vector) -> Vector:
    """Horizontal maxima of keys; `before` holds the odd columns to the left."""
    return max(max(even | STAY, shift_in(before, odd) | BACK), odd | AHEAD)


@inline
def entries(keys: Vector, table: ndarray) -> Vector:
    """Rectify and pack keys."""
    steps = min((keys + ((1 << TABLE_SHIFT) - 1 << 4)) >> (TABLE_SHIFT + 4), TABLE_STEPS)
    return gather(table, steps) << 4 | keys & 15


@inline
def pool_down(
    rows: ndarray, slot: int, y: int, height: int, table: ndarray, out: ndarray, start: int, width: int, end: int
) -> None:
    """Once row `y` of keys is in the ring `rows[slot]`, write the pooled row that it completes, if any.

    The map lies at `start:end` of the flat `out`, in rows of `width`.
    """
    if y % 2 == 0 and y + 1 < height:
        return
    middle = y & ~1
    at = start + middle // 2 * width
    for x in range(0, width, LANES):
        keys = load(rows, (slot, middle & 3, x)) | 4 * STAY
        if middle > 0:
            keys = max(keys, load(rows, (slot, middle - 1 & 3, x)) | 4 * BACK)
        if y > middle:
            keys = max(keys, load(rows, (slot, y & 3, x)) | 4 * AHEAD)
        # Lanes past the row's end fall on the next row, which is written later.
        store_some(out, at + x, entries(keys, table), end - at - x)
