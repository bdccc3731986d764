"""The fixed-point formats of the pyramid. Integer arithmetic makes every back end give the same bits.

A unit vector's components are whole multiples of 1 / UNIT. Float16 and TF32 hold those exactly, and float32
holds every sum of their products, so a correlation does not depend on the order of its additions.

A stored map entry has 16 bits: a rectified value in [0, 1) above a move, which tells where in its 3x3 pooling
window the maximum lay. Value 0 means absent: outside the image or the window, or masked.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

UNIT = 1 << 11  # Length of a quantised unit vector.
ONE = UNIT * UNIT  # Similarity 1 before rectification.
PIECES = 16  # Rectification is a parabola over each of so many equal ranges of similarity.
PIECE_BITS, FRACTION_BITS = 18, 14  # Of a similarity inside its piece, and those of them that count.
STORED_ONE = 1 << 12  # Similarity 1 after rectification.
TOTAL_WEIGHT = 256  # Sum of the weights of a parent's children.
TILE = 16  # Patches that share a search window.
CELL = 4  # Side of an atomic patch, and of a cell of the reciprocal check, in working pixels.

# A move is 4 * rank(dy) + rank(dx), with rank 2 for 0, 1 for -1 and 0 for +1. Among equal values the highest
# move wins, so a child in a flat region stays where its parent puts it.
STAY, BACK, AHEAD = 2, 1, 0
CENTRE = 4 * STAY + STAY
TAPS = tuple((dy, dx, 4 * i + j) for i, dy in enumerate((1, -1, 0)) for j, dx in enumerate((1, -1, 0)))


def quantize(values: Tensor) -> Tensor:
    """Rectified similarities in [0, 1] as int32 stored values. Only an exact 0 becomes absent."""
    return torch.where(values > 0, (values * STORED_ONE).round().clamp(1, STORED_ONE - 1), 0).int()


def fit_table(rectified: Tensor) -> Tensor:
    """The (2, PIECES) int32 table of a rising rectification, from its values at 2 * PIECES + 1 even steps over [0, 1].

    A piece has a base, and a slope in the high half above a curvature in the low half. They count quarters of a stored
    value. So small a table lies in a CPU's registers, and in one line of a GPU's cache.
    """
    knots = (rectified * 4 * STORED_ONE).round().clamp(min=4).int()
    start, middle, end = knots[:-1:2], knots[1::2], knots[2::2]
    bulge = (4 * middle - 2 * (start + end)).clamp(start - end, end - start)  # Any more would overshoot an end.
    return torch.stack([start + 2 << FRACTION_BITS, end - start + bulge << 16 | -bulge & 0xFFFF])


def rectified_values(similarity: Tensor, table: Tensor) -> Tensor:
    """The stored values of int32 similarities in units of 1 / ONE. Only 0 becomes absent."""
    capped = similarity.clamp(max=ONE - 1)
    base, shape = table[:, capped >> PIECE_BITS]
    fraction = capped >> PIECE_BITS - FRACTION_BITS & (1 << FRACTION_BITS) - 1
    slope = (shape >> 16) + (shape.short() * fraction >> FRACTION_BITS)
    return (base + slope * fraction >> FRACTION_BITS + 2).clamp(max=STORED_ONE - 1) * (similarity > 0)


def pack(values: Tensor, moves: Tensor | int) -> Tensor:
    """Stored values and their moves as int16 entries."""
    return (values << 4 | moves).short()


def values_of(entries: Tensor) -> Tensor:
    """The stored values of int16 entries, as int32."""
    return entries.int() >> 4 & (STORED_ONE - 1)


def positions_of(entries: Tensor, y: Tensor, x: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """Where, in the unpooled map, the `entries` at (y, x) of a map pooled with `stride` came from."""
    dy, dx = ((1 - (rank >> 1)) * (1 - 2 * rank) for rank in (entries >> 2 & 3, entries & 3))
    return stride * y + dy, stride * x + dx


def pooled_size(size: int, stride: int = 2) -> int:
    """Length of an axis after pooling."""
    return -(-size // stride)


def pool_and_pack(similarity: Tensor, table: Tensor, stride: int) -> Tensor:
    """Pool int32 maps (..., H, W) in units of 1 / ONE, rectify them and pack them. Stride 1 does not pool."""
    keys = similarity << 4 | CENTRE
    if stride == 2:
        height, width = similarity.shape[-2:]
        border = F.pad(similarity << 4, (1, 1, 1, 1))
        keys = keys[..., ::2, ::2]
        for dy, dx, move in TAPS:
            keys = keys.maximum(border[..., 1 + dy : 1 + dy + height : 2, 1 + dx : 1 + dx + width : 2] | move)
    return pack(rectified_values(keys >> 4, table), keys & 15)
