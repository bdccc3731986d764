"""Triton kernel of `project_patches`, in true float32 whatever torch's TF32 flags say."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.backends.cuda.planes import nearest
from dmtorch.ops.pyramid.packing.definition import CELL, UNIT
from dmtorch.ops.pyramid.project_patches.definition import TINY, empty_vectors

_POSITIONS = 64
_UNIT, _TINY = tl.constexpr(UNIT), tl.constexpr(TINY)


@triton.jit
def _project(planes: tl.tensor, pixels: tl.tensor, basis: tl.tensor, first: tl.tensor, sizes: tl.tuple) -> tl.tensor:
    """(32, positions): the patches, whose `pixels` are (16, positions), on the basis vectors from `first` on."""
    rank, channels, size = sizes
    r, k = first + tl.arange(0, 32), tl.arange(0, 16)
    total = tl.zeros((32, pixels.shape[1]), tl.float32)
    for channel in range(channels):
        weights = tl.load(
            basis + (r[:, None] * channels + channel) * 16 + k[None, :], mask=(r < rank)[:, None], other=0
        )
        total = tl.dot(weights, tl.load(planes + channel * size + pixels), total, input_precision="ieee")
    return total


@kernel
def _embed(
    features: tl.tensor,
    basis: tl.tensor,
    out: tl.tensor,
    channels: int,
    height: int,
    width: int,
    rank: int,
    rows: int,
    columns: int,
    stride: int,
    border: int,
    component_step: int,
    patch_step: int,
    POSITIONS: tl.constexpr,
) -> None:
    count, size = rows * columns, tl.cast(height, tl.int64) * width
    b, index = block_of(count, POSITIONS)
    top, left, k = index // columns * stride - border, index % columns * stride - border, tl.arange(0, 16)[:, None]
    planes = features + b * channels * size
    pixels = nearest(top[None, :] + k // 4, left[None, :] + k % 4, height, width)
    sizes = rank, channels, size

    # With at most 32 dimensions, the usual case, the vectors are still at hand once their length is known.
    vectors, squared = tl.zeros((32, POSITIONS), tl.float32), tl.zeros((POSITIONS,), tl.float32)
    for first in range(0, rank, 32):
        vectors = _project(planes, pixels, basis, first, sizes)
        squared += tl.sum(vectors * vectors, axis=0)
    scale = 1 / tl.maximum(tl.sqrt_rn(squared), _TINY) * _UNIT
    for first in range(0, rank, 32):
        if rank > 32:
            vectors = _project(planes, pixels, basis, first, sizes)
        unit = tl.where((squared < float("inf"))[None, :], tl.floor(vectors * scale[None, :] + 0.5), 0)
        r = first + tl.arange(0, 32)
        pointers = out + (b * rank * count + r.to(tl.int64) * component_step)[:, None] + (index * patch_step)[None, :]
        tl.store(pointers, unit.to(tl.int16), mask=(r < rank)[:, None] & (index < count)[None, :])


def project_patches(features: Tensor, basis: Tensor, dense: bool, even: bool) -> Tensor:
    out, rank = empty_vectors(features, basis, dense), len(basis)
    rows, columns = (side + 1 if dense else side // CELL for side in features.shape[2:])
    steps = (1, CELL // 2, rows * columns, 1) if dense else (CELL, 0, 1, rank)
    sizes, programs = (*features.shape[1:], rank, rows, columns, *steps), len(out) * blocks(rows * columns, _POSITIONS)
    launch(_embed, programs, features, basis, out, *sizes, _POSITIONS, num_stages=1)
    return out
