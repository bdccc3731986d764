"""The packed formats, for Triton kernels."""

import triton
import triton.language as tl

from dmtorch.ops.backends.cuda.launch import block_of
from dmtorch.ops.matching.packing import definition as packing

STAY, BACK, AHEAD, CENTRE = (tl.constexpr(move) for move in (packing.STAY, packing.BACK, packing.AHEAD, packing.CENTRE))
_SHIFT, _STEPS = tl.constexpr(packing.TABLE_SHIFT), tl.constexpr(packing.TABLE_STEPS)
_ROUND_UP = tl.constexpr((1 << packing.TABLE_SHIFT) - 1)


@triton.jit
def below(index: tl.tensor, size: tl.tensor) -> tl.tensor:
    """0 <= index < size, in one comparison."""
    return index.to(tl.uint32) < tl.cast(size, tl.uint32)


@triton.jit
def entries_of_level(patches: tl.tensor, height: tl.tensor, width: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """For a thread an entry of maps (B, patches, height, width): its pair, patch, y, x and flat index."""
    b, element = block_of(tl.cast(patches, tl.int64) * height * width, BLOCK)
    patch, cell = (element // (height * width)).to(tl.int32), (element % (height * width)).to(tl.int32)
    return b, patch, cell // width, cell % width, b * patches * height * width + element


@triton.jit
def entries_of(keys: tl.tensor, table: tl.tensor) -> tl.tensor:
    """Rectify and pack keys, which hold a similarity above a move."""
    steps = tl.minimum(((keys >> 4) + _ROUND_UP) >> _SHIFT, _STEPS)
    return (tl.load(table + steps) << 4 | keys & 15).to(tl.int16)


@triton.jit
def value_of(entries: tl.tensor) -> tl.tensor:
    return entries.to(tl.uint16).to(tl.int32) >> 4


@triton.jit
def move_of(entries: tl.tensor) -> tl.tuple:
    """(dy, dx)."""
    down, across = entries.to(tl.int32) >> 2 & 3, entries.to(tl.int32) & 3
    return (1 - (down >> 1)) * (1 - 2 * down), (1 - (across >> 1)) * (1 - 2 * across)
