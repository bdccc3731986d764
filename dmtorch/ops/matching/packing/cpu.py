"""Pooling and packing of map rows, shared by the correlation and aggregation kernels.

A row of keys is held as its even and odd columns. A key is a similarity shifted above a move, so that an
integer maximum also finds the argmax.
"""

from numpy import ndarray

from dmtorch.ops.backends.cpu.access import load, store
from dmtorch.ops.backends.cpu.compiler import inline
from dmtorch.ops.backends.cpu.lookup import look_up
from dmtorch.ops.backends.cpu.simd import shift_in
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.matching.packing.definition import AHEAD, BACK, STAY, TABLE_SHIFT, TABLE_STEPS


@inline
def pool_down(above: ndarray, at: int, upper: tuple, lower: tuple) -> tuple[Vector, Vector]:
    """Vertical maxima of two rows of (even, odd) keys and the row before, which two vectors at `above[at]` hold.

    They are left holding `lower`.
    """
    even = max(max(upper[0] | 4 * STAY, load(above, at) | 4 * BACK), lower[0] | 4 * AHEAD)
    odd = max(max(upper[1] | 4 * STAY, load(above, at + LANES) | 4 * BACK), lower[1] | 4 * AHEAD)
    store(above, at, lower[0])
    store(above, at + LANES, lower[1])
    return even, odd


@inline
def pool_across(before: Vector, even: Vector, odd: Vector) -> Vector:
    """Horizontal maxima of keys; `before` holds the odd columns to the left."""
    return max(max(even | STAY, shift_in(before, odd) | BACK), odd | AHEAD)


@inline
def table_step(keys: Vector) -> Vector:
    """Where the rectification's table has a key's similarity. Also takes a single key."""
    return min((keys + ((1 << TABLE_SHIFT) - 1 << 4)) >> (TABLE_SHIFT + 4), TABLE_STEPS)


@inline
def entries(keys: Vector, table: ndarray) -> Vector:
    """Rectify and pack keys."""
    return look_up(table, table_step(keys)) << 4 | keys & 15
