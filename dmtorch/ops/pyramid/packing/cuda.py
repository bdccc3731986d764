"""The packed formats, for Triton kernels."""

import triton
import triton.language as tl

from dmtorch.ops.backends.cuda.launch import block_of
from dmtorch.ops.pyramid.packing import definition as packing

STAY, BACK, AHEAD, CENTRE = (tl.constexpr(move) for move in (packing.STAY, packing.BACK, packing.AHEAD, packing.CENTRE))
_PIECES, _PIECE_BITS = tl.constexpr(packing.PIECES), tl.constexpr(packing.PIECE_BITS)
_FRACTION_BITS, _HIGHEST = tl.constexpr(packing.FRACTION_BITS), tl.constexpr(packing.STORED_ONE - 1)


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
    capped = tl.minimum(keys, (_PIECES << _PIECE_BITS + 4) - 1)
    piece = table + (capped >> _PIECE_BITS + 4)
    fraction, shape = capped >> _PIECE_BITS + 4 - _FRACTION_BITS & (1 << _FRACTION_BITS) - 1, tl.load(piece + _PIECES)
    slope = (shape >> 16) + ((shape << 16 >> 16) * fraction >> _FRACTION_BITS)
    value = tl.minimum(tl.load(piece) + slope * fraction >> _FRACTION_BITS + 2, _HIGHEST)
    return (tl.where(keys > 15, value, 0) << 4 | keys & 15).to(tl.int16)


@triton.jit
def value_of(entries: tl.tensor) -> tl.tensor:
    return entries.to(tl.uint16).to(tl.int32) >> 4


@triton.jit
def move_of(entries: tl.tensor) -> tl.tuple:
    """(dy, dx)."""
    down, across = entries.to(tl.int32) >> 2 & 3, entries.to(tl.int32) & 3
    return (1 - (down >> 1)) * (1 - 2 * down), (1 - (across >> 1)) * (1 - 2 * across)
