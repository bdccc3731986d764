"""Triton kernel of `embed`, in true float32 whatever torch's TF32 flags say."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.matching.embed.definition import TINY
from dmtorch.ops.matching.packing.definition import UNIT

_POSITIONS = 64
_UNIT, _TINY = tl.constexpr(UNIT), tl.constexpr(TINY)


@triton.jit
def _project(corners: tl.tensor, basis: tl.tensor, first: tl.tensor, sizes: tl.tuple) -> tl.tensor:
    """(32, positions): the windows at `corners` on the basis vectors from `first` on."""
    rank, length, side, height, width = sizes
    r = first + tl.arange(0, 32)
    total = tl.zeros((32, corners.shape[0]), tl.float32)
    for start in range(0, length, 16):  # A patch has 16 pixels.
        k = start + tl.arange(0, 16)
        offset = ((k // (side * side)).to(tl.int64) * height + k // side % side) * width + k % side
        weights = tl.load(basis + r[:, None] * length + k[None, :], mask=(r < rank)[:, None], other=0)
        total = tl.dot(weights, tl.load(corners[None, :] + offset[:, None]), total, input_precision="ieee")
    return total


@kernel
def _embed(
    features: tl.tensor,
    basis: tl.tensor,
    out: tl.tensor,
    channels: int,
    rank: int,
    side: int,
    height: int,
    width: int,
    POSITIONS: tl.constexpr,
) -> None:
    columns = width - side + 1
    count = (height - side + 1) * columns
    b, index = block_of(count, POSITIONS)
    last = tl.minimum(index, count - 1)
    corners = features + (b * channels * height + last // columns) * width + last % columns
    sizes = rank, channels * side * side, side, height, width

    # With at most 32 dimensions, the usual case, the vectors are still at hand once their length is known.
    vectors, squared = tl.zeros((32, POSITIONS), tl.float32), tl.zeros((POSITIONS,), tl.float32)
    for first in range(0, rank, 32):
        vectors = _project(corners, basis, first, sizes)
        squared += tl.sum(vectors * vectors, axis=0)
    scale = 1 / tl.maximum(tl.sqrt_rn(squared), _TINY) * _UNIT
    for first in range(0, rank, 32):
        if rank > 32:
            vectors = _project(corners, basis, first, sizes)
        unit = tl.where((squared < float("inf"))[None, :], tl.floor(vectors * scale[None, :] + 0.5), 0)
        r = first + tl.arange(0, 32)
        pointers = out + ((b * rank + r) * count)[:, None] + index[None, :]
        tl.store(pointers, unit.to(tl.int16), mask=(r < rank)[:, None] & (index < count)[None, :])


def embed(features: Tensor, basis: Tensor) -> Tensor:
    batch, channels, height, width = features.shape
    rank, side = len(basis), basis.shape[-1]
    out = features.new_empty(batch, rank, height - side + 1, width - side + 1, dtype=torch.int16)
    programs = batch * blocks(out[0, 0].numel(), _POSITIONS)
    launch(_embed, programs, features, basis, out, channels, rank, side, height, width, _POSITIONS, num_stages=1)
    return out
