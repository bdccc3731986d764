"""Triton kernels of `subpixel_peak_backward`. The formulas are those of `cpu_backward`.

Matches overlap in the target. Each writes its own block of gradients, and torch's `index_put_` adds the blocks up: on
CUDA it sorts the indices and sums in their order, without atomics.
"""

import torch
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import block_of, blocks, kernel, launch
from dmtorch.ops.backends.cuda.planes import clamped, nearest, pixels, programs
from dmtorch.ops.pyramid.packing.definition import CELL
from dmtorch.ops.pyramid.subpixel_peak.cuda import MATCHES, limited, measure, own_matches, quadratic, solve, stencils
from dmtorch.ops.pyramid.subpixel_peak.definition import BLOCK, MAX_STEP

_ELEMENTS = 128
_CELL, _BLOCK, _MAX_STEP = map(tl.constexpr, (CELL, BLOCK, MAX_STEP))


@kernel
def _weigh(
    gradient: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    positions: tl.tensor,
    scores: tl.tensor,
    weights: tl.tensor,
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
    c, r, s = measure(source, target, b, patch, y, x, (channels, source_height, source_width, height, width))
    slope_y, slope_x, raw_yy, raw_xx, raw_xy = quadratic(c)
    yy, xx, xy = limited(raw_yy, raw_xx, raw_xy)
    dy, dx = solve(yy, xx, xy, slope_y, slope_x)
    found = tl.load(scores + slot) > 0
    given_y = tl.load(gradient + 2 * slot, mask=found & (tl.abs(dy) <= _MAX_STEP), other=0)
    given_x = tl.load(gradient + 2 * slot + 1, mask=found & (tl.abs(dx) <= _MAX_STEP), other=0)
    to_y, to_x = solve(yy, xx, xy, given_y, given_x)
    to_xy = -(to_y * dx + to_x * dy)
    to_limit, to_xy = tl.where(xy != raw_xy, to_xy * xy / 2, 0), tl.where(xy == raw_xy, to_xy, 0)
    to_yy = tl.where(raw_yy >= 0, to_limit / yy - to_y * dy, 0)
    to_xx = tl.where(raw_xx >= 0, to_limit / xx - to_x * dx, 0)
    in_y, in_x, in_yy, in_xx, in_xy = stencils()
    g = to_y[:, None] * in_y + to_x[:, None] * in_x + to_yy[:, None] * in_yy + to_xx[:, None] * in_xx
    g += to_xy[:, None] * in_xy

    k = tl.arange(0, 16)[None, :]
    own, live = weights + (slot[:, None] * 9 + k) * 3, exists[:, None] & (k < 9)
    tl.store(own, g * s * r, mask=live)
    tl.store(own + 1, g * c * r * r, mask=live)
    tl.store(own + 2, g * c * s * s, mask=live)


@kernel
def _to_source(
    weights: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    positions: tl.tensor,
    out: tl.tensor,
    count: int,
    channels: int,
    source_height: int,
    source_width: int,
    height: int,
    width: int,
) -> None:
    plane, y, x, live = pixels(source_height, source_width)
    rows, columns = source_height // _CELL, source_width // _CELL
    slot = plane // channels * count + (
        tl.minimum(y // _CELL, rows - 1) * columns + tl.minimum(x // _CELL, columns - 1)
    )
    top = tl.load(positions + 2 * slot).to(tl.int32) + y % _CELL - _BLOCK // 2
    left = tl.load(positions + 2 * slot + 1).to(tl.int32) + x % _CELL - _BLOCK // 2
    at = plane * source_height * source_width + (y * source_width + x)
    p, total = tl.load(source + at), tl.zeros(y.shape, tl.float32)
    for k in tl.static_range(9):
        weight = weights + (slot * 9 + k) * 3
        w = clamped(target + plane * height * width, top + k // 3, left + k % 3, height, width)
        total += tl.load(weight) * w - tl.load(weight + 2) * p
    tl.store(out + at, tl.where((y < rows * _CELL) & (x < columns * _CELL), total, 0), mask=live)


@kernel
def _to_blocks(
    weights: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    positions: tl.tensor,
    out: tl.tensor,
    indices: tl.tensor,
    count: int,
    channels: int,
    source_height: int,
    source_width: int,
    height: int,
    width: int,
    ELEMENTS: tl.constexpr,
) -> None:
    b, index = block_of(count * _BLOCK * _BLOCK, ELEMENTS)
    live, last = index < count * _BLOCK * _BLOCK, tl.minimum(index, count * _BLOCK * _BLOCK - 1)
    patch, i, j = last // (_BLOCK * _BLOCK), last // _BLOCK % _BLOCK, last % _BLOCK
    slot, columns = b * count + patch, source_width // _CELL
    y, x = tl.load(positions + 2 * slot).to(tl.int32), tl.load(positions + 2 * slot + 1).to(tl.int32)
    pixel = nearest(y + i - _BLOCK // 2, x + j - _BLOCK // 2, height, width)
    element = b * count * _BLOCK * _BLOCK + last
    tl.store(indices + element, b * height * width + pixel, mask=live)
    corner = (patch // columns * _CELL + i) * source_width + patch % columns * _CELL + j
    for channel in range(channels):
        first = source + (b * channels + channel) * source_height * source_width + corner
        w, total = tl.load(target + (b * channels + channel) * height * width + pixel), tl.zeros(i.shape, tl.float32)
        for k in tl.static_range(9):
            inside = (i >= k // 3) & (i < k // 3 + _CELL) & (j >= k % 3) & (j < k % 3 + _CELL)
            weight, p = (
                weights + (slot * 9 + k) * 3,
                tl.load(first - (k // 3 * source_width + k % 3), mask=inside, other=0),
            )
            total += tl.where(inside, tl.load(weight) * p - tl.load(weight + 1) * w, 0)
        tl.store(out + element * channels + channel, total, mask=live)


def subpixel_peak_backward(
    gradient: Tensor, source: Tensor, target: Tensor, positions: Tensor, scores: Tensor
) -> tuple[Tensor, Tensor]:
    (batch, channels, height, width), count = target.shape, scores.shape[1]
    sizes, weights = (count, *source.shape[1:], height, width), source.new_empty(batch, count, 9, 3)
    launch(
        _weigh, batch * blocks(count, MATCHES), gradient, source, target, positions, scores, weights, *sizes, MATCHES
    )
    inputs, to_source = (weights, source, target, positions), torch.empty_like(source)
    launch(_to_source, programs(source, batch * channels), *inputs, to_source, *sizes)
    to_blocks, indices = (
        source.new_empty(batch * count * BLOCK**2, channels),
        positions.new_empty(batch * count * BLOCK**2),
    )
    launch(_to_blocks, batch * blocks(count * BLOCK**2, _ELEMENTS), *inputs, to_blocks, indices, *sizes, _ELEMENTS)
    to_target = target.new_zeros(batch * height * width, channels).index_put_((indices,), to_blocks, accumulate=True)
    return to_source, to_target.view(batch, height, width, channels).permute(0, 3, 1, 2).contiguous()
