"""Triton kernel of `subpixel_peak`. A row of a block holds one match, and its first nine columns the 3x3 positions."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.project_patches.definition import TINY
from dmtorch.ops.pyramid.subpixel_peak.definition import BLOCK, FLAT, MAX_STEP, MAX_TWIST

MATCHES = 8  # A program's share.
_CELL, _HALF, _TINY, _FLAT, _MAX_STEP, _MAX_TWIST = map(
    tl.constexpr, (CELL, BLOCK // 2, TINY, FLAT, MAX_STEP, MAX_TWIST)
)


@triton.jit
def own_matches(positions: tl.tensor, count: tl.tensor, MATCHES: tl.constexpr) -> tl.tuple:
    """This program's pair, its patches, their (y, x) in the target, and which exist. The others repeat the last."""
    b, index = block_of(count, MATCHES)
    patch = tl.minimum(index, count - 1)
    position = positions + 2 * (b * count + patch)
    return b, patch, tl.load(position).to(tl.int32), tl.load(position + 1).to(tl.int32), index < count


@triton.jit
def measure(
    source: tl.tensor, target: tl.tensor, b: tl.tensor, patch: tl.tensor, y: tl.tensor, x: tl.tensor, sizes: tl.tuple
) -> tl.tuple:
    """For patches at (y, x): the cosines, 1 / the windows' lengths, and 1 / the patches' lengths as one column."""
    channels, source_height, source_width, height, width = sizes
    k = tl.minimum(tl.arange(0, 16), 8)[None, :]
    top, left = y[:, None] + k // 3 - _HALF, x[:, None] + k % 3 - _HALF
    columns = source_width // _CELL
    corner = ((patch // columns * source_width + patch % columns) * _CELL)[:, None]
    product, energy = tl.zeros(top.shape, tl.float32), tl.zeros(top.shape, tl.float32)
    own = tl.zeros(corner.shape, tl.float32)
    for channel in range(channels):
        first = source + (b * channels + channel) * source_height * source_width + corner
        second = target + (b * channels + channel) * height * width
        for i in tl.static_range(_CELL):
            for j in tl.static_range(_CELL):
                pixel = tl.load(first + (i * source_width + j))
                window = clamped(second, top + i, left + j, height, width)
                product, energy, own = product + pixel * window, energy + window * window, own + pixel * pixel
    window_scale, patch_scale = tl.div_rn(1.0, tl.sqrt_rn(energy + _TINY)), 1 / tl.maximum(tl.sqrt_rn(own), _TINY)
    return product * patch_scale * window_scale, window_scale, patch_scale


@triton.jit
def stencils() -> tl.tuple:
    """The weights of the cosines in the slopes along y and x, and in the curvatures yy, xx and xy."""
    k = tl.arange(0, 16)[None, :]
    i, j = (k // 3 - 1).to(tl.float32), (k % 3 - 1).to(tl.float32)
    column, row = ((k < 9) & (j == 0)).to(tl.float32), (i == 0).to(tl.float32)
    return column * i / 2, row * j / 2, column * (2 - 3 * i * i), row * (2 - 3 * j * j), tl.where(k < 9, -i * j / 4, 0)


@triton.jit
def quadratic(c: tl.tensor) -> tl.tuple:
    """The slopes, and the curvatures before their limits."""
    y, x, yy, xx, xy = stencils()
    return tl.sum(c * y, 1), tl.sum(c * x, 1), tl.sum(c * yy, 1), tl.sum(c * xx, 1), tl.sum(c * xy, 1)


@triton.jit
def limited(yy: tl.tensor, xx: tl.tensor, xy: tl.tensor) -> tl.tuple:
    """The curvatures within their limits."""
    yy, xx = tl.maximum(yy, 0) + _FLAT, tl.maximum(xx, 0) + _FLAT
    limit = _MAX_TWIST * tl.sqrt_rn(yy * xx)
    return yy, xx, tl.minimum(tl.maximum(xy, -limit), limit)


@triton.jit
def solve(yy: tl.tensor, xx: tl.tensor, xy: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    """The inverse of the curvatures' matrix, applied to (y, x)."""
    determinant = yy * xx - xy * xy
    return (xx * y - xy * x) / determinant, (yy * x - xy * y) / determinant


@kernel
def _refine(
    source: tl.tensor,
    target: tl.tensor,
    positions: tl.tensor,
    scores: tl.tensor,
    out: tl.tensor,
    count: int,
    channels: int,
    source_height: int,
    source_width: int,
    height: int,
    width: int,
    MATCHES: tl.constexpr,
) -> None:
    b, patch, y, x, exists = own_matches(positions, count, MATCHES)
    slot = b * count + patch
    cosines, _, _ = measure(source, target, b, patch, y, x, (channels, source_height, source_width, height, width))
    slope_y, slope_x, yy, xx, xy = quadratic(cosines)
    yy, xx, xy = limited(yy, xx, xy)
    dy, dx = solve(yy, xx, xy, slope_y, slope_x)
    most = tl.where(tl.load(scores + slot) > 0, _MAX_STEP, 0.0)
    tl.store(out + 2 * slot, y + tl.minimum(tl.maximum(dy, -most), most), mask=exists)
    tl.store(out + 2 * slot + 1, x + tl.minimum(tl.maximum(dx, -most), most), mask=exists)


def subpixel_peak(source: Tensor, target: Tensor, positions: Tensor, scores: Tensor) -> Tensor:
    out, (batch, count) = source.new_empty(positions.shape), scores.shape
    sizes = count, *source.shape[1:], *target.shape[2:]
    launch(_refine, batch * blocks(count, MATCHES), source, target, positions, scores, out, *sizes, MATCHES)
    return out
