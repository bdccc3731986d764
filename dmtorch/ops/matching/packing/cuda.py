"""The packed formats, for Triton kernels."""

import triton
import triton.language as tl

from dmtorch.ops.matching.packing import definition as packing

_SHIFT, _STEPS = tl.constexpr(packing.TABLE_SHIFT), tl.constexpr(packing.TABLE_STEPS)
_ROUND_UP = tl.constexpr((1 << packing.TABLE_SHIFT) - 1)


@triton.jit
def rank(offset: tl.tensor) -> tl.tensor:
    """2, 1 and 0 for a move of 0, -1 and +1."""
    return 2 - (3 * offset * offset + offset) // 2


@triton.jit
def entries_of(keys: tl.tensor, table: tl.tensor) -> tl.tensor:
    """Rectify and pack keys, which hold a similarity above a move."""
    steps = tl.minimum(((keys >> 4) + _ROUND_UP) >> _SHIFT, _STEPS)
    return (tl.load(table + steps) << 4 | keys & 15).to(tl.int16)


@triton.jit
def value_of(entries: tl.tensor) -> tl.tensor:
    return entries.to(tl.int32) >> 4 & 0xFFF


@triton.jit
def move_of(entries: tl.tensor) -> tl.tuple:
    """(dy, dx)."""
    down, across = entries.to(tl.int32) >> 2 & 3, entries.to(tl.int32) & 3
    return (1 - (down >> 1)) * (1 - 2 * down), (1 - (across >> 1)) * (1 - 2 * across)
