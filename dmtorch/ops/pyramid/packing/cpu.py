"""Pooling and packing of map rows, shared by the correlation and aggregation kernels.

A row of keys is held as its even and odd columns. A key is a similarity shifted above a move, so that an
integer maximum also finds the argmax.
"""

from numpy import ndarray

from dmtorch.ops.backends.cpu.access import load, store
from dmtorch.ops.backends.cpu.compiler import inline
from dmtorch.ops.backends.cpu.lookup import look_up
from dmtorch.ops.backends.cpu.simd import dot_pairs, shift_in, where
from dmtorch.ops.backends.cpu.vector import LANES, Vector
from dmtorch.ops.pyramid.packing.definition import BACK, CENTRE, FRACTION_BITS, ONE, PIECE_BITS, STAY

# Of a cell's own 2x2 positions: the upper even and odd, then the lower even and odd. A move ahead has no bits.
MOVES = CENTRE, 4 * STAY, STAY, 0


@inline
def pool_down(above: ndarray, at: int, keys: tuple) -> tuple[Vector, Vector]:
    """The even and odd maxima of four `keys`, which have their MOVES, and the row before.

    Two vectors at `above[at]` hold that row, and are left holding the lower one.
    """
    even, odd = max(max(keys[0], keys[2]), load(above, at)), max(max(keys[1], keys[3]), load(above, at + LANES))
    store(above, at, keys[2] | 4 * BACK)
    store(above, at + LANES, keys[3] | 4 * BACK)
    return even, odd


@inline
def pool_across(before: Vector, even: Vector, odd: Vector) -> Vector:
    """Horizontal maxima of what `pool_down` gives; `before` holds the odd columns to the left."""
    return max(max(even, odd), shift_in(before, odd) | BACK)


@inline
def entries(keys: Vector, table: ndarray) -> Vector:
    """Rectify and pack keys."""
    capped = min(keys, (ONE << 4) - 1)
    piece = capped >> PIECE_BITS + 4
    # With a 1 in the high half, one multiplication of pairs makes the slope.
    fraction = capped >> PIECE_BITS + 4 - FRACTION_BITS & (1 << FRACTION_BITS) - 1 | 1 << FRACTION_BITS + 16
    slope = dot_pairs(fraction, look_up(table[1], piece)) >> FRACTION_BITS
    value = look_up(table[0], piece) + dot_pairs(fraction, slope) >> FRACTION_BITS - 2
    return where(keys > 15, min(value, 0xFFFF), 0) & ~15 | keys & 15
